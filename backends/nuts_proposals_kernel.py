"""The Metropolis steps of the proposals that `nuts_proposals` explains and fits."""

import math

import numpy as np

from seqcal.kernels.density import call
from seqcal.kernels.jit import kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record
from seqcal.kernels.vector import LANES, combine, copy, dot, row_times, store
from seqcal.kernels.whitened_density import (
    WhitenedDensity,
    log_density_and_gradient,
    place,
    transform,
    unwhiten,
)
from seqcal.util.arrays import Floats, Ints

_LONGEST = 4.0  # standard deviations

MEMORY_ROWS = 2
_ATTEMPTS = 2  # after each trajectory


class RidgeProposals(Record):
    count: int  # attempts
    every: int  # draws from one set of attempts to the next
    directions: int
    direction: Floats  # (directions, padded) whitened
    unwhitened: Floats  # the same times the root, which spares each proposal that product
    position: Floats  # working memory: root w


@kernel
def _log_density(target: WhitenedDensity) -> float:
    """Evaluate the point whose root w is in `target.z`."""
    density = target.density
    log_jacobian = place(target)
    value = call(density.function, density.context, target.theta, target.gradient, 0)
    return float(log_jacobian + value)


@kernel
def try_ridge_proposals(
    target: WhitenedDensity,
    ridges: RidgeProposals,
    rng: np.random.Generator,
    w: Floats,
    log_density: float,
) -> bool:
    """Try the proposals from the point w, which is overwritten. Return whether it has moved."""
    if not ridges.count:
        return False
    n = target.padded
    unwhiten(target, w, ridges.position)
    moved = False
    for _ in range(ridges.count):
        row = int(rng.random() * ridges.directions) * n
        uniform = 2.0 * rng.random() - 1.0
        length = _LONGEST * uniform * abs(uniform)  # short ridge proposals are the more common
        combine(target.z, 1.0, ridges.position, length, at(ridges.unwhitened, row), n)
        proposed = _log_density(target)
        if proposed - log_density > math.log(rng.random()):
            combine(ridges.position, 1.0, ridges.position, length, at(ridges.unwhitened, row), n)
            combine(w, 1.0, w, length, at(ridges.direction, row), n)
            log_density = proposed
            moved = True
    return moved


class ModeJumps(Record):
    modes: int
    kinks: int
    kink: Floats  # (kinks, padded + 1) a flow's weights of theta, and its constant
    pattern: Ints  # (modes,) a bit for each flow that is positive
    chance: Floats  # (modes,) cumulative, that a jump aims at each
    log_weight: Floats  # (modes,) of the root's determinant over that chance
    centre: Floats  # (modes, padded) whitened
    root: Floats  # (modes, padded, padded) symmetric
    inverse_root: Floats
    memory: Floats  # (MEMORY_ROWS, padded)


@kernel
def _mode_of(jumps: ModeJumps, theta: Floats, n: int) -> int:
    """Return -1 for a point in no known mode."""
    pattern = 0
    for k in range(jumps.kinks):
        weights = at(jumps.kink, k * (n + 1))
        pattern += (dot(weights, theta, n) + weights[n] > 0.0) << k
    for mode in range(jumps.modes):
        if jumps.pattern[mode] == pattern:
            return mode
    return -1


@kernel
def _times(out: Floats, x: Floats, matrix: Floats, n: int) -> None:
    for j in range(0, n, LANES):
        store(out, j, row_times(x, at(matrix, j), n, n))


@kernel
def try_mode_jumps(
    target: WhitenedDensity,
    jumps: ModeJumps,
    rng: np.random.Generator,
    sample: Floats,
    log_density: float,
) -> tuple[float, int]:
    """Try to move a position and its gradient. Return its log density, and the gradients taken."""
    if not jumps.modes:
        return log_density, 0
    n = target.padded
    trial = jumps.memory
    spare = at(trial, n)
    transform(target, sample)
    here = _mode_of(jumps, target.theta, n)
    gradients = 0
    for _ in range(_ATTEMPTS):
        uniform = rng.random()
        there = 0
        while there < jumps.modes - 1 and uniform > jumps.chance[there]:
            there += 1
        if here < 0 or there == here:
            continue
        combine(trial, 1.0, sample, -1.0, at(jumps.centre, here * n), n)
        _times(spare, trial, at(jumps.inverse_root, here * n * n), n)
        _times(trial, spare, at(jumps.root, there * n * n), n)
        combine(trial, 1.0, trial, 1.0, at(jumps.centre, there * n), n)
        proposed = log_density_and_gradient(target, trial, spare)
        gradients += 1
        gain = proposed - log_density + jumps.log_weight[there] - jumps.log_weight[here]
        # From outside the mode that it aimed at, there would be no jump back.
        if gain > math.log(rng.random()) and _mode_of(jumps, target.theta, n) == there:
            copy(sample, trial, 2 * n)
            log_density = proposed
            here = there
    return log_density, gradients
