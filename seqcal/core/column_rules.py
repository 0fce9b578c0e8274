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


@frozen
class ColumnRules:
    """How to check a model's columns as they are read.

    Attributes
    ----------
    quantities
        What each column measures, so that the reader can convert its unit.
    floors, ceilings
        By column.
    doubts
        Warnings about the model itself, which are given with the first rows.
    twins
        For a sensor's column, further ones that measure the same state.
    scales
        For a sensor's column, the factor that corrects its readings.
    signals
        Columns that hold their values as inputs do, but may be blank.
    """

    quantities: Mapping[str, str]
    floors: Mapping[str, Floor] = field(factory=dict)
    ceilings: Mapping[str, Ceiling] = field(factory=dict)
    doubts: Sequence[str] = ()
    redundant: Mapping[str, Sequence[str]] = field(factory=dict)
    scales: Mapping[str, float] = field(factory=dict)
    signals: Sequence[str] = ()


@frozen(kw_only=True)
class ScreeningRules:
    """What one sensor may report that is no measurement. Sizes are in its unit.

    Attributes
    ----------
    spike
        The least departure from the neighbouring readings that can count as a spike.
    frozen_after
        Seconds of one value after which the sensor is taken to be stuck.
    fine_step, frozen_after_if_fine
        A sensor that resolves less than `fine_step` repeats itself by chance far less often.
    resting
        Up to this value a sensor may rightly stay still, because it clips there.
    holds_values
        Whether the logger repeats the last value while the sensor has said nothing new.
    """

    spike: float
    frozen_after: float = math.inf
    fine_step: float = 0.0
    frozen_after_if_fine: float = 0.0
    resting: float = -math.inf
    holds_values: bool = False
