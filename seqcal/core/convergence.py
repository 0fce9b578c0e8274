"""Whether draws can be trusted: rank-normalised R-hat, bulk and tail ESS, and Pareto k.

The definitions are those of Vehtari et al. (2021, doi:10.1214/20-BA1221, and 2024,
arXiv:1507.02646). They run several times in every window, on all parameters at once, so they are
written here and tested against ArviZ.
"""

from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from attrs import frozen
from scipy.special import ndtri, softmax

from seqcal.kernels.diagnostics import HalfChains, diagnose_rows
from seqcal.kernels.record import scratch
from seqcal.kernels.vector import LANES, padded
from seqcal.util.arrays import Floats
from seqcal.util.threads import thread_map

TOLERATED_DIVERGENCES = 0.01
"""The share of divergent trajectories up to which a 95% interval is little affected."""

_MANY_PARAMETERS = 500
_SHORTEST_HALF = 4  # draws in half a chain
_CACHED_NUMBERS = 2**16  # what fits the processor's cache


class ChainStatistics(NamedTuple):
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

    def met(self, found: ChainStatistics) -> bool:
        """Judge all parameters. NaN, from a chain that never moved, fails."""
        return bool(found.least_ess >= self.ess and (found.r_hat <= self.r_hat).all())


@lru_cache(maxsize=8)
def _normal_scores(count: int) -> Floats:
    """Blom's normal scores of the ranks 1, 1.5, 2, ..., count."""
    return np.asarray(ndtri((np.arange(2 * count - 1) / 2 + 0.625) / (count + 0.25)))


def _half_chains(chains: int, length: int) -> HalfChains:
    half = length // 2
    count = 2 * chains * half
    stride = padded(half) + LANES
    cells = stride * np.arange(2 * chains).reshape(chains, 2, 1) + np.arange(half)
    cell_of_draw = np.full((chains, length), -1)
    cell_of_draw[:, :half] = cells[:, 0]
    cell_of_draw[:, -half:] = cells[:, 1]
    return HalfChains(
        halves=2 * chains,
        length=half,
        stride=stride,
        cell_of_draw=cell_of_draw,
        normal_scores=_normal_scores(count),
        series=scratch(2 * chains, stride),
        ordered=scratch(count),
        cells=np.zeros(count, np.int64),
        folded=scratch(count),
        folded_cells=np.zeros(count, np.int64),
    )


def _diagnose_some(draws: Floats) -> Floats:
    chains, length, size = draws.shape
    values = np.array(draws.reshape(-1, size).T, dtype=np.float64, order="C")
    found = np.full((size, 3), np.nan)
    diagnose_rows(_half_chains(chains, length), values, values.argsort(axis=1), found)
    return found.T


def diagnose(draws: Floats) -> ChainStatistics:
    """Diagnose (chains, draws, size) draws."""
    _, length, size = draws.shape
    if length // 2 < _SHORTEST_HALF or not size:
        return ChainStatistics(*np.full((3, size), np.nan))
    batches = np.array_split(draws, min(size, 1 + draws.size // _CACHED_NUMBERS), axis=2)
    return ChainStatistics(*np.hstack(thread_map(_diagnose_some, batches)))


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
