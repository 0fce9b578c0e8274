"""The rows at which a log is fitted: its readings, or their means over a few minutes."""

from functools import cached_property
from typing import Self

import numpy as np
from attrs import frozen

from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.times import HOUR, MINUTE, gaps_in

LONG_LOG = 12 * HOUR  # from which a log is taken to hold a night, or a weekend
_STEP = 5 * MINUTE
_STEP_IF_SHORT = MINUTE
_ROWS_IF_SHORT = 60  # that a log of under an hour is thinned to
_CLOSE = 0.75  # steps between two readings that are averaged
_JUST_AFTER = 0.01  # of a row's width
_FEW = 0.01  # share of close readings that is let pass


@frozen(eq=False, slots=False)
class RowGrid:
    """Rows of a log. Times are seconds.

    Attributes
    ----------
    readings : (readings,)
        The time of each reading.
    row : (readings,)
        The row that each belongs to.
    width
        Of the intervals over which close readings are averaged.
    """

    readings: Floats
    row: Ints
    width: float

    @classmethod
    def of(cls, times: Floats) -> Self:
        """Group readings that are closer than the step which suits the log's length."""
        span = times[-1] - times[0]
        step = _STEP if span >= LONG_LOG else min(_STEP_IF_SHORT, span / _ROWS_IF_SHORT)
        return cls._grouped(times, step, 0.0)

    def alike(self, times: Floats) -> Self:
        """Group other readings as widely, and so that the last row is a full one."""
        return self._grouped(times, self.width, times[-1] + _JUST_AFTER * self.width)

    @classmethod
    def _grouped(cls, times: Floats, width: float, origin: float) -> Self:
        if np.mean(np.diff(times) < _CLOSE * width) <= _FEW:
            return cls(times, np.arange(len(times)), width)
        starts = np.diff((times - origin) // width, prepend=-np.inf) > 0
        return cls(times, np.cumsum(starts) - 1, width)

    def __len__(self) -> int:
        return int(self.row[-1]) + 1

    @cached_property
    def labels(self) -> Floats:
        """The time of each row's first reading, under which the row is reported."""
        return self.readings[np.diff(self.row, prepend=-1) > 0]

    @cached_property
    def times(self) -> Floats:
        """The mean time of each row's readings."""
        return self.labels + self.means(self.readings - self.labels[self.row])

    @cached_property
    def step(self) -> float:
        """The usual time from one row to the next."""
        return float(np.median(np.diff(self.times)))

    @cached_property
    def steps(self) -> Floats:
        """The time before each row."""
        return np.diff(self.times, prepend=self.times[0] - self.step)

    @cached_property
    def after_gap(self) -> Bools:
        return gaps_in(self.times)

    def means(self, values: Floats) -> Floats:
        """Average a value for each reading into a value for each row, skipping blanks."""
        present = ~np.isnan(values)
        sums = np.bincount(self.row[present], values[present], len(self))
        with np.errstate(invalid="ignore"):
            return np.asarray(sums / np.bincount(self.row[present], minlength=len(self)))

    def held_means(self, times: Floats, values: Floats) -> Floats:
        """Average, over the step before each row, a series whose values hold until the next."""
        present = ~np.isnan(values)
        edges = np.append(self.times[0] - self.step, self.times)
        times, values = times[present], values[present]
        area = np.append(0.0, np.cumsum(values[:-1] * np.diff(times)))
        latest = np.maximum(np.searchsorted(times, edges, "right") - 1, 0)
        means = np.diff(area[latest] + values[latest] * (edges - times[latest])) / self.steps
        return np.asarray(np.clip(means, values.min(), values.max()))

    def step_at(self, times: Floats) -> Ints:
        """Return the row that ends the step in which each time lies."""
        return np.minimum(np.searchsorted(self.times, times), len(self) - 1)

    @cached_property
    def following(self) -> Ints:
        """The row whose step follows each label, unless that is a gap."""
        rows = self.step_at(self.labels + self.step / 2)
        return np.where(self.after_gap[rows], np.arange(len(self)), rows)

    def row_of(self, times: Floats) -> Ints:
        """Return the row that is reported for each time: the last before it."""
        return np.maximum(np.searchsorted(self.labels, times, "right") - 1, 0)
