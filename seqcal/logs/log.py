"""What reading a log gives."""

from collections.abc import Mapping

import attrs
import pandas as pd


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
