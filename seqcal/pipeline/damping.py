"""Hold a rough model's forecasts to its record."""

from typing import Any

import numpy as np

from seqcal.core.likelihoods import Fit
from seqcal.util.arrays import Floats

_ROUGH = 3.0  # process noise of an hour, over the sensor's noise
_HALF_LIFE = 7 * 86400.0
_TRUST = 0.1  # hours of process noise that speak for the model before it has a record


class Damping:
    """Learns what share of the changes that were forecast for each sensor came about.

    Where process noise shows the model to be rough, forecast changes are scaled by that share, so
    that the forecast falls back on persistence in so far as the model has done no better.
    """

    def __init__(self, sensors: int) -> None:
        self._sums = np.zeros((2, sensors))  # forecast times actual, and forecast squared
        self._times, self._changes = np.zeros(0), np.zeros((0, sensors))
        self._levels = np.zeros(sensors)

    def apply(self, fit: Fit, times: Floats, now: Floats, mean: Floats) -> Floats:
        """Score the last forecast on this window; then damp a (steps, sensors) one from `now`."""
        if len(self._times):
            rows = (fit.times > self._times[0]) & (fit.times <= self._times[-1])
            said = [np.interp(fit.times[rows], self._times, change) for change in self._changes.T]
            actual = fit.observed[rows] - self._levels
            forecast = np.transpose(said) * ~np.isnan(actual)
            self._sums = self._sums * 0.5 ** ((times[0] - self._times[0]) / _HALF_LIFE)
            self._sums += [np.nansum(forecast * actual, axis=0), (forecast**2).sum(axis=0)]
        self._times, self._changes = times, np.vstack([0 * now, mean - now])
        self._levels = fit.observed[-1]
        prior = _TRUST * fit.process_noise**2 + 1e-300
        share = np.clip((self._sums[0] + prior) / (self._sums[1] + prior), 0, 1)
        return np.where(fit.process_noise > _ROUGH * fit.noise, now + share * (mean - now), mean)

    def state(self) -> dict[str, Any]:
        return dict(vars(self))

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
