"""Leapfrog steps that are split where the posterior is too stiff for a whole one.

This is the within-orbit adaptation of Bou-Rabee, Carpenter, Kleppe and Liu (2025,
arXiv:2506.18746), in its deterministic form.

A state is three rows: position, gradient and momentum.
"""

import numpy as np

from seqcal.kernels.jit import kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.vector import combine, copy, dot
from seqcal.kernels.whitened_density import WhitenedDensity, log_density_and_gradient
from seqcal.util.arrays import Floats

WHOLE, SPLIT, IRREVERSIBLE, DIVERGENT = range(4)  # how a step went

# Columns of the statistics of each draw.
ACCEPTANCE = 0
DIVERGED = 1
GRADIENTS = 2
STATISTICS = 3

_TOLERANCE = 2.0  # error in the energy over one step
_DIVERGENCE = 1000.0  # the same, as in Stan
# With halves, the two ends of a step would often disagree on the number of parts.
_SPLIT = 6
_MOST_PARTS = _SPLIT**2


@kernel
def refresh_momentum(target: WhitenedDensity, state: Floats, rng: np.random.Generator) -> float:
    """Draw a state's momentum, and return its kinetic energy."""
    momentum = at(state, 2 * target.padded)
    for i in range(target.bounds.size):
        momentum[i] = rng.standard_normal()
    return 0.5 * dot(momentum, momentum, target.padded)


@kernel
def _leapfrog(
    target: WhitenedDensity, state: Floats, log_density: float, step: float, parts: int
) -> tuple[float, float]:
    """Advance a state by a step in equal parts. Return its log density, and the energy lost."""
    n = target.padded
    gradient = at(state, n)
    momentum = at(state, 2 * n)
    energy = 0.5 * dot(momentum, momentum, n) - log_density
    part = step / parts
    for _ in range(parts):
        combine(momentum, 1.0, momentum, 0.5 * part, gradient, n)
        combine(state, 1.0, state, part, momentum, n)
        log_density = log_density_and_gradient(target, state, gradient)
        combine(momentum, 1.0, momentum, 0.5 * part, gradient, n)
    return log_density, energy + log_density - 0.5 * dot(momentum, momentum, n)


@kernel
def advance(
    target: WhitenedDensity, state: Floats, spare: Floats, log_density: float, step: float
) -> tuple[float, int, int]:
    """Take a step in as few parts as keep the energy. `spare` is working memory for a state.

    Return the log density reached, how the step went, and the gradients that it took.
    """
    size = 3 * target.padded
    copy(spare, state, size)
    parts = 1
    gradients = 0
    while True:
        reached, lost = _leapfrog(target, state, log_density, step, parts)
        gradients += parts
        if abs(lost) <= _TOLERANCE or parts == _MOST_PARTS:
            break
        parts *= _SPLIT
        copy(state, spare, size)
    if not abs(lost) < _DIVERGENCE:
        return reached, DIVERGENT, gradients

    # The draws are only exact if the way back would be split in the same way.
    fewer = 1
    while fewer < parts:
        copy(spare, state, size)
        _, lost = _leapfrog(target, spare, reached, -step, fewer)
        gradients += fewer
        if abs(lost) <= _TOLERANCE:
            return reached, IRREVERSIBLE, gradients
        fewer *= _SPLIT
    return reached, WHOLE if parts == 1 else SPLIT, gradients
