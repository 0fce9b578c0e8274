"""Set aside what real sensors report that is no measurement: spikes, held and frozen values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from seqcal.core.column_rules import ScreeningRules
from seqcal.core.model import ForwardModel, Output
from seqcal.util.arrays import Bools, Floats

_SPIKE_WIDTH = 5  # readings in the running median, which removes one or two
_SPIKE_IN_STEPS = 6  # upper quartiles of the change from one reading to the next
_SPIKE_SPACING = 600.0  # seconds; between sparser readings, a lone peak can be real
_FROZEN_READINGS = 12
_REFRESH = 900.0  # seconds after which a repeated value counts as a new reading
_BASELINE_RISE = 2 / 3600  # a second, so that an old minimum is forgotten
_DISTINCT = 1e-9  # the least difference that is not the rounding of a float
_UNROUNDED = 0.75  # share of distinct values from which no rounding shows
# One early jump between two values says little about the rounding, so that is capped, in noises.
_COARSEST = 12
_COARSEST_IF_CONSTANT = 3

_STORED = ("finest", "value", "since", "repeats", "seen", "lowest")


class Screened(NamedTuple):
    """The readings to use, the step to which each sensor rounds, and what to warn of."""

    readings: Floats
    resolution: Floats
    warnings: list[str]


def find_spikes(times: Floats, values: Floats, least: float) -> Bools:
    """Mark one or two readings far from those on both sides. A last one waits for the next."""
    too_few = len(values) < _SPIKE_WIDTH
    if too_few or np.ptp(values) < least or np.median(np.diff(times)) > _SPIKE_SPACING:
        return np.zeros(len(values), dtype=bool)
    limit = max(least, _SPIKE_IN_STEPS * np.quantile(np.abs(np.diff(values)), 0.75))
    # Not SciPy's `median_filter`, which writes past its output in 1.15.0 to 1.15.2.
    mirrored = np.pad(values, _SPIKE_WIDTH // 2, mode="reflect")
    median = np.median(sliding_window_view(mirrored, _SPIKE_WIDTH), axis=1)
    return np.asarray(np.abs(values - median) > limit)


def _find_held(times: Floats, values: Floats) -> Bools:
    """Mark exact repeats, which loggers write when the sensor has said nothing new."""
    new = np.append(True, np.diff(values) != 0)
    started = times[np.maximum.accumulate(np.where(new, np.arange(len(values)), 0))]
    refreshed = np.append(True, np.diff((times - started) // _REFRESH) > 0)
    return np.asarray(~(new | refreshed))


class Screen:
    """Follows each sensor from window to window. Unless `active`, it only notes rounding.

    Attributes
    ----------
    finest : (sensors,)
        The smallest step ever seen.
    value, since, repeats : (sensors,)
        The latest unbroken run of one value: that value, its first time and its length.
    seen
        The time of the last reading so far.
    lowest : (sensors,)
        The recent minimum, which serves as the sensor's baseline.
    """

    def __init__(self, model: ForwardModel, sensors: Sequence[Output], active: bool) -> None:
        self._sensors = sensors
        self._rules: list[ScreeningRules] = [model.screening_rules(sensor) for sensor in sensors]
        self._active = active
        self.finest = np.full(len(sensors), np.inf)
        self.value = np.full(len(sensors), np.nan)
        self.since = np.full(len(sensors), np.nan)
        self.repeats = np.zeros(len(sensors))
        self.seen = np.array(-np.inf)
        self.lowest = np.full(len(sensors), np.nan)

    def apply(self, times: Floats, readings: Floats) -> Screened:
        """Screen one window's (rows, sensors) readings."""
        readings = readings.copy()
        resolution = np.zeros(len(self._sensors))
        troubles: dict[str, list[str]] = {}
        for s, (sensor, rules) in enumerate(zip(self._sensors, self._rules, strict=True)):
            name = str(sensor.column)
            rows = np.flatnonzero(~np.isnan(readings[:, s]))
            if not len(rows):
                troubles.setdefault("No readings in this window from", []).append(name)
                continue
            values = readings[rows, s]
            resolution[s] = self._resolution(s, values)
            if not self._active:
                continue
            if (spikes := find_spikes(times[rows], values, rules.spike)).any():
                troubles.setdefault("Left out spikes in", []).append(name)
            if (frozen := self._find_frozen(s, times[rows], values)).any():
                troubles.setdefault("Left out frozen readings of", []).append(name)
            held = _find_held(times[rows], values) & rules.holds_values
            readings[rows[spikes | frozen | held], s] = np.nan
        risen = self.lowest + _BASELINE_RISE * (times[-1] - self.seen)
        self.lowest = np.fmin(risen, np.fmin.reduce(readings))
        self.seen = np.array(times[-1])
        warnings = [f"{label} {', '.join(names)}." for label, names in troubles.items()]
        return Screened(readings, resolution, warnings)

    def _resolution(self, s: int, values: Floats) -> float:
        steps = np.diff(np.sort(values))
        distinct = steps[steps > _DISTINCT]
        self.finest[s] = distinct.min(initial=self.finest[s])
        if len(distinct) >= _UNROUNDED * len(steps):
            return 0.0
        coarsest = _COARSEST if np.isfinite(self.finest[s]) else _COARSEST_IF_CONSTANT
        return float(min(self.finest[s], coarsest * self._sensors[s].typical_noise))

    def _find_frozen(self, s: int, times: Floats, values: Floats) -> Bools:
        new = times > self.seen
        for time, value in zip(times[new], values[new], strict=True):
            if value != self.value[s]:
                self.value[s] = value
                self.since[s] = time
                self.repeats[s] = 0
            self.repeats[s] += 1
        rules = self._rules[s]
        fine = self.finest[s] < rules.fine_step
        limit = rules.frozen_after_if_fine if fine else rules.frozen_after
        stuck = times[-1] - self.since[s] >= limit and self.repeats[s] >= _FROZEN_READINGS
        return np.asarray((times > self.since[s]) & (stuck and self.value[s] > rules.resting))

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _STORED}

    def restore(self, state: dict[str, Any]) -> None:
        for name in _STORED:
            setattr(self, name, state[name].copy())
