"""Find the source files whose functions and constants can end up in machine code."""

import ast
from collections.abc import Iterator
from pathlib import Path

_DECORATORS = b"seqcal.kernels.jit"  # every file that defines a kernel imports from here
_PLUG_INS = ("backends", "scenarios")  # in a checkout they lie beside the package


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
