"""Time series, and the grid of rows onto which they are averaged."""

import math
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np
from attrs import frozen

from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.times import HOUR, MINUTE, gaps_in

LONG_LOG = 12 * HOUR  # from which a log is taken to hold a night, or a weekend
LONGEST_LOGGED_STEP = HOUR  # of a step between readings, so that an outage counts for little
_STEP = 5 * MINUTE
_STEP_IF_SHORT = MINUTE
_ROWS_IF_SHORT = 60  # that a log of under an hour is thinned to
_CLOSE = 0.75  # steps between two readings that are averaged
_JUST_AFTER = 0.01  # of a row's width
_FEW = 0.01  # share of close readings that is let pass

_LONG = 3.0  # usual intervals, beyond which one is a gap
_REGULAR = 0.95  # share of the intervals that are no gaps, in a series that is logged by the clock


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


class TimeSeries(NamedTuple):
    """Values with no blanks, at increasing seconds."""

    times: Floats
    values: Floats

    @classmethod
    def of(cls, times: Floats, values: Floats) -> Self:
        present = ~np.isnan(values)
        return cls(times[present], values[present])

    @property
    def interval(self) -> float:
        """The usual seconds from one value to the next."""
        return float(np.median(np.diff(self.times))) if len(self.times) > 1 else np.inf

    @property
    def _gaps(self) -> Bools:
        return np.asarray(np.diff(self.times) > _LONG * self.interval)

    @property
    def is_regular(self) -> bool:
        """Whether it is logged by the clock. Else it is logged when it changes, and holds."""
        return len(self.times) > 1 and bool((~self._gaps).mean() >= _REGULAR)

    def near(self, times: Floats, reach: float) -> Floats:
        """Interpolate at the times that have a value within `reach`; NaN at the others."""
        if not len(self.times):
            return np.full(len(times), np.nan)
        first = np.searchsorted(self.times, times - reach)
        has_value = np.searchsorted(self.times, times + reach, "right") > first
        return np.where(has_value, np.interp(times, self.times, self.values), np.nan)

    def held(self, times: Floats, lead: float = 0.0) -> Floats:
        """Return the mean from each time to the next.

        Between two values a regular series is at the first, moved by `lead` towards the second.
        """
        values = self.values.copy()
        if self.is_regular:
            values[:-1] += lead * np.where(self._gaps, 0.0, np.diff(values))
        rows = RowGrid(times, np.arange(len(times)), 0.0)
        means = rows.held_means(self.times, values)[1:]
        # Rounding in the means would give each row a matrix of its own.
        first, last = self._holding(times[:-1], "right"), self._holding(times[1:], "left")
        changes = np.cumsum(np.diff(values, prepend=values[0]) != 0)
        means = np.where(changes[first] == changes[last], values[first], means)
        return np.append(means, means[-1])

    def _holding(self, times: Floats, side: Literal["left", "right"]) -> Ints:
        return np.maximum(np.searchsorted(self.times, times, side) - 1, 0)

    def silences(self) -> Floats:
        """Return the (count, 2) stretches in which it cannot be taken to hold its value."""
        if not self.is_regular:
            return np.empty((0, 2))
        allowed = max(HOUR, _LONG * self.interval)
        gaps = np.flatnonzero(np.diff(self.times) > allowed)
        inside = np.column_stack([self.times[gaps] + self.interval, self.times[gaps + 1]])
        ends = [[-np.inf, self.times[0] - allowed], [self.times[-1] + allowed, np.inf]]
        return np.vstack([inside, ends])


def thinned_times(times: Floats, most: int) -> Floats:
    """Keep one time of each row of their grid, and at most so many."""
    if len(times) < 2:
        return times
    labels = RowGrid.of(times).labels
    return np.asarray(labels[:: math.ceil(len(labels) / most)])


def stretches(marked: Bools) -> list[tuple[int, int]]:
    """List the first row of each marked stretch, and the first row after it."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def logged_time(times: Floats) -> float:
    """Return the seconds that some readings cover."""
    return float(np.minimum(np.diff(times), LONGEST_LOGGED_STEP).sum())
