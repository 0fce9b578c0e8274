"""A thermometer in a room whose heat balance is not described: a random walk, read with noise.

Without an outdoor temperature, a heat source or a capacitance, its readings say nothing of the
building. This is the local level model (Durbin and Koopman, 2012, chapter 2).
"""

import math
from typing import NamedTuple

import numpy as np

from seqcal.building.defaults import SCREENING
from seqcal.core.model import Output
from seqcal.core.priors import Prior
from seqcal.core.screening import find_spikes
from seqcal.results.summaries import normal_bands, unknown_bands
from seqcal.util.arrays import Columns, Floats
from seqcal.util.times import HOUR

_PRIOR_READINGS = 4  # that the usual noises count for
_USUAL_PROCESS_NOISE = 0.5  # K in the root of an hour
_COARSEST = 1.0  # K, to which a sensor rounds
_MOST_ROWS = 2000


class LocalLevel(NamedTuple):
    """A reading's noise, the walk's in the root of an hour, and the readings behind them."""

    noise: float
    process_noise: float
    readings: int


def _shrunk(squares: Floats, usual: float) -> float:
    return math.sqrt(
        (squares.sum() + _PRIOR_READINGS * usual**2) / (len(squares) + _PRIOR_READINGS)
    )


def estimate_local_level(sensor: Output, times: Floats, values: Floats) -> LocalLevel:
    """Match the moments of second differences, and of the changes over an hour."""
    read = np.flatnonzero(~np.isnan(values))[-_MOST_ROWS:]
    times, values = times[read], values[read]
    noise = sensor.typical_noise
    if isinstance(sensor.noise, Prior):
        noise = max(_shrunk(np.diff(values, 2) ** 2 / 6, noise), sensor.floor)
    steps = np.diff(np.unique(values))
    rounding = min(steps.min(initial=np.inf), _COARSEST) if len(times) > 1 else 0.0
    noise = max(noise, rounding / math.sqrt(12)) if len(steps) < len(values) / 2 else noise
    later = np.searchsorted(times, times + HOUR)
    first = np.flatnonzero(later < len(times))
    later = later[first]
    squares = (values[later] - values[first]) ** 2 * HOUR / (times[later] - times[first])
    # Changes that overlap are worth only as many as there are hours.
    hours = min(len(squares), int(np.ptp(times) / HOUR)) if len(squares) else 0
    process_noise = _shrunk(np.full(hours, squares.mean() if hours else 0.0), _USUAL_PROCESS_NOISE)
    return LocalLevel(noise, process_noise, len(times))


def filter_local_level(
    sensor: Output, walk: LocalLevel, times: Floats, values: Floats, ahead: Floats
) -> tuple[Columns, Columns]:
    """Filter a window's readings. Return the bands at its times, and at those `ahead`."""
    read = np.flatnonzero(~np.isnan(values))
    if not len(read):
        return unknown_bands(len(times)), unknown_bands(len(ahead))
    values = values.copy()
    spikes = find_spikes(times[read], values[read], SCREENING[sensor.quantity])
    values[read[spikes & (spikes.sum() < len(read))]] = np.nan
    growth = walk.process_noise**2 / HOUR
    mean = float(np.nanmedian(values))
    variance = float(np.nanvar(values)) + walk.process_noise**2
    moments = []
    for step, value in zip(np.diff(times, prepend=times[0]).tolist(), values.tolist(), strict=True):
        variance += growth * step
        if not math.isnan(value):
            gain = variance / (variance + walk.noise**2)
            mean += gain * (value - mean)
            variance *= 1 - gain
        moments.append((mean, variance))
    means, variances = np.transpose(moments)
    later = variance + growth * (ahead - times[-1])
    forecast = normal_bands(np.full(len(ahead), mean), later, walk.noise)
    return normal_bands(means, variances, walk.noise), forecast
