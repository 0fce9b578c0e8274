"""One column of a log, read at the rows at which a model is fitted."""

from typing import Literal, NamedTuple, Self

import numpy as np

from seqcal.switching.grid import RowGrid
from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.times import HOUR

_LONG = 3.0  # usual intervals, beyond which one is a gap
_REGULAR = 0.95  # share of the intervals that are no gaps, in a series that is logged by the clock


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
