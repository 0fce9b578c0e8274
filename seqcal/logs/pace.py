"""Choose an interval to average a log over, which is never finer than its readings."""

from collections.abc import Sequence

import numpy as np

from seqcal.logs.log import Log
from seqcal.logs.sheet import Values
from seqcal.util.clock import Clock
from seqcal.util.times import HOUR, parse_duration

_INTERVALS = ("5min", "10min", "15min", "20min", "30min", "1h", "2h", "3h", "6h", "12h", "1d")
_JITTER = 1.05
_SUSTAINED = 3  # steps in a row that make a pace, and not an outage
_MOST_THINNED = 3  # times the usual step
_SHORTEST_LOG = 3 * HOUR
_IN_STEP = 0.7  # share of the rows that the fullest sensor has, if all share a clock


def suggest_interval(log: Log, sensors: Sequence[str]) -> tuple[str | None, bool]:
    """Return the finest interval that all `sensors` fill throughout, and whether to set it.

    It is set if they log at different times, or often and on change, unless it would discard most
    of what a faster stretch or sensor holds.
    """
    seconds = Clock.of(log.table.index).seconds(log.table.index)
    steps = [own for name in sensors if len(own := _steps(log, name, seconds))]
    slowest = max(map(_slowest_pace, steps), default=0.0)
    interval = next((i for i in _INTERVALS if parse_duration(i) * _JITTER >= slowest), None)
    if interval is None or not steps or seconds[-1] - seconds[0] < _SHORTEST_LOG:
        return interval, False
    filled = log.table[list(sensors)].notna()
    scattered = bool(filled.sum().max() < _IN_STEP * filled.any(axis=1).sum())
    if interval == _INTERVALS[0]:
        return interval, scattered or any(log.series[name].held for name in sensors)
    usual = min(float(np.median(own)) for own in steps)
    return interval, scattered and parse_duration(interval) <= _MOST_THINNED * usual


def _steps(log: Log, name: str, seconds: Values) -> Values:
    """Return the seconds between a sensor's own readings."""
    values = log.table[name].to_numpy()
    own = ~np.isnan(values)
    if log.series[name].held:
        own &= np.diff(values, prepend=np.nan) != 0
    return np.diff(seconds[own])


def _slowest_pace(steps: Values) -> float:
    runs = np.lib.stride_tricks.sliding_window_view(steps, min(_SUSTAINED, len(steps)))
    return max(float(runs.min(axis=1).max()), float(np.median(steps)))
