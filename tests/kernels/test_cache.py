"""Machine code is never older than any source that went into it."""

import os
import shutil
import subprocess
import sys
import time

import pytest
from markdown_blocks import ROOT

from seqcal.kernels import cache


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A copy of seqcal, laid out as in site-packages, whose cache is asked for."""
    copy = tmp_path / "site" / "seqcal"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "seqcal", copy, ignore=ignore)
    shutil.copytree(ROOT / "backends", copy / "backends", ignore=ignore)
    monkeypatch.setattr(cache, "_HERE", copy / "kernels")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return copy


def folder():
    return cache.folder.__wrapped__()


def edit(path):
    path.write_bytes(path.read_bytes() + b"\nEDITED = True\n")


@pytest.mark.slow
def test_an_edit_to_any_file_with_a_kernel_gets_another_cache(package):
    marks = (b"@kernel", b"@entry", b"@inline", b"@intrinsic")
    files = [p for p in package.rglob("*.py") if any(mark in p.read_bytes() for mark in marks)]
    assert {"kernels", "window", "backends"} <= {path.parent.name for path in files}
    for path in files:
        before = folder()
        edit(path)
        assert folder() != before, path


@pytest.mark.parametrize(
    "line", ["from seqcal.util.limit import LIMIT", "from seqcal.util import limit"]
)
def test_so_does_an_edit_to_a_constant_that_a_kernel_imports_from_afar(package, line):
    (package / "util" / "limit.py").write_text("from .base import BASE\nLIMIT = BASE")
    (package / "util" / "base.py").write_text("BASE = 1")
    (package / "backends" / "new.py").write_text(f"from seqcal.kernels.jit import entry\n{line}")
    before = folder()
    edit(package / "util" / "base.py")
    assert folder() != before


def test_an_edit_to_a_plot_compiles_nothing(package):
    before = folder()
    edit(package / "report" / "plots" / "style.py")
    assert folder() == before


def test_caches_that_nobody_has_used_for_long_are_removed(package, tmp_path):
    names = {"kernels-" + "0" * 16: 90, "kernels-" + "1" * 16: 2, "kernels-of-mine": 90}
    for name, days in names.items():
        (tmp_path / "cache" / name).mkdir(parents=True)
        os.utime(tmp_path / "cache" / name, (time.time() - days * 86400,) * 2)
    folder()
    assert [(tmp_path / "cache" / name).exists() for name in names] == [False, True, True]


def test_switching_numba_off_gets_a_plain_refusal(tmp_path):
    command = [sys.executable, "-m", "seqcal", "simulate", "eight-zone", "--out", "log.csv"]
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert done.returncode == 2
    assert "SEQCAL_CHECK_BOUNDS" in done.stderr
