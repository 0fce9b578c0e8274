"""The Metropolis step of the hops that `nuts_hops` explains and fits."""

import math

import numpy as np

from seqcal.kernels.density import call
from seqcal.kernels.jit import kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record
from seqcal.kernels.vector import LANES, combine, copy, row_times, store
from seqcal.kernels.whitened_density import WhitenedDensity, transform
from seqcal.util.arrays import Floats, Ints

_LONGEST = 4.0  # standard deviations


class Hops(Record):
    count: int  # attempts after each trajectory
    flows: int  # directed parameters
    flow: Ints
    directions: int
    direction: Floats  # (directions, flows)
    response: Floats  # (flows, 2, padded) of theta to a flow, and to its magnitude
    inverse_root: Floats  # (padded, padded) transposed inverse of the whitening's root
    proposal: Floats  # working memory


@kernel
def _whiten(target: WhitenedDensity, hops: Hops, w: Floats) -> None:
    """Write the point of `target.theta` to w."""
    bounds = target.bounds
    n = target.padded
    for i in range(bounds.size):
        z = (target.theta[i] - bounds.origin[i]) / bounds.softness[i]
        if bounds.span[i] > 0.0:
            z += math.log(math.expm1(-z) / math.expm1(z - bounds.span[i]))
        target.z[i] = z
    centred = hops.proposal
    combine(centred, 1.0, target.z, -1.0, target.centre, n)
    for j in range(0, n, LANES):
        store(w, j, row_times(centred, at(hops.inverse_root, j), n, n))


@kernel
def _propose(target: WhitenedDensity, hops: Hops, rng: np.random.Generator) -> None:
    """Fill `proposal` with a symmetric move from `target.theta`."""
    n = target.padded
    direction = at(hops.direction, int(rng.random() * hops.directions) * hops.flows)
    uniform = 2.0 * rng.random() - 1.0
    length = _LONGEST * uniform * abs(uniform)  # short hops are the more common
    copy(hops.proposal, target.theta, n)
    for f in range(hops.flows):
        flow = target.theta[hops.flow[f]]
        change = length * direction[f]
        growth = abs(flow + change) - abs(flow)
        combine(hops.proposal, 1.0, hops.proposal, change, at(hops.response, 2 * f * n), n)
        combine(hops.proposal, 1.0, hops.proposal, growth, at(hops.response, (2 * f + 1) * n), n)


@kernel
def try_hops(target: WhitenedDensity, hops: Hops, rng: np.random.Generator, w: Floats) -> bool:
    """Try the hops from the point w, which is overwritten. Return whether it has moved."""
    if not hops.count:
        return False
    density = target.density
    transform(target, w)
    value = call(density.function, density.context, target.theta, target.gradient, 0)
    moved = False
    for _ in range(hops.count):
        _propose(target, hops, rng)
        proposed = call(density.function, density.context, hops.proposal, target.gradient, 0)
        if proposed - value > math.log(rng.random()):
            copy(target.theta, hops.proposal, target.padded)
            value = proposed
            moved = True
    if moved:
        _whiten(target, hops, w)
    return moved
