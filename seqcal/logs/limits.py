"""How large a log may be.

A year of one-minute data from 100 sensors is 53 million values: 0.3 GB as a wide table, and
3 GB in 158 million cells as a long one.
"""

import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from seqcal.util.errors import InputError

_KIB = 1024
_CONTROL_GROUPS = Path("/sys/fs/cgroup")

MOST_BYTES = 10_000_000_000
MOST_CELLS = 500_000_000
MOST_SERIES = 10_000
MOST_LEVELS = 32  # of nesting
LONGEST_LINE = 1_000_000

# Bytes of memory that reading takes.
_PER_BYTE = 4
_PER_CELL = 12
PER_BYTE_AS_OBJECTS = 10  # of a file that is parsed into Python objects
PER_CELL_AS_OBJECTS = 48
_ALWAYS_AT_HAND = 50_000_000  # so that small logs and live rows do not ask the system

_SHORTER = "Export a shorter period or fewer sensors."


def free_memory() -> float:
    """Return the bytes left under the tightest limit, or infinity if the system names none."""
    if sys.platform == "win32":
        return math.inf  # it never promises more than it has, so a MemoryError is sure to come
    import resource

    own = _sizes(Path("/proc/self/status"))
    machine = _sizes(Path("/proc/meminfo"))
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    left = [machine.get("MemAvailable", installed) + machine.get("SwapFree", 0)]
    left += [cap - own.get("VmRSS", 0) for cap in _container_caps()]
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        cap, _ = resource.getrlimit(kind)
        if cap != resource.RLIM_INFINITY:
            left.append(cap - own.get(used, 0))
    return max(min(left), 0)


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="ascii", errors="replace")
    except OSError:
        return ""


def _sizes(path: Path) -> dict[str, int]:
    """Read one of Linux's lists of sizes, in bytes."""
    lines = re.findall(r"(?m)^(\w+):\s+(\d+) kB$", _text(path))
    return {name: int(size) * _KIB for name, size in lines}


def _container_caps() -> Iterator[int]:
    """Yield the limits of this process's control group and of those above it, in either version."""
    for version, group in re.findall(
        r"(?m)^\d+:(memory|):/(.*)$", _text(Path("/proc/self/cgroup"))
    ):
        name = "memory.limit_in_bytes" if version else "memory.max"
        for level in (Path(group), *Path(group).parents):
            cap = _text(_CONTROL_GROUPS / version / level / name).strip()
            if cap.isdigit():
                yield int(cap)


def check_bytes(source: str, size: int, cost: int = _PER_BYTE) -> None:
    """Refuse files that are too large together, once unpacked. `cost` is memory per byte."""
    if size > MOST_BYTES:
        raise InputError(
            f"{source}: {size / 1e9:,.1f} GB is above the limit of {MOST_BYTES / 1e9:g} GB. "
            f"{_SHORTER}"
        )
    _check_memory(source, size * cost, _SHORTER)


def check_shape(
    source: str, rows: int, columns: int, remedy: str = _SHORTER, cost: int = _PER_CELL
) -> None:
    """Refuse a table that is too large, before it is built. `cost` is memory per cell."""
    if columns > MOST_SERIES:
        raise InputError(
            f"{source}: {columns:,} columns or series are above the limit of {MOST_SERIES:,}. "
            "Export fewer sensors, with one row for each time."
        )
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"{source}: {rows:,} rows of {columns:,} columns are above the limit of "
            f"{MOST_CELLS:,} cells. {remedy}"
        )
    _check_memory(source, rows * columns * cost, remedy)


def check_line(source: str, length: int) -> None:
    """Refuse a line that is too long to be one row."""
    if length >= LONGEST_LINE:
        raise InputError(
            f"{source}: a line is above the limit of {LONGEST_LINE:,} bytes. "
            "Export the log as a table with one row for each time."
        )


def too_deep(source: str) -> InputError:
    """Build the error for lists and objects that are nested beyond the limit."""
    return InputError(
        f"{source}: its lists and objects are nested above the limit of {MOST_LEVELS} levels. "
        "Export the log as a list of readings."
    )


def out_of_memory(source: str) -> InputError:
    """Build the error for a log that took more memory than was foreseen."""
    return InputError(f"{source}: the memory ran out while reading. {_SHORTER}")


def _check_memory(source: str, needed: int, remedy: str) -> None:
    if needed > _ALWAYS_AT_HAND and needed > (free := free_memory()):
        raise InputError(
            f"{source}: reading this takes about {needed / 1e9:,.2f} GB of memory, and only "
            f"{free / 1e9:,.2f} GB is free. {remedy}"
        )
