"""What a model knows of the columns that it reads, beyond their names."""

import math
from collections.abc import Mapping, Sequence

from attrs import field, frozen


@frozen(order=True)
class Floor:
    """The least that a column may hold, or what it must exceed if `strict`."""

    value: float = -math.inf
    strict: bool = False


@frozen
class Ceiling:
    """The largest credible size of a column's values, and the warning for larger ones."""

    value: float
    warning: str


@frozen(kw_only=True)
class ColumnRules:
    """How to check a model's columns as they are read.

    Attributes
    ----------
    quantities
        What columns measure. The reader of files guesses that of the others from their names,
        unless there are none: then every column is taken as it was logged.
    converted
        The columns whose headers may state a unit, each with its quantity if that is known.
    ranges, error_codes
        By column, the least and the most that can be true; and values that stand for no reading.
    floors, ceilings
        By column, the limits of the inputs.
    doubts
        Warnings about the model itself, which are given with the first rows.
    redundant
        For a sensor's column, further ones that measure the same state.
    scales
        For a sensor's column, the factor that corrects its readings.
    signals
        Columns that hold their values as inputs do, but may be blank.
    """

    quantities: Mapping[str, str] = field(factory=dict)
    converted: Mapping[str, str | None] = field(factory=dict)
    ranges: Mapping[str, tuple[float, float]] = field(factory=dict)
    error_codes: Sequence[float] = ()
    floors: Mapping[str, Floor] = field(factory=dict)
    ceilings: Mapping[str, Ceiling] = field(factory=dict)
    doubts: Sequence[str] = ()
    redundant: Mapping[str, Sequence[str]] = field(factory=dict)
    scales: Mapping[str, float] = field(factory=dict)
    signals: Sequence[str] = ()
