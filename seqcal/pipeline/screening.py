"""Set aside what real sensors report that is no measurement: spikes, held and frozen values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from seqcal.core.model import Output
from seqcal.core.priors import Prior
from seqcal.util.arrays import Bools, Floats

_SPIKE = {"co2": 150.0, "temperature": 2.0}  # the least that counts, in ppm and K
_SPIKE_SPACING = 600.0  # between sparser readings, a lone peak can be real
_FROZEN = {"co2": 3600.0, "temperature": 86400.0}
_FROZEN_FINE = 3 * 3600.0  # for a thermometer that resolves a hundredth of a kelvin
_FROZEN_READINGS = 12
_CLIPPED_CO2 = 450.0  # self-calibrating sensors rest at their lowest value all night
_BASELINE_RISE = 2 / 3600  # ppm a second
_REFRESH = 900.0  # a repeated value counts as a new reading this often


class Screen:
    """Follows each sensor from window to window. Unless `active`, it only notes rounding."""

    def __init__(self, sensors: Sequence[Output], active: bool) -> None:
        self.sensors, self.active = sensors, active
        self.finest = np.full(len(sensors), np.inf)  # the smallest step ever seen
        self.value, self.since = np.full((2, len(sensors)), np.nan)  # of the latest unbroken run
        self.repeats = np.zeros(len(sensors))
        self.seen = np.array(-np.inf)
        self.lowest = np.full(len(sensors), np.nan)  # of late, as a baseline

    def apply(self, times: Floats, readings: Floats) -> tuple[Floats, Floats, list[str]]:
        """Return the readings to use, each sensor's resolution, and what to warn of."""
        readings, resolution = readings.copy(), np.zeros(len(self.sensors))
        troubles: dict[str, list[str]] = {}
        for s, sensor in enumerate(self.sensors):
            rows = np.flatnonzero(~np.isnan(readings[:, s]))
            t, values = times[rows], readings[rows, s]
            if not len(rows):
                troubles.setdefault("No readings in this window from", []).append(
                    str(sensor.column)
                )
                continue
            resolution[s] = self._resolution(s, values)
            if not self.active:
                continue
            spikes, frozen = _spikes(t, values, sensor.quantity), self._frozen(s, t, values)
            for label, marked in (
                ("Left out spikes in", spikes),
                ("Left out frozen readings of", frozen),
            ):
                if marked.any():
                    troubles.setdefault(label, []).append(str(sensor.column))
            stale = _stale(t, values) & (sensor.quantity in _FROZEN)
            readings[rows[spikes | frozen | stale], s] = np.nan
        risen = self.lowest + _BASELINE_RISE * (times[-1] - self.seen)
        self.lowest, self.seen = np.fmin(risen, np.fmin.reduce(readings)), np.array(times[-1])
        return (
            readings,
            resolution,
            [f"{label} {', '.join(names)}." for label, names in troubles.items()],
        )

    def _resolution(self, s: int, values: Floats) -> float:
        steps = np.diff(np.sort(values))
        distinct = steps[steps > 1e-9]
        self.finest[s] = distinct.min(initial=self.finest[s])
        if len(distinct) >= 0.75 * len(steps):
            return 0.0
        noise = self.sensors[s].noise
        typical = noise.landmarks[2] if isinstance(noise, Prior) else noise
        # One early jump between two values says little about the rounding, hence the cap.
        return float(min(self.finest[s], (12 if np.isfinite(self.finest[s]) else 3) * typical))

    def _frozen(self, s: int, times: Floats, values: Floats) -> Bools:
        for time, value in zip(times[times > self.seen], values[times > self.seen], strict=True):
            if value != self.value[s]:
                self.value[s], self.since[s], self.repeats[s] = value, time, 0
            self.repeats[s] += 1
        quantity = self.sensors[s].quantity
        limit = _FROZEN.get(quantity, np.inf)
        if quantity == "temperature" and self.finest[s] < 0.02:
            limit = _FROZEN_FINE
        stuck = times[-1] - self.since[s] >= limit and self.repeats[s] >= _FROZEN_READINGS
        resting = quantity == "co2" and self.value[s] <= _CLIPPED_CO2
        return np.asarray((times > self.since[s]) & (stuck and not resting))

    def state(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("finest", "value", "since", "repeats", "seen", "lowest")
        }

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name].copy() for name in self.state()})


def _spikes(times: Floats, values: Floats, quantity: str) -> Bools:
    """Mark one or two readings far from those on both sides. A last one waits for the next."""
    least = _SPIKE.get(quantity, np.inf)
    if len(values) < 5 or np.ptp(values) < least or np.median(np.diff(times)) > _SPIKE_SPACING:
        return np.zeros(len(values), dtype=bool)
    limit = max(least, 6 * np.quantile(np.abs(np.diff(values)), 0.75))
    return np.asarray(np.abs(values - median_filter(values, 5, mode="mirror")) > limit)


def _stale(times: Floats, values: Floats) -> Bools:
    """Mark exact repeats, which loggers write when the sensor has said nothing new."""
    new = np.append(True, np.diff(values) != 0)
    started = times[np.maximum.accumulate(new * np.arange(len(values)))]
    return np.asarray(~(new | np.append(True, np.diff((times - started) // _REFRESH) > 0)))
