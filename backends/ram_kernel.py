"""The loop of Robust Adaptive Metropolis (Vihola 2012)."""

import math

import numpy as np

from seqcal.kernels.density import call
from seqcal.kernels.jit import entry, kernel
from seqcal.kernels.record import at
from seqcal.kernels.vector import LANES, copy, load, row_times, store
from seqcal.kernels.whitened_density import Target, constrain
from seqcal.util.arrays import Floats

TARGET_ACCEPTANCE = 0.234
WORK_ROWS = 4


@kernel
def _log_density(t: Target, z: Floats) -> float:
    jacobian = constrain(t.bounds, z, t.theta, t.slope, t.bend)
    value = jacobian + call(t.density.function, t.density.context, t.theta, t.pull, 0)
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
        share, row, along = stretch * weight * u[j] / after, at(upper, j * n), u[j]
        diagonal, first = row[j], j - j % LANES
        for i in range(first, n, LANES):
            old = load(row, i)
            remaining = load(rest, i) - along * old
            store(rest, i, remaining)
            store(row, i, stretch * old + share * remaining)
        for i in range(first, j):  # rounding must not fill the other triangle
            row[i] = 0.0
        row[j], before = stretch * diagonal, after


@entry
def walk(
    t: Target,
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
    size, n, upper = t.bounds.size, t.padded, at(factor, 0)
    z, u, move, trial = at(memory, 0), at(memory, n), at(memory, 2 * n), at(memory, 3 * n)
    copy(z, t.centre, n)
    value, accepted = _log_density(t, z), 0
    for k in range(steps):
        length = 0.0
        for i in range(size):
            u[i] = rng.standard_normal()
            length += u[i] * u[i]
        for i in range(0, n, LANES):
            store(move, i, row_times(u, at(upper, i), i + LANES, n))
            store(trial, i, load(z, i) + load(move, i))
        proposed = _log_density(t, trial)
        chance = math.exp(min(0.0, proposed - value)) if proposed > -math.inf else 0.0
        if rng.random() < chance:
            copy(z, trial, n)
            value = proposed
            accepted += k >= burn_in
        gain = min(1.0, size * (k + 1.0 + age) ** (-2.0 / 3.0))
        update_factor(upper, u, move, gain * (chance - TARGET_ACCEPTANCE) / length, size, n)
        if k >= burn_in and (k - burn_in) % thin == 0:
            constrain(t.bounds, z, at(draws, (k - burn_in) // thin * size), t.slope, t.bend)
    return accepted / (steps - burn_in)
