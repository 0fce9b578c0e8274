"""Screening: find what real sensors report that is no measurement, and level redundant ones.

Every engine uses these rules, over a whole log (`screen_log`) or window by window (`Screen`).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from attrs import asdict, evolve, frozen
from numpy.lib.stride_tricks import sliding_window_view

from seqcal.core.diagnostic import Diagnostic
from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.times import HOUR, MINUTE

_SPIKE_WIDTH = 5  # readings in the running median, which removes one or two
_SPIKE_IN_STEPS = 6  # upper quartiles of the change from one reading to the next
_SPIKE_SPACING = 10 * MINUTE  # between sparser readings, a lone peak can be real
_TOWERING = 2  # unless it passes its neighbours by so many times the range of the other readings
_USUAL = 0.95  # the quantile at which that range ends
_ABRUPT = 3  # times the steps before and after a spike

_OFTEN = 0.3  # share of repeats from which a sensor is taken to repeat itself when it works
_FROZEN_LOG_CHANCE = -20.0  # of so many repeats, at the rate at which the sensor repeats itself
_FROZEN_IF_RAISED = 6 * HOUR
_FROZEN_IF_IT_THEN_JUMPS = 2 * HOUR
_REFRESH = 15 * MINUTE  # after which a repeated value counts as a new reading

_AT_LIMIT = 20 * MINUTE  # in all, for a lowest or highest value to count as a limit
_PILE_UP = 3  # times as many readings at a limit as at each of the values beside it
_BESIDE = 3
_ROUND_CEILING = 100
_ROUND_FLOOR = 50
_LEAP = 6  # usual steps between the lowest values that a sensor gives

_DISTINCT = 1e-9  # the least difference that is not the rounding of a float
_UNROUNDED = 0.75  # share of distinct values from which no rounding shows
# One early jump between two values says little about the rounding, so that is capped, in noises.
_COARSEST = 12
_COARSEST_IF_CONSTANT = 3

_BASELINE_RISE = 2 / HOUR  # so that an old minimum is forgotten
_MEDIAN_ERROR = 1.86  # the standard error of a median, in median deviations over root n


@frozen(kw_only=True)
class ScreeningRules:
    """What one kind of sensor may report that is no measurement. Sizes are in its unit.

    Attributes
    ----------
    spike
        The least departure from the neighbouring readings that can count as a spike.
    frozen_after, frozen_after_if_repeating
        Seconds at one value after which the sensor is taken to be stuck. The second is for a
        sensor that often repeats itself, because it rounds coarsely or its logger holds values.
    coarse_step
        A sensor that rounds to this step or more is taken to repeat itself, even before it has.
    raised, jump
        Such a sensor is stuck sooner if it rests this far above its lowest value, and sooner
        still if it then jumps by this much.
    resting
        Up to this value a sensor may rightly stay still, because it may clip there.
    least_ceiling
        The lowest value that can be the top of its range.
    holds_values
        Whether loggers repeat the last value while the sensor has said nothing new.
    """

    spike: float
    frozen_after: float = math.inf
    frozen_after_if_repeating: float = math.inf
    coarse_step: float = math.inf
    raised: float = math.inf
    jump: float = math.inf
    resting: float = -math.inf
    least_ceiling: float = math.inf
    holds_values: bool = False


def find_spikes(times: Floats, values: Floats, rules: ScreeningRules) -> Bools:
    """Mark one or two readings far from those on both sides, but not the peak of a steep rise."""
    too_few = len(values) < _SPIKE_WIDTH
    if too_few or np.ptp(values) < rules.spike:
        return np.zeros(len(values), dtype=bool)
    if np.median(np.diff(times)) > _SPIKE_SPACING:
        beside = np.pad(values, 1, mode="reflect")
        usual = np.quantile(values, _USUAL, method="lower") - values.min()
        return np.asarray(
            values - np.maximum(beside[:-2], beside[2:]) > _TOWERING * max(usual, 5 * rules.spike)
        )
    steps = np.abs(np.diff(values))
    limit = max(rules.spike, _SPIKE_IN_STEPS * np.quantile(steps, 0.75))
    # Not SciPy's `median_filter`, which writes past its output in 1.15.0 to 1.15.2.
    mirrored = np.pad(values, _SPIKE_WIDTH // 2, mode="reflect")
    median = np.median(sliding_window_view(mirrored, _SPIKE_WIDTH), axis=1)
    nearby = sliding_window_view(np.pad(steps, 3), 6)  # the three steps on each side
    adjacent = nearby[:, [2, 3]].max(axis=1)
    farther = nearby[:, [0, 5]].max(axis=1)
    return np.asarray((np.abs(values - median) > limit) & (adjacent > _ABRUPT * farther))


class _Runs(NamedTuple):
    """Unbroken runs of one value."""

    value: Floats
    length: Ints
    seconds: Floats

    @classmethod
    def of(cls, times: Floats, values: Floats) -> "_Runs":
        first = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
        length = np.diff(first, append=len(values))
        return cls(values[first], length, times[first + length - 1] - times[first])

    def repeats(self, rules: ScreeningRules) -> Floats:
        """Count the repeats, and all readings, in the runs that are too brief to be stuck."""
        brief = self.length[(self.length == 1) | (self.seconds < rules.frozen_after)]
        return np.array([(brief - 1).sum(), brief.sum()], dtype=float)


def _repeat_rate(repeats: Floats) -> float:
    """Estimate how often a working sensor repeats itself, by Laplace's rule of succession."""
    return float((repeats[0] + 1) / (repeats[1] + 2))


def _are_frozen(
    runs: _Runs, rate: float, step: float, lowest: float, rules: ScreeningRules
) -> Bools:
    """Judge runs by the sensor's `rate` of repeats, its finest `step` and its `lowest` value."""
    if rate < _OFTEN and step < rules.coarse_step:
        unlikely = (runs.length - 1) * np.log(max(rate, _OFTEN / 2)) < _FROZEN_LOG_CHANCE
        return np.asarray(unlikely & (runs.seconds >= rules.frozen_after))
    raised = runs.value - rules.raised > lowest
    jumps = np.abs(np.diff(runs.value, append=np.inf)) > rules.jump
    limit = np.where(jumps, _FROZEN_IF_IT_THEN_JUMPS, _FROZEN_IF_RAISED)
    return np.asarray(runs.seconds >= np.where(raised, limit, rules.frozen_after_if_repeating))


def find_frozen(times: Floats, values: Floats, rules: ScreeningRules) -> Bools:
    """Mark the runs of one value that last too long to be readings."""
    runs = _Runs.of(times, values)
    rate = _repeat_rate(runs.repeats(rules))
    step = np.diff(np.unique(values)).min(initial=np.inf)
    return np.repeat(_are_frozen(runs, rate, step, values.min(), rules), runs.length)


def _find_news(times: Floats, values: Floats) -> Bools:
    """Mark the readings that differ from the one before, and a repeat now and then."""
    changed = np.diff(values, prepend=np.nan) != 0
    since = times[np.maximum.accumulate(np.where(changed, np.arange(len(values)), 0))]
    return np.asarray(changed | (np.diff((times - since) // _REFRESH, prepend=0) > 0))


def _limit(runs: _Runs, nearest_first: Floats, roundness: int) -> float:
    """Return the extreme value if the readings pile up at it, else NaN."""
    counts = [runs.length[runs.value == value].sum() for value in nearest_first[: _BESIDE + 1]]
    extreme = float(nearest_first[0])
    stays = (runs.value == extreme) & (runs.length > 1)
    piled = len(counts) > 1 and counts[0] >= _PILE_UP * max(counts[1:])
    # A frozen sensor also rests at one value, but once, and at any number.
    typical = extreme % roundness == 0 or stays.sum() > 1
    return extreme if piled and typical and runs.seconds[stays].sum() >= _AT_LIMIT else np.nan


def sensor_limits(times: Floats, readings: Floats, rules: ScreeningRules) -> tuple[float, float]:
    """Return the floor and the ceiling at which some readings pile up; NaN for none."""
    if not (read := np.isfinite(readings)).any():
        return np.nan, np.nan
    runs = _Runs.of(times[read], readings[read])
    distinct = np.unique(runs.value)
    floor = _limit(runs, distinct, _ROUND_FLOOR)
    # Readings sink to a true floor. A sensor that sticks may leap to a value far below all others.
    if len(distinct) > 1 and distinct[1] - floor > _LEAP * np.median(np.diff(distinct[:12])):
        floor = np.nan
    ceiling = _limit(runs, distinct[::-1], _ROUND_CEILING)
    return floor, ceiling if ceiling >= rules.least_ceiling else np.nan


class ScreenedSensor(NamedTuple):
    """One sensor's readings, blank where they say nothing, and its limits (NaN for none)."""

    values: Floats
    floor: float
    ceiling: float
    frozen: Bools
    spikes: Bools


def screen_log(times: Floats, readings: Floats, rules: ScreeningRules) -> ScreenedSensor:
    """Screen a sensor that has at least one reading. A line replaces the values that are held."""
    rows = np.flatnonzero(~np.isnan(readings))
    spikes = np.zeros(len(readings), dtype=bool)
    spikes[rows] = find_spikes(times[rows], readings[rows], rules)
    rows = rows[~spikes[rows]]
    times, values = times[rows], readings[rows]
    floor, ceiling = sensor_limits(times, values, rules)
    at_limit = (values == floor) | (values == ceiling)
    stuck = np.zeros(len(readings), dtype=bool)
    stuck[rows] = find_frozen(times, values, rules) & ~at_limit
    if rules.holds_values and _repeat_rate(_Runs.of(times, values).repeats(rules)) >= _OFTEN:
        news = _find_news(times, values) | (np.diff(times, append=np.inf) > _REFRESH)
        values = np.where(at_limit, values, np.interp(times, times[news], values[news]))
    kept = np.full(len(readings), np.nan)
    kept[rows] = values
    kept[stuck] = np.nan
    return ScreenedSensor(kept, floor, ceiling, stuck, spikes)


def find_resolution(values: Floats, noise: float, finest: float = np.inf) -> tuple[float, float]:
    """Return the step to which a sensor rounds, or zero; and the finest step seen so far."""
    steps = np.diff(np.sort(values))
    distinct = steps[steps > _DISTINCT]
    finest = float(distinct.min(initial=finest))
    if len(distinct) >= _UNROUNDED * len(steps):
        return 0.0, finest
    coarsest = _COARSEST if np.isfinite(finest) else _COARSEST_IF_CONSTANT
    return min(finest, coarsest * noise), finest


def sensor_offset(values: Floats, reference: Floats) -> tuple[float, float]:
    """Return how much higher one sensor reads than another, and the standard error of that."""
    differences = (values - reference)[~np.isnan(values - reference)]
    if not len(differences):
        return 0.0, np.nan
    median = float(np.median(differences))
    deviation = np.median(np.abs(differences - median))
    return median, float(_MEDIAN_ERROR * deviation / np.sqrt(len(differences)))


def levelled_mean(sensors: Floats) -> Floats:
    """Average (sensors, rows) readings, after each sensor is levelled with the first."""
    levelled = sensors - [[sensor_offset(values, sensors[0])[0]] for values in sensors]
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(levelled, axis=0) / np.isfinite(levelled).sum(axis=0))


class Sensor(NamedTuple):
    """A column, its rules, and its typical noise. Without rules, only its rounding is noted."""

    column: str
    rules: ScreeningRules | None
    noise: float


class Screened(NamedTuple):
    """A window's readings to use, the step to which each sensor rounds, and what was left out."""

    readings: Floats
    resolution: Floats
    diagnostics: list[Diagnostic]


_TROUBLES = {
    "no readings": "No readings in this window from",
    "spikes": "Left out spikes in",
    "frozen": "Left out frozen readings of",
}


@frozen(eq=False)
class Screen:
    """What screening remembers of each sensor from window to window.

    Attributes
    ----------
    finest : (sensors,)
        The smallest step ever seen.
    value, since, repeats : (sensors,)
        The latest unbroken run of one value: that value, its first time and its length.
    counts : (sensors, 2)
        The repeats, and all readings, in earlier runs that were brief.
    lowest : (sensors,)
        The recent minimum, which serves as the sensor's baseline.
    seen
        The time of the last reading so far.
    """

    finest: Floats
    value: Floats
    since: Floats
    repeats: Floats
    counts: Floats
    lowest: Floats
    seen: Floats

    @classmethod
    def blank(cls, sensors: int) -> Self:
        value, since, lowest = np.full((3, sensors), np.nan)
        counts = np.zeros((sensors, 2))
        finest = np.full(sensors, np.inf)
        return cls(finest, value, since, np.zeros(sensors), counts, lowest, np.array(-np.inf))

    def apply(
        self, sensors: Sequence[Sensor], times: Floats, readings: Floats
    ) -> tuple["Screen", Screened]:
        """Screen one window's (rows, sensors) readings. Also return what to remember after it."""
        after = Screen(**{name: array.copy() for name, array in asdict(self).items()})
        readings = readings.copy()
        resolution = np.zeros(len(sensors))
        troubled: dict[str, list[str]] = {}
        for s, (column, rules, noise) in enumerate(sensors):
            rows = np.flatnonzero(~np.isnan(readings[:, s]))
            if not len(rows):
                troubled.setdefault("no readings", []).append(column)
                continue
            values = readings[rows, s]
            resolution[s], after.finest[s] = find_resolution(values, noise, self.finest[s])
            if rules is None:
                continue
            spikes = find_spikes(times[rows], values, rules)
            stuck = after._follow_runs(s, times[rows], values, rules)
            held = ~_find_news(times[rows], values) & rules.holds_values
            readings[rows[spikes | stuck | held], s] = np.nan
            for kind, marked in (("spikes", spikes), ("frozen", stuck)):
                if marked.any():
                    troubled.setdefault(kind, []).append(column)
        risen = self.lowest + _BASELINE_RISE * (times[-1] - self.seen)
        lowest = np.fmin(risen, np.fmin.reduce(readings))
        diagnostics = [
            Diagnostic(kind, f"{_TROUBLES[kind]} {', '.join(columns)}.", sensors=columns)
            for kind, columns in troubled.items()
        ]
        after = evolve(after, lowest=lowest, seen=np.array(times[-1]))
        return after, Screened(readings, resolution, diagnostics)

    def _follow_runs(self, s: int, times: Floats, values: Floats, rules: ScreeningRules) -> Bools:
        """Take in a sensor's new readings, in place. Mark its latest run if that is frozen."""
        new = times > self.seen
        for time, value in zip(times[new], values[new], strict=True):
            if value != self.value[s]:
                if self.repeats[s] == 1 or time - self.since[s] < rules.frozen_after:
                    self.counts[s] += self.repeats[s] - 1, self.repeats[s]
                self.value[s] = value
                self.since[s] = time
                self.repeats[s] = 0
            self.repeats[s] += 1
        latest = _Runs(self.value[[s]], self.repeats[[s]].astype(int), times[-1] - self.since[[s]])
        lowest = float(np.fmin(self.lowest[s], rules.resting))
        (stuck,) = _are_frozen(latest, _repeat_rate(self.counts[s]), self.finest[s], lowest, rules)
        return np.asarray((times > self.since[s]) & stuck & (self.value[s] > rules.resting))
