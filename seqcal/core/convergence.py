"""Whether draws can be trusted: rank-normalised R-hat, bulk and tail ESS, and Pareto k.

The definitions are those of Vehtari et al. (2021, doi:10.1214/20-BA1221, and 2024,
arXiv:1507.02646). They run several times in every window, on all parameters at once, so they are
written here and tested against ArviZ.
"""

from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from attrs import frozen
from scipy import fft
from scipy.special import ndtri, softmax

from seqcal.util.arrays import Floats
from seqcal.util.threads import thread_map

TOLERATED_DIVERGENCES = 0.01
"""The share of divergent trajectories up to which a 95% interval is little affected."""

_MANY_PARAMETERS = 500
_TAILS = (0.05, 0.95)  # the quantiles whose precision tail ESS measures
_SHORTEST_HALF = 4  # draws in half a chain
_CACHED_NUMBERS = 2**16  # what fits the processor's cache


class Diagnostics(NamedTuple):
    """One entry a parameter. All are NaN for a parameter that never moved."""

    bulk_ess: Floats
    tail_ess: Floats
    r_hat: Floats

    @property
    def least_ess(self) -> float:
        """The smallest ESS of either kind."""
        return float(np.minimum(self.bulk_ess, self.tail_ess).min())


@frozen
class Criterion:
    """The largest R-hat, and the smallest bulk and tail ESS, that count as converged."""

    r_hat: float = 1.01
    ess: float = 400.0

    @classmethod
    def for_size(cls, size: int) -> Self:
        """Among thousands of R-hats some pass 1.01 by chance, so large problems get 1.05."""
        return cls() if size <= _MANY_PARAMETERS else cls(1.05, 100.0)

    def met(self, found: Diagnostics) -> bool:
        """Judge all parameters. NaN, from a chain that never moved, fails."""
        return bool(found.least_ess >= self.ess and (found.r_hat <= self.r_hat).all())


@lru_cache(maxsize=8)
def _normal_scores(count: int) -> Floats:
    """Blom's normal scores of the ranks 1, 1.5, 2, ..., count."""
    return np.asarray(ndtri((np.arange(2 * count - 1) / 2 + 0.625) / (count + 0.25)))


def _rank_normalise(series: Floats) -> tuple[Floats, Floats]:
    """Return the normal scores of each row's ranks, ties averaged, and each row sorted."""
    rows, count = series.shape
    cells = (series.argsort(axis=1) + count * np.arange(rows)[:, None]).ravel()
    ordered = series.ravel()[cells].reshape(rows, count)
    scores = np.tile(_normal_scores(count)[::2], (rows, 1))
    tied = ordered[:, 1:] == ordered[:, :-1]
    if (with_ties := tied.sum(axis=1) > 1).any():  # folding always ties the two middle values
        tied = tied[with_ties]
        place = np.arange(count)
        first = np.maximum.accumulate(np.pad(~tied, ((0, 0), (1, 0))) * place, axis=1)
        ends = np.where(np.pad(tied, ((0, 0), (0, 1))), count, place)
        last = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
        scores[with_ties] = _normal_scores(count)[first + last]
    out = np.empty(series.size)
    out[cells] = scores.ravel()
    return out.reshape(rows, count), ordered


def _variances(chains: Floats) -> tuple[Floats, Floats]:
    """Return the within-chain and the pooled variance of (parameters, chains, draws) values."""
    length = chains.shape[2]
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    between = chains.mean(axis=2).var(axis=1, ddof=1)
    return within, within * (length - 1) / length + between


def _ess(chains: Floats, within: Floats, pooled: Floats) -> Floats:
    """Estimate the ESS from the autocorrelations, by Geyer's (1992) initial monotone sequence."""
    _, count, length = chains.shape
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - chains.mean(axis=2, keepdims=True), size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    rho = 1 - (within[:, None] - fft.irfft(power, size)[:, :length] / length) / pooled[:, None]
    rho[:, 0] = 1
    pairs = (length - 1) // 2
    even = rho[:, : 2 * pairs : 2]
    sums = even + rho[:, 1 : 2 * pairs : 2]
    kept = np.logical_and.accumulate(sums > 0, axis=1)
    kept[:, -1] = False
    last = np.maximum(even[np.arange(len(rho)), kept.sum(axis=1)], 0)
    time = 2 * (np.minimum.accumulate(sums, axis=1) * kept).sum(axis=1) - 1 + last
    return np.asarray(count * length / np.maximum(time, 1 / np.log10(count * length)))


def _tail_ess(chains: Floats, quantiles: Floats) -> Floats:
    """Return the smaller ESS of the indicators of lying below the two tail quantiles."""
    total = chains[0].size
    least = np.full(len(chains), np.inf)
    for quantile in quantiles:
        below = (chains <= quantile[:, None, None]).astype(float)
        within, pooled = _variances(below)
        # A quantile that is also the largest value, as at a point mass, is known exactly.
        least = np.minimum(least, np.where(pooled > 0, _ess(below, within, pooled), total))
    return least


def _diagnose_split(chains: Floats, tail_quantiles: Floats) -> Floats:
    """Return the rows of `Diagnostics` for (parameters, half chains, draws) values."""
    series = chains.reshape(len(chains), -1)
    count = series.shape[1]
    scores, ordered = _rank_normalise(series)
    median = (ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2
    folded, _ = _rank_normalise(np.abs(series - median[:, None]))
    scores = scores.reshape(chains.shape)
    within, pooled = _variances(scores)
    folded_within, folded_pooled = _variances(folded.reshape(chains.shape))
    r_hat = np.sqrt(np.fmax(pooled / within, folded_pooled / folded_within))
    found = [_ess(scores, within, pooled), _tail_ess(chains, tail_quantiles), r_hat]
    return np.where(np.ptp(series, axis=1) > 0, found, np.nan)


def _diagnose_some(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    with np.errstate(all="ignore"):
        tails = np.quantile(draws, _TAILS, axis=(0, 1))
        return _diagnose_split(np.ascontiguousarray(split.transpose(2, 0, 1)), tails)


def diagnose(draws: Floats) -> Diagnostics:
    """Diagnose (chains, draws, size) draws."""
    _, length, size = draws.shape
    if length // 2 < _SHORTEST_HALF or not size:
        return Diagnostics(*np.full((3, size), np.nan))
    batches = np.array_split(draws, min(size, 1 + draws.size // _CACHED_NUMBERS), axis=2)
    return Diagnostics(*np.hstack(thread_map(_diagnose_some, batches)))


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
