"""Where compiled code is kept between processes."""

import ast
import hashlib
import os
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from filelock import FileLock

from seqcal.kernels.debug import CHECK_BOUNDS
from seqcal.util import user_dirs

_DECORATORS = b"seqcal.kernels.jit"  # every file that defines a kernel imports from here
_PLUG_INS = ("backends", "scenarios")  # in a checkout they lie beside the package

_HERE = Path(__file__).parent
_PATIENCE = 180.0  # seconds to wait for another process, which may have been suspended
_UNUSED = 30 * 86400.0  # seconds after which another version's folder is removed
_FOLDER_NAME = re.compile(r"kernels-[0-9a-f]{16}")


def _imported(path: Path, package: Path) -> Iterator[Path]:
    """Yield the package's files that a file imports from."""
    for node in ast.parse(path.read_bytes()).body:
        if not isinstance(node, ast.ImportFrom):
            continue
        parts = node.module.split(".") if node.module else []
        if node.level:
            module = path.parents[node.level - 1].joinpath(*parts)
        elif parts[0] == "seqcal":
            module = package.joinpath(*parts[1:])
        else:
            continue
        candidates = [module, *(module / alias.name for alias in node.names)]
        yield from (file for name in candidates if (file := name.with_suffix(".py")).is_file())


def compiled_in(package: Path) -> list[Path]:
    """List the files that define kernels, and all that those import, directly or not."""
    roots = [package]
    if not (package / _PLUG_INS[0]).is_dir():
        roots += [package.parent / name for name in _PLUG_INS]
    files = [path for root in roots for path in sorted(root.rglob("*.py"))]
    found = [path for path in files if _DECORATORS in path.read_bytes()]
    for path in found:  # the list grows as it is read
        for imported in _imported(path, package):
            if imported not in found:
                found.append(imported)
    return found


def _digest() -> str:
    # Numba notices edits to a function's own file only, so the folder's name covers the rest.
    digest = hashlib.sha256(b"checked" if CHECK_BOUNDS else b"")
    for path in compiled_in(_HERE.parent):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen).absolute()
    # Only in a checkout. In site-packages the cache would outlast `pip uninstall`, as an empty
    # package called seqcal that hides a later editable install.
    if not (_HERE.parent / "backends").is_dir():
        yield _HERE / "__pycache__"
    if home := user_dirs.cache_folder():
        yield home / "seqcal"
    if private := user_dirs.private_folder():
        yield private / "seqcal"  # as above, once `stand_in_for_home` has been called


def _remove_unused(parent: Path) -> None:
    """Delete what other versions left. Each process writes in its own folder, which dates it."""
    with suppress(OSError):
        for path in parent.iterdir():
            if _FOLDER_NAME.fullmatch(path.name) and time.time() - path.stat().st_mtime > _UNUSED:
                shutil.rmtree(path, ignore_errors=True)


@cache
def folder() -> Path | None:
    """Return the first writable cache folder, or None if every process has to compile."""
    name = f"kernels-{_digest()}"
    for parent in _candidates():
        if user_dirs.writable(parent / name):
            _remove_unused(parent)
            return parent / name
    return None


def is_cold() -> bool:
    """Say whether nothing has been compiled yet."""
    return (path := folder()) is None or not any(path.glob("*/*.nbi"))


@cache
def _lock(path: Path) -> FileLock:
    return FileLock(path, timeout=_PATIENCE)


@contextmanager
def compile_lock(name: str) -> Iterator[None]:
    """Let one process at a time compile a function, so that the others load what it stored.

    Numba's index of a function is not safe either when two processes add to it at once.
    """
    with ExitStack() as stack:
        if path := folder():
            with suppress(OSError, NotImplementedError):  # a timeout, or a disk without locks
                stack.enter_context(_lock(path / f"{name}.lock"))
        yield
