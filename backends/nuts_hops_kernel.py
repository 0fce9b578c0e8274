"""The Metropolis step of the hops that `nuts_hops` explains and fits."""

import math

import numpy as np

from seqcal.kernels.density import call
from seqcal.kernels.jit import kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record
from seqcal.kernels.vector import combine
from seqcal.kernels.whitened_density import WhitenedDensity, place, unwhiten
from seqcal.util.arrays import Floats

_LONGEST = 4.0  # standard deviations


class Hops(Record):
    count: int  # attempts
    every: int  # draws from one set of attempts to the next
    directions: int
    direction: Floats  # (directions, padded) whitened
    unwhitened: Floats  # the same times the root, which spares each hop that product
    position: Floats  # working memory: root w


@kernel
def _log_density(target: WhitenedDensity) -> float:
    """Evaluate the point whose root w is in `target.z`."""
    density = target.density
    log_jacobian = place(target)
    value = call(density.function, density.context, target.theta, target.gradient, 0)
    return float(log_jacobian + value)


@kernel
def try_hops(
    target: WhitenedDensity, hops: Hops, rng: np.random.Generator, w: Floats, log_density: float
) -> bool:
    """Try the hops from the point w, which is overwritten. Return whether it has moved."""
    if not hops.count:
        return False
    n = target.padded
    unwhiten(target, w, hops.position)
    moved = False
    for _ in range(hops.count):
        row = int(rng.random() * hops.directions) * n
        uniform = 2.0 * rng.random() - 1.0
        length = _LONGEST * uniform * abs(uniform)  # short hops are the more common
        combine(target.z, 1.0, hops.position, length, at(hops.unwhitened, row), n)
        proposed = _log_density(target)
        if proposed - log_density > math.log(rng.random()):
            combine(hops.position, 1.0, hops.position, length, at(hops.unwhitened, row), n)
            combine(w, 1.0, w, length, at(hops.direction, row), n)
            log_density = proposed
            moved = True
    return moved
