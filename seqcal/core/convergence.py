"""Whether draws can be trusted: rank-normalised R-hat, bulk ESS and Pareto k.

The definitions are those of Vehtari et al. (2021, 2024). They run several times in every window,
on all parameters at once, so they are written here and tested against ArviZ.
"""

from functools import lru_cache
from typing import Self

import numpy as np
from attrs import frozen
from scipy import fft
from scipy.special import ndtri, softmax

from seqcal.util.arrays import Floats

_MANY_PARAMETERS = 500


@frozen
class Criterion:
    """The largest R-hat and the smallest ESS that count as converged."""

    r_hat: float = 1.01
    ess: float = 400.0

    @classmethod
    def for_size(cls, size: int) -> Self:
        """Among thousands of R-hats some pass 1.01 by chance, so large problems get 1.05."""
        return cls() if size <= _MANY_PARAMETERS else cls(1.05, 100.0)

    def met(self, ess: Floats, r_hat: Floats) -> bool:
        """Judge all parameters. NaN, from a chain that never moved, fails."""
        return bool((ess >= self.ess).all() and (r_hat <= self.r_hat).all())


@lru_cache(maxsize=8)
def _scores(count: int) -> Floats:
    """Normal scores of the ranks 1, 1.5, 2, ..., count."""
    return np.asarray(ndtri((np.arange(2 * count - 1) / 2 + 0.625) / (count + 0.25)))


def _normalise(series: Floats) -> tuple[Floats, Floats]:
    """Return the normal scores of each row's ranks, ties averaged, and each row's median."""
    rows, count = series.shape
    cells = (series.argsort(axis=1) + count * np.arange(rows)[:, None]).ravel()
    ordered = series.ravel()[cells].reshape(rows, count)
    place, tied = np.arange(count), ordered[:, 1:] == ordered[:, :-1]
    scores = np.tile(_scores(count)[::2], (rows, 1))
    if (some := tied.sum(axis=1) > 1).any():  # folding always ties the two middle values
        first = np.maximum.accumulate(np.pad(~tied[some], ((0, 0), (1, 0))) * place, axis=1)
        ends = np.where(np.pad(tied[some], ((0, 0), (0, 1))), count, place)
        scores[some] = _scores(count)[first + np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]]
    out = np.empty(series.size)
    out[cells] = scores.ravel()
    return out.reshape(rows, count), (ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2


def _variances(z: Floats) -> tuple[Floats, Floats]:
    length = z.shape[2]
    within = z.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (length - 1) / length + z.mean(axis=2).var(axis=1, ddof=1)


def _ess(z: Floats, within: Floats, pooled: Floats) -> Floats:
    _, chains, length = z.shape
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(z - z.mean(axis=2, keepdims=True), size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    rho = 1 - (within[:, None] - fft.irfft(power, size)[:, :length] / length) / pooled[:, None]
    rho[:, 0] = 1
    # Geyer's initial monotone sequence, on sums of two lags.
    pairs = (length - 1) // 2
    even = rho[:, : 2 * pairs : 2]
    sums = even + rho[:, 1 : 2 * pairs : 2]
    kept = np.logical_and.accumulate(sums > 0, axis=1)
    kept[:, -1] = False
    last = np.maximum(even[np.arange(len(rho)), kept.sum(axis=1)], 0)
    time = 2 * (np.minimum.accumulate(sums, axis=1) * kept).sum(axis=1) - 1 + last
    return np.asarray(chains * length / np.maximum(time, 1 / np.log10(chains * length)))


def ess_and_r_hat(draws: Floats) -> tuple[Floats, Floats]:
    """Diagnose (chains, draws, size) draws. Both are NaN for a parameter that never moved."""
    chains, length, size = draws.shape
    half = length // 2
    ess, r_hat = np.full(size, np.nan), np.full(size, np.nan)
    if half < 4:
        return ess, r_hat
    batch = max(1, 2**16 // (chains * length))  # what fits the processor's cache
    for part in (slice(first, first + batch) for first in range(0, size, batch)):
        split = np.concatenate([draws[:, :half, part], draws[:, -half:, part]])
        series = np.ascontiguousarray(split.reshape(-1, split.shape[2]).T)
        shape = (len(series), 2 * chains, half)
        with np.errstate(all="ignore"):
            bulk, median = _normalise(series)
            tails, _ = _normalise(np.abs(series - median[:, None]))
            within, pooled = _variances(bulk.reshape(shape))
            tail_within, tail_pooled = _variances(tails.reshape(shape))
            moved = np.where(np.ptp(series, axis=1) > 0, 1.0, np.nan)
            ess[part] = moved * _ess(bulk.reshape(shape), within, pooled)
            r_hat[part] = moved * np.sqrt(np.fmax(pooled / within, tail_pooled / tail_within))
    return ess, r_hat


def pareto_k(log_weights: Floats) -> float:
    """Estimate the shape of the importance weights' tail. Above 0.7 the proposal is a poor fit."""
    count = int(np.ceil(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights)))))
    top = np.sort(log_weights)[-count - 1 :]
    if not np.isfinite(top).all() or count < 5:
        return np.inf
    if top[-1] - top[0] < 1e-2:  # equal weights: the fit is exact, and their tail is rounding
        return 0.0
    excess = np.exp(top[1:] - top[-1]) - np.exp(top[0] - top[-1])
    if not (quartile := excess[int(count / 4 + 0.5) - 1]) > 0:
        return np.inf
    # Zhang and Stephens' posterior mean over a grid, then shrunk towards 0.5.
    points = 30 + int(np.sqrt(count))
    grid = (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile) + 1 / excess[-1]
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    best = softmax(count * (np.log(-grid / shapes) - shapes - 1)) @ grid
    return float((count * np.log1p(-best * excess).mean() + 5) / (count + 10))
