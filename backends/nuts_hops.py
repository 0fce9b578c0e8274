"""Metropolis hops along the ridges on which airflows trade off against everything else.

Where a flow changes direction its ridge turns a corner, often through a narrow neck that a
trajectory seldom finds. A hop moves the flows a long way at once, and moves every other parameter
by its regression on the flows and their magnitudes. Any fixed regression keeps volume, so the hop
is exact however well it fits.
"""

import numpy as np
from attrs import evolve
from scipy import linalg

from seqcal.inference.whitening import Whitening, dense_root
from seqcal.kernels.record import scratch
from seqcal.util.arrays import Floats

from .nuts_hops_kernel import Hops

_RIDGE_SHRINKAGE = 0.6  # factor on a trajectory's steps along the ridges
_FEWEST_EACH_WAY = 5  # draws of each sign, to tell a flow's effect from its magnitude's

_ARRAYS = ("flow", "direction", "response", "inverse_root", "proposal")
NO_HOPS = Hops(count=0, flows=0, directions=0, **dict.fromkeys(_ARRAYS, np.zeros(0)))


def shrink_along_ridges(whitening: Whitening) -> Whitening:
    """Shorten the steps along the flows' ridges, so that trajectories can take their corners."""
    flows = whitening.problem.directed
    root = whitening.root_matrix()
    axes = linalg.orth(root[flows].T / whitening.sd()[flows])
    return evolve(whitening, root=dense_root(root - (1 - _RIDGE_SHRINKAGE) * root @ axes @ axes.T))


def _response(whitening: Whitening, theta: Floats) -> Floats:
    """Regress the draws on the flows, and on the magnitudes of those that change sign."""
    flows = whitening.problem.directed
    size = whitening.problem.size
    positive = (theta[:, flows] > 0).sum(axis=0)
    reversing = np.minimum(positive, len(theta) - positive) >= _FEWEST_EACH_WAY
    features = np.hstack([theta[:, flows], np.abs(theta[:, flows[reversing]])])
    features -= features.mean(axis=0)
    slopes = linalg.lstsq(features, theta - theta.mean(axis=0))[0]
    response = scratch(len(flows), 2, whitening.width)
    response[:, 0, :size] = slopes[: len(flows)]
    response[reversing, 1, :size] = slopes[len(flows) :]
    # The flows themselves move by exactly the hop, which keeps volume.
    response[:, :, flows] = 0
    response[range(len(flows)), 0, flows] = 1
    return response


def fit_hops(whitening: Whitening, theta: Floats, count: int) -> Hops:
    """Fit `count` hops a draw to (draws, size) draws, for a dense whitening."""
    flows = whitening.problem.directed
    size = whitening.problem.size
    inverse_root = scratch(whitening.width, whitening.width)
    inverse_root[:size, :size] = linalg.solve_triangular(whitening.root_matrix(), np.eye(size)).T
    covariance = np.atleast_2d(np.cov(theta[:, flows].T))
    sd = np.sqrt(covariance.diagonal()) + 1e-300
    # Each flow moves alone, and with those that usually follow it.
    direction = np.vstack([np.diag(sd), covariance / sd[:, None]])
    return NO_HOPS.replace(
        count=count,
        flows=len(flows),
        flow=flows,
        directions=len(direction),
        direction=direction,
        response=_response(whitening, theta),
        inverse_root=inverse_root,
    )
