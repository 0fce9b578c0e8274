"""One series of CO2 for each zone, from its sensors, with what is and is not known at each row."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from attrs import frozen

from seqcal.building.columns import pressure_ratio
from seqcal.building.defaults import SCREENING
from seqcal.core.screening import find_spikes
from seqcal.core.series import RowGrid
from seqcal.kernels.switching_filter import AT_LEAST, AT_MOST, EXACT, MISSING
from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.times import DAY, HOUR, MINUTE, longest_step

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

_BASELINE_REACH = 3 * DAY  # on each side
_MEDIAN_ERROR = 1.86  # the standard error of a median, in median deviations over root n
_LEAST_ROWS = 3
_AWAITED = 2.5  # rows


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


class Offset(NamedTuple):
    """How much higher a further sensor reads than its zone's first, in ppm."""

    column: str
    mean: float
    sd: float


@frozen(eq=False)
class Sensed:
    """A zone's CO2 at each row.

    Attributes
    ----------
    values
        In ppm, as the first sensor would read them. Blanks are bridged by a line.
    kind
        Whether each is exact, missing or a bound.
    known
        Whether there is a reading near enough to say what happened.
    screened, offsets
        What was found of each sensor.
    """

    values: Floats
    kind: Ints
    known: Bools
    screened: Mapping[str, ScreenedSensor]
    offsets: list[Offset]


def _on_grid(grid: RowGrid, sensor: ScreenedSensor) -> tuple[Floats, Ints]:
    values = grid.means(sensor.values)
    kind = np.where(np.isnan(values), MISSING, EXACT)
    for limit, bound in ((sensor.floor, AT_MOST), (sensor.ceiling, AT_LEAST)):
        if not np.isnan(limit):
            at_limit = np.where(np.isnan(sensor.values), np.nan, sensor.values == limit)
            kind[grid.means(at_limit) >= 0.5] = bound
    return values, kind


def _offset(column: str, values: Floats, first: Floats) -> Offset:
    """Compare two sensors' exact readings, at the same rows if there are any."""
    differences = (values - first)[~np.isnan(values - first)]
    if not len(differences):
        return Offset(column, 0.0, np.nan)
    median = float(np.median(differences))
    deviation = np.median(np.abs(differences - median))
    return Offset(column, median, float(_MEDIAN_ERROR * deviation / np.sqrt(len(differences))))


def _known(grid: RowGrid, present: Bools, frozen: Bools) -> Bools:
    before = np.maximum.accumulate(np.where(present, grid.times, -np.inf))
    after = np.minimum.accumulate(np.where(present, grid.times, np.inf)[::-1])[::-1]
    # A last reading that looks like a spike must wait for the next, and is no outage.
    after = np.where(
        grid.times[-1] - before <= _AWAITED * grid.step, np.fmin(after, grid.times[-1]), after
    )
    return np.asarray(present | ((after - before <= longest_step(grid.step)) & ~frozen))


def sense(grid: RowGrid, readings: Mapping[str, Floats], altitude: float) -> Sensed | None:
    """Screen a zone's sensors, level them with the first, and average. None if all are blank."""
    screened = {
        column: screen(grid.readings, values)
        for column, values in readings.items()
        if not np.isnan(values).all()
    }
    if not screened:
        return None
    gridded = [_on_grid(grid, sensor) for sensor in screened.values()]
    values = np.array([each for each, _ in gridded]) / pressure_ratio(altitude)
    kinds = np.array([each for _, each in gridded])
    exact = np.where(kinds == EXACT, values, np.nan)
    offsets = [_offset(c, exact[i], exact[0]) for i, c in enumerate(screened) if i]
    values -= np.array([0.0, *(offset.mean for offset in offsets)])[:, None]

    # Exact readings are averaged. Without one, the first sensor that gives a bound counts.
    count = (kinds == EXACT).sum(axis=0)
    chosen = (kinds != MISSING).argmax(axis=0), np.arange(len(grid))
    mean = np.where(kinds == EXACT, values, 0).sum(axis=0) / np.maximum(count, 1)
    fused = np.where(count > 0, mean, values[chosen])
    kind = np.where(count > 0, EXACT, kinds[chosen])
    present = kind != MISSING
    if present.sum() < _LEAST_ROWS:
        return None
    frozen = np.any(
        [grid.means(sensor.frozen.astype(float)) > 0 for sensor in screened.values()], axis=0
    )
    bridged = np.interp(grid.times, grid.times[present], fused[present])
    return Sensed(bridged, kind, _known(grid, present, frozen), screened, offsets)


def lowest_nearby(grid: RowGrid, values: Floats, present: Bools) -> Floats:
    """Return, at each row, the lowest hourly median within three days."""
    hours = (grid.times[present] - grid.times[0]) // HOUR
    medians = pd.Series(values[present]).groupby(hours).median()
    times = grid.times[0] + HOUR * (medians.index.to_numpy() + 0.5)
    medians.index = pd.to_timedelta(medians.index, unit="h")
    lowest = medians.rolling(pd.Timedelta(seconds=2 * _BASELINE_REACH), center=True).min()
    # A day's mean keeps steps out of the baseline, which would look like people.
    smooth = lowest.rolling(pd.Timedelta(seconds=DAY), center=True).mean()
    return np.interp(grid.times, times, smooth.to_numpy())
