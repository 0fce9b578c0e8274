"""Metropolis hops along the ridges on which airflows trade off against everything else.

Where a flow changes direction, its ridge often runs through a narrow neck that a trajectory seldom
passes. A hop moves the flows a long way at once, and every other parameter as it usually follows.
The shear takes it round the corner.
"""

import numpy as np
from scipy import linalg

from seqcal.inference.shear import Base
from seqcal.inference.whitening import Whitening
from seqcal.kernels.record import scratch
from seqcal.util.arrays import Floats

from .nuts_hops_kernel import Hops

_HOPS = 16  # at a time
_EVERY = 4  # draws
_EVERY_IF_NONE_CROSSED = 16
_TINY = 1e-300

_ARRAYS = ("direction", "unwhitened", "position")
NO_HOPS = Hops(count=0, every=1, directions=0, **dict.fromkeys(_ARRAYS, np.zeros(0)))


def fit_hops(whitening: Whitening, points: Floats, crossed: list[Base]) -> Hops:
    """Fit hops to whitened draws, for the flows that have changed direction or may do so."""
    problem = whitening.problem
    crossing = {i for kink in crossed for i in kink.parameters}
    if not (flows := sorted(crossing.union(problem.directed.tolist()))):
        return NO_HOPS
    root = whitening.root_matrix()
    drawn = points[:, : problem.size] @ root[flows].T
    sd = drawn.std(axis=0) + _TINY
    # Each flow moves by a standard deviation: alone, and with those that usually follow it.
    changes = np.vstack([np.eye(len(flows)), np.atleast_2d(np.cov((drawn / sd).T))])
    direction, unwhitened = scratch(2, len(changes), whitening.width)
    direction[:, : problem.size] = changes @ linalg.pinv(root[flows] / sd[:, None]).T
    unwhitened[:, : problem.size] = direction[:, : problem.size] @ root.T
    return NO_HOPS.replace(
        count=_HOPS,
        every=_EVERY if crossing else _EVERY_IF_NONE_CROSSED,
        directions=len(changes),
        direction=direction,
        unwhitened=unwhitened,
    )
