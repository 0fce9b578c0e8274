"""How large a log may be.

A year of one-minute data from 100 sensors is 53 million values: 0.3 GB as a wide table, and
3 GB in 158 million cells as a long one.
"""

from seqcal.util.errors import InputError

MOST_BYTES = 10_000_000_000
MOST_CELLS = 500_000_000
MOST_SERIES = 10_000
LONGEST_LINE = 1_000_000


def check_bytes(source: str, size: int) -> None:
    """Refuse files that are too large together, once unpacked."""
    if size > MOST_BYTES:
        raise InputError(
            f"{source}: {size / 1e9:,.1f} GB is above the limit of {MOST_BYTES / 1e9:g} GB. "
            "Export a shorter period or fewer sensors."
        )


def check_shape(
    source: str, rows: int, columns: int, remedy: str = "Export a shorter period or fewer sensors."
) -> None:
    """Refuse a table that is too large, before it is built."""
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
