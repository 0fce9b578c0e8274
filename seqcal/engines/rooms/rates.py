"""How well each rate of ventilation explains each stretch of a log.

While people and air are steady, the CO2 goes exponentially to a level, at the rate of the air
changes. So each stretch is fitted with a level and an exponential, for every rate on a grid. Most
stretches are not steady, and the network learns how far to trust each. What came through the doors
is taken out first, as each rate would have flushed it.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve_banded

from seqcal.engines.rooms.observations import ROW_HOURS
from seqcal.util.arrays import Floats, Singles, as_singles

RATES = np.geomspace(0.03, 30, 72)  # air changes an hour
LOG_RATES = np.log(RATES).astype(np.float32)
SUMMARIES = 6

_FEWEST = 4  # readings in a stretch
_NOISE_WEIGHT = 2  # readings for which the sensor's usual noise counts
_SOFTENING = 8.0  # a log likelihood falls only logarithmically once it is this far below its peak


class Evidence(NamedTuple):
    """(stretches, rates) log likelihoods with their peak at zero, and (stretches, SUMMARIES)."""

    log_likelihood: Singles
    summaries: Singles


@cache
def _decays(width: int) -> tuple[Singles, Singles]:
    """Return each rate's (width, rates) standardised decay, and the value at which that ends."""
    curves = np.exp(-ROW_HOURS * np.arange(width)[:, None] * RATES)
    mean, sd = curves.mean(axis=0), curves.std(axis=0)
    return ((curves - mean) / sd).astype(np.float32), (-mean / sd).astype(np.float32)


def _softened(log_likelihood: Singles) -> Singles:
    below = log_likelihood.max(axis=1, keepdims=True) - log_likelihood
    return np.asarray(-_SOFTENING * np.log1p(below / _SOFTENING))


def _location_and_spread(log_likelihood: Singles) -> tuple[Singles, Singles]:
    """Return the mean of the log rate, and the scaled logarithm of its variance."""
    weights = np.exp(log_likelihood)
    total, first, second = (weights @ LOG_RATES[:, None] ** np.arange(3, dtype=np.float32)).T
    mean = first / total
    return mean, np.log(np.maximum(second / total - mean**2, 0) + 0.005) / 3


def without_gain(excess: Floats, gain: Floats) -> Floats:
    """Return (rows, rates): the CO2 that there would have been without a gain in ppm an hour."""
    kept = np.exp(-ROW_HOURS * RATES)
    added = np.outer((1 - kept) / RATES, np.append(0, gain[:-1]))
    # The recursions of all rates are one bidiagonal system, in which they lie end to end.
    bands = np.ones((2, *added.shape))
    bands[1], bands[1, :, -1] = -kept[:, None], 0
    left = solve_banded((1, 0), bands.reshape(2, -1), added.ravel(), check_finite=False)
    return np.asarray(excess[:, None] - left.reshape(added.shape).T)


def _windows(series: Floats, width: int, stride: int) -> Floats:
    """Return (stretches, ..., width): the rows around every `stride` rows, and zero beyond."""
    before = (width - stride + 1) // 2
    padded = np.zeros((len(series) + width - stride, *series.shape[1:]))
    padded[before : before + len(series)] = series
    return sliding_window_view(padded, width, axis=0)[::stride]


def steady_stretches(excess: Floats, noise: float, width: int, stride: int) -> Evidence:
    """Fit the `width` rows around every `stride` rows.

    `excess` is (rows, 1), or (rows, rates) if it differs by rate. It is NaN where nothing was read.
    """
    is_read = np.isfinite(excess[:, :1])
    read = _windows(is_read[:, 0], width, stride)
    usable = np.flatnonzero(read.sum(axis=1) >= _FEWEST)
    found = Evidence(*(np.zeros((len(read), n), np.float32) for n in (len(RATES), SUMMARIES)))
    read = read[usable].astype(np.float32)
    count = read.sum(axis=1, keepdims=True)

    # Least squares, for all stretches and all rates at once.
    decays, ends = _decays(width)
    mean_decay = read @ decays / count
    decay_squares = np.maximum(read @ decays**2 - count * mean_decay**2, 1e-3)
    values = _windows(np.where(is_read, excess, 0), width, stride)
    mean = np.einsum("srw->sr", values)[usable] / count
    variation = as_singles(np.einsum("srw,srw->sr", values, values)[usable] - count * mean**2)
    is_shared = excess.shape[1] == 1
    products = values[:, 0] @ decays if is_shared else np.einsum("srw,wr->sr", values, decays)
    products = as_singles(products[usable] - mean * (read @ decays.astype(float)))
    amplitude = products / decay_squares
    squares = np.maximum(variation - amplitude * products, 0)
    freedom = count - 2 + _NOISE_WEIGHT
    log_variance = np.log((squares + np.float32(_NOISE_WEIGHT * noise**2)) / freedom)
    log_likelihood = _softened(-freedom / 2 * log_variance)

    best = np.arange(len(usable)), log_likelihood.argmax(axis=1)
    scatter = np.exp(log_variance[best] / 2)
    level = (mean + amplitude * (ends - mean_decay))[best]
    summaries = [
        *_location_and_spread(log_likelihood),
        np.log(scatter / noise),
        np.arcsinh(products[best] / np.sqrt(decay_squares[best]) / scatter / 3) / 2,
        np.arcsinh(level / 60) / 3,
        np.ones(len(usable)),
    ]
    found.log_likelihood[usable] = log_likelihood
    found.summaries[usable] = np.transpose(summaries)
    return found


def rescaled(evidence: Evidence, log_ratio: Floats) -> Evidence:
    """Turn evidence of each stretch's own rate into that of a rate which is so much lower."""
    steps = np.round(log_ratio / (LOG_RATES[1] - LOG_RATES[0])).astype(np.int64)
    moved = np.flatnonzero(steps)
    places = np.clip(np.arange(len(RATES)) + steps[moved, None], 0, len(RATES) - 1)
    log_likelihood = evidence.log_likelihood.copy()
    log_likelihood[moved] = np.take_along_axis(log_likelihood[moved], places, axis=1)
    location = (evidence.summaries[:, 0] - log_ratio) * evidence.summaries[:, -1]
    return Evidence(log_likelihood, location[:, None].astype(np.float32))
