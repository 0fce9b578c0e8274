"""The Metropolis step of the leaps that `nuts_leaps` explains and fits."""

import math

import numpy as np

from seqcal.kernels.jit import kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record
from seqcal.kernels.vector import LANES, combine, copy, dot, row_times, store
from seqcal.kernels.whitened_density import WhitenedDensity, log_density_and_gradient, transform
from seqcal.util.arrays import Floats, Ints

MEMORY_ROWS = 2
_ATTEMPTS = 2  # after each trajectory


class Leaps(Record):
    arms: int
    kinks: int
    kink: Floats  # (kinks, padded + 1) a flow's weights of theta, and its constant
    pattern: Ints  # (arms,) a bit for each flow that is positive
    chance: Floats  # (arms,) cumulative, that a leap aims at each
    log_weight: Floats  # (arms,) of the root's determinant over that chance
    centre: Floats  # (arms, padded) whitened
    root: Floats  # (arms, padded, padded) symmetric
    inverse_root: Floats
    memory: Floats  # (MEMORY_ROWS, padded)


@kernel
def _arm_of(leaps: Leaps, theta: Floats, n: int) -> int:
    """Return -1 for a point in no known arm."""
    pattern = 0
    for k in range(leaps.kinks):
        weights = at(leaps.kink, k * (n + 1))
        pattern += (dot(weights, theta, n) + weights[n] > 0.0) << k
    for arm in range(leaps.arms):
        if leaps.pattern[arm] == pattern:
            return arm
    return -1


@kernel
def _times(out: Floats, x: Floats, matrix: Floats, n: int) -> None:
    for j in range(0, n, LANES):
        store(out, j, row_times(x, at(matrix, j), n, n))


@kernel
def try_leaps(
    target: WhitenedDensity,
    leaps: Leaps,
    rng: np.random.Generator,
    sample: Floats,
    log_density: float,
) -> tuple[float, int]:
    """Try to move a position and its gradient. Return its log density, and the gradients taken."""
    if not leaps.arms:
        return log_density, 0
    n = target.padded
    trial = leaps.memory
    spare = at(trial, n)
    transform(target, sample)
    here = _arm_of(leaps, target.theta, n)
    gradients = 0
    for _ in range(_ATTEMPTS):
        uniform = rng.random()
        there = 0
        while there < leaps.arms - 1 and uniform > leaps.chance[there]:
            there += 1
        if here < 0 or there == here:
            continue
        combine(trial, 1.0, sample, -1.0, at(leaps.centre, here * n), n)
        _times(spare, trial, at(leaps.inverse_root, here * n * n), n)
        _times(trial, spare, at(leaps.root, there * n * n), n)
        combine(trial, 1.0, trial, 1.0, at(leaps.centre, there * n), n)
        proposed = log_density_and_gradient(target, trial, spare)
        gradients += 1
        gain = proposed - log_density + leaps.log_weight[there] - leaps.log_weight[here]
        # From outside the arm that it aimed at, there would be no leap back.
        if gain > math.log(rng.random()) and _arm_of(leaps, target.theta, n) == there:
            copy(sample, trial, 2 * n)
            log_density = proposed
            here = there
    return log_density, gradients
