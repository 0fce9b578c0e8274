"""Metropolis leaps between the arms of a posterior, one arm for each pattern of flow directions.

Air that enters a room from one side or from the other can explain the same readings, with a gap
between the two that trajectories and hops seldom cross. Once draws have visited several arms, a
leap carries a point to the same place in another, by the affine map between their Gaussian fits.
"""

import numpy as np
from scipy import linalg

from seqcal.inference.shear import Base
from seqcal.inference.whitening import Whitening, fisher_root
from seqcal.kernels.record import scratch
from seqcal.util.arrays import Floats

from .nuts_leaps_kernel import Leaps

_MOST_ARMS = 16
_MOST_KINKS = 62  # whose signs fit one integer
_FEWEST_DRAWS = 6  # of an arm
_PRIOR_DRAWS = 40  # that the whitening counts for in an arm's fit
_LEAST_STRETCH = 0.3  # of a logarithm; what is smaller is mostly noise, which spoils a leap

_ARRAYS = ("kink", "pattern", "chance", "log_weight", "centre", "root", "inverse_root", "memory")
NO_LEAPS = Leaps(arms=0, kinks=0, **dict.fromkeys(_ARRAYS, np.zeros(0)))


def _axes(points: Floats, gradients: Floats) -> tuple[Floats, Floats]:
    """Fit an arm's principal axes, and its standard deviation along each."""
    axes, sd, _ = linalg.svd(fisher_root(points, gradients, _PRIOR_DRAWS))
    return axes, np.where(np.abs(np.log(sd)) > _LEAST_STRETCH, sd, 1.0)


def fit_leaps(whitening: Whitening, theta: Floats, points: Floats, crossed: list[Base]) -> Leaps:
    """Fit leaps to draws and their whitened points. If there are any, each costs a gradient."""
    size, width = whitening.problem.size, whitening.width
    flows = crossed[:_MOST_KINKS]
    kink = scratch(len(flows), width + 1)
    for row, flow in zip(kink, flows, strict=True):
        row[list(flow.parameters)] = flow.weights
        row[-1] = flow.offset
    drawn = (theta @ kink[:, :size].T + kink[:, -1] > 0) @ 2 ** np.arange(len(flows))
    patterns, counts = np.unique(drawn, return_counts=True)
    chosen = [i for i in np.argsort(-counts)[:_MOST_ARMS] if counts[i] >= _FEWEST_DRAWS]
    if len(chosen) < 2:
        return NO_LEAPS

    gradients = whitening.evaluate(points)[1]
    centre = scratch(len(chosen), width)
    root, inverse_root = scratch(2, len(chosen), width, width)
    # Small arms get more than their share of the attempts, since they are the hard ones to find.
    chance = np.sqrt(counts[chosen]) / np.sqrt(counts[chosen]).sum()
    log_weight = -np.log(chance)
    for arm, pattern in enumerate(patterns[chosen]):
        inside = drawn == pattern
        axes, sd = _axes(points[inside, :size], gradients[inside, :size])
        centre[arm] = points[inside].mean(axis=0)
        root[arm, :size, :size] = axes * sd @ axes.T
        inverse_root[arm, :size, :size] = axes / sd @ axes.T
        log_weight[arm] += np.log(sd).sum()
    return NO_LEAPS.replace(
        arms=len(chosen),
        kinks=len(flows),
        kink=kink,
        pattern=patterns[chosen],
        chance=chance.cumsum(),
        log_weight=log_weight,
        centre=centre,
        root=root,
        inverse_root=inverse_root,
    )
