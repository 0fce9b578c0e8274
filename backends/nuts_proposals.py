"""Two Metropolis proposals that NUTS makes between trajectories, where flows change direction.

A ridge proposal moves the flows a long way at once, and every other parameter as it usually
follows. It passes the narrow neck that a ridge has where a flow reverses.

A mode jump (Tjelmeland and Hegstad 2001) carries a point from one pattern of flow directions to
another, by the affine map between Gaussian fits to the draws of each.
"""

import numpy as np
from scipy import linalg

from seqcal.core.inference.transforms import Base
from seqcal.core.inference.whitening import Whitening, fisher_root
from seqcal.kernels.record import scratch
from seqcal.util.arrays import Floats

from .nuts_proposals_kernel import ModeJumps, RidgeProposals

_RIDGE_ATTEMPTS = 16  # at a time
_EVERY = 4  # draws
_EVERY_IF_NONE_CROSSED = 16
_TINY = 1e-300

_RIDGE_ARRAYS = ("direction", "unwhitened", "position")
NO_RIDGE_PROPOSALS = RidgeProposals(
    count=0, every=1, directions=0, **dict.fromkeys(_RIDGE_ARRAYS, np.zeros(0))
)

_MOST_MODES = 16
_MOST_KINKS = 62  # whose signs fit one integer
_FEWEST_DRAWS = 6  # of a mode
_PRIOR_DRAWS = 40  # that the whitening counts for in a mode's fit
_LEAST_STRETCH = 0.3  # of a logarithm; what is smaller is mostly noise, which spoils a jump

_JUMP_ARRAYS = (
    "kink",
    "pattern",
    "chance",
    "log_weight",
    "centre",
    "root",
    "inverse_root",
    "memory",
)
NO_MODE_JUMPS = ModeJumps(modes=0, kinks=0, **dict.fromkeys(_JUMP_ARRAYS, np.zeros(0)))


def fit_ridge_proposals(
    whitening: Whitening, points: Floats, crossed: list[Base]
) -> RidgeProposals:
    """Fit the proposals to whitened draws, for the flows that have reversed or may do so."""
    problem = whitening.problem
    crossing = {i for kink in crossed for i in kink.parameters}
    if not (flows := sorted(crossing.union(problem.directed.tolist()))):
        return NO_RIDGE_PROPOSALS
    root = whitening.root_matrix()
    drawn = points[:, : problem.size] @ root[flows].T
    sd = drawn.std(axis=0) + _TINY
    # Each flow moves by a standard deviation: alone, and with those that usually follow it.
    changes = np.vstack([np.eye(len(flows)), np.atleast_2d(np.cov((drawn / sd).T))])
    direction, unwhitened = scratch(2, len(changes), whitening.width)
    direction[:, : problem.size] = changes @ linalg.pinv(root[flows] / sd[:, None]).T
    unwhitened[:, : problem.size] = direction[:, : problem.size] @ root.T
    return NO_RIDGE_PROPOSALS.replace(
        count=_RIDGE_ATTEMPTS,
        every=_EVERY if crossing else _EVERY_IF_NONE_CROSSED,
        directions=len(changes),
        direction=direction,
        unwhitened=unwhitened,
    )


def _axes(points: Floats, gradients: Floats) -> tuple[Floats, Floats]:
    """Fit a mode's principal axes, and its standard deviation along each."""
    axes, sd, _ = linalg.svd(fisher_root(points, gradients, _PRIOR_DRAWS))
    return axes, np.where(np.abs(np.log(sd)) > _LEAST_STRETCH, sd, 1.0)


def fit_mode_jumps(
    whitening: Whitening, theta: Floats, points: Floats, crossed: list[Base]
) -> ModeJumps:
    """Fit the jumps to draws and their whitened points, at the cost of a gradient a draw."""
    size, width = whitening.problem.size, whitening.width
    flows = crossed[:_MOST_KINKS]
    kink = scratch(len(flows), width + 1)
    for row, flow in zip(kink, flows, strict=True):
        row[list(flow.parameters)] = flow.weights
        row[-1] = flow.offset
    drawn = (theta @ kink[:, :size].T + kink[:, -1] > 0) @ 2 ** np.arange(len(flows))
    patterns, counts = np.unique(drawn, return_counts=True)
    chosen = [i for i in np.argsort(-counts)[:_MOST_MODES] if counts[i] >= _FEWEST_DRAWS]
    if len(chosen) < 2:
        return NO_MODE_JUMPS

    gradients = whitening.evaluate(points)[1]
    centre = scratch(len(chosen), width)
    root, inverse_root = scratch(2, len(chosen), width, width)
    # Small modes get more than their share of the attempts, since they are the hard ones to find.
    chance = np.sqrt(counts[chosen]) / np.sqrt(counts[chosen]).sum()
    log_weight = -np.log(chance)
    for mode, pattern in enumerate(patterns[chosen]):
        inside = drawn == pattern
        axes, sd = _axes(points[inside, :size], gradients[inside, :size])
        centre[mode] = points[inside].mean(axis=0)
        root[mode, :size, :size] = axes * sd @ axes.T
        inverse_root[mode, :size, :size] = axes / sd @ axes.T
        log_weight[mode] += np.log(sd).sum()
    return NO_MODE_JUMPS.replace(
        modes=len(chosen),
        kinks=len(flows),
        kink=kink,
        pattern=patterns[chosen],
        chance=chance.cumsum(),
        log_weight=log_weight,
        centre=centre,
        root=root,
        inverse_root=inverse_root,
    )
