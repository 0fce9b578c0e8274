"""Shrink forecasts towards "no change" in so far as the model's earlier ones did no better."""

from typing import Any

import numpy as np

from seqcal.core.likelihoods import Fit
from seqcal.util.arrays import Floats
from seqcal.util.times import DAY

_ROUGH = 3.0  # an hour's process noise over the sensor's noise, from which forecasts are damped
_HALF_LIFE = 7 * DAY  # of the record
_TRUST = 0.1  # hours of process noise that speak for the model before it has a record


class Damping:
    """Regresses the changes that each sensor showed on those that were forecast for it.

    Where process noise shows the model to be rough, forecast changes are scaled by that slope.
    """

    def __init__(self, sensors: int) -> None:
        self._sums = np.zeros((2, sensors))  # forecast times actual, and forecast squared
        # The last forecast: its times, its changes, and the readings that it started from.
        self._times = np.zeros(0)
        self._changes = np.zeros((0, sensors))
        self._levels = np.zeros(sensors)

    def _score_last_forecast(self, fit: Fit, now: float) -> None:
        rows = (fit.times > self._times[0]) & (fit.times <= self._times[-1])
        actual = fit.observed[rows] - self._levels
        said = [np.interp(fit.times[rows], self._times, change) for change in self._changes.T]
        forecast = np.where(np.isnan(actual), 0.0, np.transpose(said))
        self._sums = self._sums * 0.5 ** ((now - self._times[0]) / _HALF_LIFE)
        self._sums += [np.nansum(forecast * actual, axis=0), (forecast**2).sum(axis=0)]

    def apply(self, fit: Fit, times: Floats, now: Floats, mean: Floats) -> Floats:
        """Score the last forecast on this window; then damp a (steps, sensors) one from `now`."""
        if len(self._times):
            self._score_last_forecast(fit, times[0])
        self._times = times
        self._changes = np.vstack([0 * now, mean - now])
        self._levels = fit.observed[-1]
        prior = _TRUST * fit.process_noise**2 + 1e-300
        slope = np.clip((self._sums[0] + prior) / (self._sums[1] + prior), 0, 1)
        return np.where(fit.process_noise > _ROUGH * fit.noise, now + slope * (mean - now), mean)

    def state(self) -> dict[str, Any]:
        return dict(vars(self))

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
