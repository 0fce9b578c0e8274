"""Compare sensors by their readings: copies, averages, excesses, and those that share their air."""

from collections.abc import Sequence

import numpy as np

from seqcal.logs.log import Log
from seqcal.logs.sheet import Values
from seqcal.util.clock import Clock
from seqcal.util.times import gaps_in

MOST_COMPARED = 150  # sensors; every pair of them costs time
_MOST_TIMES = 2000
_FEWEST_TIMES = 12
_MOSTLY = 0.9
_ROUNDING = {"co2": 1.0, "temperature": 0.11}  # ppm and K
_MARGIN = {"co2": 1.0, "temperature": 0.3}  # a thermostat rounds its average coarsely
# In ppm.
_LEAST_OUTDOOR = 300.0
_LEAST_SWING = 50.0
_MOST_OFFSET = 250.0
# The spread of two sensors' difference, as a share of that of their readings.
_SAME_AIR = 0.2


class Likeness:
    """The readings of some series at the same times, whatever their own clocks."""

    def __init__(self, log: Log, names: Sequence[str]) -> None:
        self._values: dict[str, Values] = {}
        if not names:
            return
        seconds = Clock.of(log.table.index).seconds(log.table.index)
        times = seconds[:: len(seconds) // _MOST_TIMES + 1]
        for name in names:
            values = log.table[name].to_numpy()
            known = ~np.isnan(values)
            self._values[name] = _interpolated(seconds[known], values[known], times)

    def _together(self, *names: str) -> Values:
        """Return the (series, times) values at the times that all of them cover."""
        values = np.array([self._values[name] for name in names])
        return values[:, ~np.isnan(values).any(axis=0)]

    def is_copy(self, name: str, other: str, quantity: str) -> bool:
        """Tell the same readings, perhaps rounded in another unit."""
        own, theirs = self._together(name, other)
        return bool(len(own) and np.abs(own - theirs).max() <= _ROUNDING[quantity])

    def is_excess(self, name: str, other: str) -> bool:
        """Tell a CO2 that is the other one less the outdoor level."""
        own, theirs = self._together(name, other)
        if len(own) < _FEWEST_TIMES or own.min() >= _LEAST_OUTDOOR:
            return False
        taken = theirs - own
        return bool(np.median(taken) > _LEAST_OUTDOOR and taken.std() < _SAME_AIR * own.std())

    def lies_between(self, name: str, others: Sequence[str], quantity: str) -> bool:
        """Tell a series that could be an average of the others, with any weights."""
        own, *rest = self._together(name, *others)
        low = np.min(rest, axis=0) - _MARGIN[quantity]
        high = np.max(rest, axis=0) + _MARGIN[quantity]
        return bool(len(own) and ((own >= low) & (own <= high)).mean() >= _MOSTLY)

    def is_mean(self, name: str, others: Sequence[str], quantity: str) -> bool:
        """Tell the plain mean of others that differ too freely for that to be chance."""
        own, *rest = self._together(name, *others)
        if len(own) < _FEWEST_TIMES:
            return False
        rounding = _ROUNDING[quantity]
        free = np.ptp(rest, axis=0).std() > 2 * rounding
        return bool(free and (np.abs(own - np.mean(rest, axis=0)) <= rounding).mean() >= _MOSTLY)

    def share_air(self, name: str, other: str) -> bool:
        """Tell two CO2 sensors that rise and fall as one, apart from an offset."""
        own, theirs = self._together(name, other)
        if len(own) < _FEWEST_TIMES or (swing := min(own.std(), theirs.std())) < _LEAST_SWING:
            return False
        apart = own - theirs
        return bool(abs(apart.mean()) < _MOST_OFFSET and apart.std() < _SAME_AIR * swing)


def _interpolated(own_times: Values, values: Values, times: Values) -> Values:
    """Interpolate, but not across a gap or beyond the ends."""
    following = np.minimum(np.searchsorted(own_times, times), len(own_times) - 1)
    in_gap = gaps_in(own_times)[following] & (own_times[following] != times)
    return np.where(in_gap, np.nan, np.interp(times, own_times, values, np.nan, np.nan))
