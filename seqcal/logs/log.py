"""What reading a log gives, with the reader's account of what it did."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import pandas as pd
from numpy.typing import NDArray

from seqcal.util.text import listed, plural

_MOST_SENTENCES = 40


@attrs.define
class Remarks:
    """Collects notes and warnings."""

    notes: list[str] = attrs.Factory(list)
    warnings: list[str] = attrs.Factory(list)

    def note(self, source: str, sentence: str) -> None:
        """Record something understood, converted or left out as a matter of course."""
        self.notes.append(f"{source}: {sentence}")

    def warn(self, source: str, sentence: str) -> None:
        """Record a reading that was lost, or a doubt."""
        self.warnings.append(f"{source}: {sentence}")


def capped(sentences: list[str]) -> tuple[str, ...]:
    """Drop repeats, and cut a long list short."""
    distinct = list(dict.fromkeys(sentences))
    if len(distinct) > _MOST_SENTENCES:
        distinct[_MOST_SENTENCES:] = [f"And {len(distinct) - _MOST_SENTENCES:,} more."]
    return tuple(distinct)


def quoted(cell: object) -> str:
    """Show a cell in a message: short, on one line, and unable to steer a terminal."""
    text = "".join(char if char.isprintable() else " " for char in str(cell)[:81])
    return f"'{text[:77]}...'" if len(text) > 80 else f"'{text}'"


def name_rows(rows: Sequence[int] | NDArray[Any]) -> str:
    """Say "row 4", or "rows 4, 9, 11"."""
    return f"{plural('row', len(rows))} {listed([str(row) for row in rows[:5]], total=len(rows))}"


@attrs.frozen
class Series:
    """What is known about one column of a `Log`.

    Attributes
    ----------
    quantity : {"co2", "temperature", None}
    unit : str or None
        The unit of the values in the table, where it is known.
    source : str
        The file it came from, or several separated by commas.
    label : str
        Its heading in `seqcal read`: its name, with the unit rewritten if it was converted.
    held : bool
        Whether it was logged on change, so that the table repeats its last value for a while.
    device : str or None
        Its source, where a table holds several sources for one place.
    tags : tuple of str
        The labels that its rows carry, such as a room's or an entity's name.
    """

    quantity: str | None
    unit: str | None
    source: str
    label: str
    held: bool = False
    device: str | None = None
    tags: tuple[str, ...] = ()


@attrs.frozen(eq=False)
class Log:
    """One or more logs as a single table, with an account of how they were read.

    Attributes
    ----------
    table : pandas.DataFrame
        One float64 column a series, NaN for no value: temperatures in °C, CO2 in ppm, the rest
        as logged. The index, ``time``, is sorted and unique. It holds seconds where the log
        counts from an arbitrary start, else dates, with a time zone where that is known.
    series : mapping of str to Series
        By column name.
    notes : tuple of str
        What was understood, converted and left out.
    warnings : tuple of str
        Readings that were not used, with their rows, and other reasons for doubt.
    """

    table: pd.DataFrame
    series: Mapping[str, Series]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
