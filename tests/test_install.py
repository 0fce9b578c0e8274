"""What an installation must withstand. Whatever needs a cold compile is in .ci/installs.py."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import EntryPoint
from pathlib import Path

import matplotlib
import pytest

from seqcal.kernels import cache
from seqcal.util import user_dirs

ROOT = Path(__file__).parents[1]
FONT_CACHE = Path(matplotlib.get_cachedir())
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))


def python(code, *options, cwd):
    command = [sys.executable, *options, "-c", code]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture
def homeless(tmp_path, monkeypatch):
    """No home, not even for root, who can write anywhere but below a file. Gives the fallback."""
    if os.name == "nt":
        pytest.skip("Windows always has a profile folder")
    (tmp_path / "file").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "file" / "home"))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", None)
    for name in ("XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR", "NUMBA_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path / f"seqcal-{os.getuid()}"


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """Ask for the cache folder of a package that is laid out as in site-packages."""
    for name in ("backends", "kernels"):
        (tmp_path / "site" / "seqcal" / name).mkdir(parents=True)
    monkeypatch.setattr(cache, "_HERE", tmp_path / "site" / "seqcal" / "kernels")
    return cache.folder.__wrapped__


def test_help_imports_nothing_heavy(tmp_path):
    code = """
import sys
import sysconfig
from seqcal.app.cli import main
for command in ["--help", *(f"{name} --help" for name in main.list_commands(None))]:
    main(command.split(), standalone_mode=False)
print(sorted({"numba", "numpy", "pandas", "matplotlib", "scipy"} & set(sys.modules)))
"""
    printed = python(code, cwd=tmp_path).stdout
    assert "--scheduler" in printed
    assert printed.splitlines()[-1] == "[]"


def test_a_users_own_folders_shadow_nothing(tmp_path):
    for name in ("scenarios", "backends"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("OWNER = 'user'")
    code = """
import seqcal
seqcal.get_sampler("nuts"), seqcal.get_scenario("eight-zone")
import backends, scenarios
print(backends.OWNER, scenarios.OWNER)
"""
    assert python(code, cwd=tmp_path).stdout == "user user\n"


def test_a_checkout_finds_its_backends_without_an_editable_install():
    code = "import seqcal.backends, seqcal.scenarios; print(seqcal.backends.__file__)"
    # Without `site`, the dependencies can be found but the editable install cannot.
    code = f"import sys; sys.path.append({sysconfig.get_path('purelib')!r}); {code}"
    found = python(code, "-S", cwd=ROOT).stdout.strip()
    assert Path(found).samefile(ROOT / "backends" / "__init__.py")


def test_every_entry_point_loads():
    for group, points in PROJECT["project"]["entry-points"].items():
        for name, value in points.items():
            assert callable(EntryPoint(name, value, group).load())


def test_the_citation_names_this_release():
    lines = (ROOT / "CITATION.cff").read_text(encoding="utf-8").splitlines()
    assert f"version: {PROJECT['project']['version']}" in lines


def test_the_cache_falls_back_in_order(tmp_path, monkeypatch, homeless, installed):
    assert installed().is_relative_to(homeless)
    monkeypatch.setenv("HOME", str(tmp_path / "gone"))
    assert installed().is_relative_to(homeless)
    assert not (tmp_path / "gone").exists()
    monkeypatch.setenv("HOME", str(tmp_path))
    assert installed().parent == tmp_path / ".cache" / "seqcal"
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file" / "below"))
    assert installed().parent == tmp_path / ".cache" / "seqcal"
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    assert installed().parent == tmp_path / "chosen"
    assert not any(cache._HERE.iterdir())  # pip would leave it behind


def test_code_is_not_loaded_from_a_folder_that_others_can_write(homeless, installed):
    homeless.mkdir()
    homeless.chmod(0o777)
    assert user_dirs.private_folder() is None
    assert installed() is None


@pytest.mark.slow
def test_matplotlib_and_arviz_need_no_home(tmp_path, homeless):
    # Only to save listing the fonts again.
    homeless.mkdir(mode=0o700)
    (homeless / "matplotlib").mkdir()
    for fonts in FONT_CACHE.glob("fontlist*.json"):
        shutil.copy(fonts, homeless / "matplotlib")
    code = """
from seqcal.results.arviz_export import to_arviz
print(float(to_arviz({"a": [[1.0, 3.0]]}).posterior["a"].mean()))
import matplotlib
print(matplotlib.get_cachedir())
"""
    done = python(code, cwd=tmp_path)
    assert done.stdout.splitlines() == ["2.0", str(homeless / "matplotlib")]
    assert "MPLCONFIGDIR" not in done.stderr


def test_two_processes_compile_a_kernel_once(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "small.py").write_text(
        "from seqcal.kernels.jit import entry\n@entry\ndef double(x):\n    return 2 * x\n"
    )
    code = """
import os, time, small
open(f"{os.getpid()}.ready", "w").close()
for _ in range(12000):  # so that both ask at the same moment
    if sum(name.endswith(".ready") for name in os.listdir()) == 2:
        break
    time.sleep(0.005)
print(small.double(21), len(small.double.stats.cache_misses))
"""
    with ThreadPoolExecutor(2) as pool:
        printed = sorted(pool.map(lambda _: python(code, cwd=tmp_path).stdout, range(2)))
    assert printed == ["42 0\n", "42 1\n"]
