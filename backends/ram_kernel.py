"""The loop of Robust Adaptive Metropolis (Vihola 2012, arXiv:1011.4381)."""

import math

import numpy as np

from seqcal.kernels.bounds import constrain
from seqcal.kernels.density import call
from seqcal.kernels.jit import entry, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.vector import LANES, copy, load, row_times, store
from seqcal.kernels.whitened_density import WhitenedDensity
from seqcal.util.arrays import Floats

TARGET_ACCEPTANCE = 0.234
WORK_ROWS = 4


@kernel
def _log_density(target: WhitenedDensity, z: Floats) -> float:
    jacobian = constrain(target.bounds, z, target.theta, target.slope, target.jacobian_gradient)
    value = jacobian + call(
        target.density.function, target.density.context, target.theta, target.gradient, 0
    )
    return value if abs(value) < math.inf else -math.inf


@kernel
def update_factor(upper: Floats, u: Floats, rest: Floats, weight: float, size: int, n: int) -> None:
    """Turn S into the Cholesky factor of S (I + weight u u') S'.

    `upper` is the transpose of S, with rows `n` apart. `rest` is S u, and is used up.
    """
    before = 1.0
    for j in range(size):
        after = before + weight * u[j] * u[j]
        stretch = math.sqrt(after / before)
        share = stretch * weight * u[j] / after
        row = at(upper, j * n)
        along = u[j]
        diagonal = row[j]
        first = j - j % LANES
        for i in range(first, n, LANES):
            old = load(row, i)
            remaining = load(rest, i) - along * old
            store(rest, i, remaining)
            store(row, i, stretch * old + share * remaining)
        for i in range(first, j):  # rounding must not fill the other triangle
            row[i] = 0.0
        row[j] = stretch * diagonal
        before = after


@entry
def walk(
    target: WhitenedDensity,
    rng: np.random.Generator,
    factor: Floats,
    age: int,
    steps: int,
    burn_in: int,
    thin: int,
    draws: Floats,
    memory: Floats,
) -> float:
    """Walk from the target's centre, filling `draws`. Return the acceptance after the burn-in."""
    size = target.bounds.size
    n = target.padded
    upper = at(factor, 0)
    z = at(memory, 0)
    u = at(memory, n)
    move = at(memory, 2 * n)
    trial = at(memory, 3 * n)
    copy(z, target.centre, n)
    value = _log_density(target, z)
    accepted = 0
    for k in range(steps):
        if target.stop[0]:
            break
        length = 0.0
        for i in range(size):
            u[i] = rng.standard_normal()
            length += u[i] * u[i]
        for i in range(0, n, LANES):
            store(move, i, row_times(u, at(upper, i), i + LANES, n))
            store(trial, i, load(z, i) + load(move, i))
        proposed = _log_density(target, trial)
        chance = math.exp(min(0.0, proposed - value)) if proposed > -math.inf else 0.0
        if rng.random() < chance:
            copy(z, trial, n)
            value = proposed
            accepted += k >= burn_in
        gain = min(1.0, size * (k + 1.0 + age) ** (-2.0 / 3.0))
        update_factor(upper, u, move, gain * (chance - TARGET_ACCEPTANCE) / length, size, n)
        if k >= burn_in and (k - burn_in) % thin == 0:
            constrain(
                target.bounds,
                z,
                at(draws, (k - burn_in) // thin * size),
                target.slope,
                target.jacobian_gradient,
            )
    return accepted / (steps - burn_in)
