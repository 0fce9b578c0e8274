"""How large a log may be.

A year of one-minute data from 100 sensors is 53 million values: 0.3 GB as a wide table, and
3 GB in 158 million cells as a long one.
"""

import psutil

from seqcal.util.errors import InputError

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

_SHORTER = "Export a shorter period or fewer sensors."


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
    if needed > (free := psutil.virtual_memory().available):
        raise InputError(
            f"{source}: reading this takes about {needed / 1e9:,.2f} GB of memory, and only "
            f"{free / 1e9:,.2f} GB is free. {remedy}"
        )
