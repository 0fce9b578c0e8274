"""Readings that are no plain measurement: at a sensor's limit, frozen, held, or a spike."""

from typing import NamedTuple

import numpy as np

from seqcal.building.defaults import SCREENING
from seqcal.pipeline.screening import find_spikes
from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.times import DAY, HOUR, MINUTE

_AT_LIMIT = 20 * MINUTE  # in all, for a lowest or highest value to count as a limit
_PILE_UP = 3  # times as many readings at a limit as at each of the values beside it
_BESIDE = 3
_LEAST_CEILING = 1000.0  # ppm
_ROUND_CEILING = 100
_ROUND_FLOOR = 50
_ABRUPT = 3  # times the steps before and after a spike
_FROZEN_AFTER = HOUR
_FROZEN_LOG_CHANCE = -20.0  # of so many repeats, at the rate at which the sensor repeats itself
_OFTEN = 0.3  # share of repeats from which a logger is taken to hold its last value
# Such a logger may rightly stay still for hours. It is frozen if it is far above its lowest and
# then jumps, or stays there for long, or if it stays anywhere for days.
_RAISED = 150.0  # ppm
_JUMP = 100.0
_FROZEN_IF_JUMPS = 2 * HOUR
_FROZEN_IF_RAISED = 6 * HOUR
_FROZEN_ANYWHERE = 2 * DAY
_REFRESH = 15 * MINUTE  # after which a held value counts as a new reading


class ScreenedSensor(NamedTuple):
    """One sensor's readings, blank where they say nothing, and its limits (NaN for none)."""

    values: Floats
    floor: float
    ceiling: float
    frozen: Bools
    spikes: Bools


class _Runs(NamedTuple):
    """Unbroken runs of one value."""

    value: Floats
    length: Ints
    seconds: Floats


def _runs(times: Floats, values: Floats) -> _Runs:
    first = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    length = np.diff(first, append=len(values))
    return _Runs(values[first], length, times[first + length - 1] - times[first])


def _limit(runs: _Runs, nearest_first: Floats, roundness: int) -> float:
    """Return the extreme value if the readings pile up at it, else NaN."""
    counts = [runs.length[runs.value == value].sum() for value in nearest_first[: _BESIDE + 1]]
    extreme = float(nearest_first[0])
    stays = (runs.value == extreme) & (runs.length > 1)
    piled = len(counts) > 1 and counts[0] >= _PILE_UP * max(counts[1:])
    # A frozen sensor also rests at one value, but once, and at any number.
    typical = extreme % roundness == 0 or stays.sum() > 1
    return extreme if piled and typical and runs.seconds[stays].sum() >= _AT_LIMIT else np.nan


def sensor_limits(times: Floats, readings: Floats) -> tuple[float, float]:
    """Return the floor and the ceiling at which some readings pile up; NaN for none."""
    if not (read := np.isfinite(readings)).any():
        return np.nan, np.nan
    runs = _runs(times[read], readings[read])
    distinct = np.unique(runs.value)
    ceiling = _limit(runs, distinct[::-1], _ROUND_CEILING)
    return _limit(runs, distinct, _ROUND_FLOOR), ceiling if ceiling >= _LEAST_CEILING else np.nan


def _repeat_rate(runs: _Runs) -> float:
    brief = runs.length[runs.seconds < _FROZEN_AFTER]
    return float(((brief - 1).sum() + 1) / (brief.sum() + 2))


def _frozen_runs(runs: _Runs) -> Bools:
    rate = _repeat_rate(runs)
    if rate < _OFTEN:
        unlikely = (runs.length - 1) * np.log(max(rate, _OFTEN / 2)) < _FROZEN_LOG_CHANCE
        return np.asarray(unlikely & (runs.seconds >= _FROZEN_AFTER))
    raised = runs.value > runs.value.min() + _RAISED
    jumps = np.abs(np.diff(runs.value, append=np.inf)) > _JUMP
    limit = np.where(jumps, _FROZEN_IF_JUMPS, _FROZEN_IF_RAISED)
    return np.asarray(runs.seconds >= np.where(raised, limit, _FROZEN_ANYWHERE))


def _without_staircase(times: Floats, values: Floats) -> Floats:
    """Draw a line through the values that are news, where a logger repeats the last one."""
    new = np.diff(values, prepend=np.nan) != 0
    since = times[np.maximum.accumulate(np.where(new, np.arange(len(values)), 0))]
    news = new | (np.diff((times - since) // _REFRESH, prepend=0) > 0)
    news[-1] = True
    news[:-1] |= np.diff(times) > _REFRESH
    return np.asarray(np.interp(times, times[news], values[news]))


def _spikes(times: Floats, values: Floats) -> Bools:
    """Mark lone readings far from their neighbours, but not the peak of a steep rise and fall."""
    steps = np.pad(np.abs(np.diff(values)), 3)
    places = np.arange(len(values))
    abrupt = np.maximum(steps[places + 2], steps[places + 3])
    around = np.maximum(steps[places], steps[places + 5])
    lone = find_spikes(times, values, SCREENING["co2"].spike)
    return np.asarray(lone & (abrupt > _ABRUPT * around))


def screen(times: Floats, readings: Floats) -> ScreenedSensor:
    """Screen one CO2 sensor, which has at least one reading."""
    rows = np.flatnonzero(~np.isnan(readings))
    spikes = np.zeros(len(readings), dtype=bool)
    spikes[rows] = _spikes(times[rows], readings[rows])
    rows = rows[~spikes[rows]]
    times, values = times[rows], readings[rows]
    runs = _runs(times, values)
    floor, ceiling = sensor_limits(times, values)
    at_limit = (values == floor) | (values == ceiling)
    frozen = np.zeros(len(readings), dtype=bool)
    frozen[rows] = np.repeat(_frozen_runs(runs), runs.length) & ~at_limit
    if _repeat_rate(runs) >= _OFTEN:
        values = np.where(at_limit, values, _without_staircase(times, values))
    kept = np.full(len(readings), np.nan)
    kept[rows] = values
    kept[frozen] = np.nan
    return ScreenedSensor(kept, floor, ceiling, frozen, spikes)
