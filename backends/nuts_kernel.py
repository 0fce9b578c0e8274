"""The No-U-Turn transition (multinomial, without recursion) on whitened coordinates."""

import math

import numpy as np

from seqcal.kernels.jit import entry, kernel
from seqcal.kernels.record import at
from seqcal.kernels.vector import clear, combine, copy, dot
from seqcal.kernels.whitened_density import Target, log_target
from seqcal.util.arrays import Floats

from .nuts_hops import UNIFORMS, Hops, hop

DEEPEST = 10
# Rows of working memory. A state is three rows: position, gradient, momentum.
_LEFT, _RIGHT, _CHOSEN, _OFFER, _SUM, _SUBSUM, _SPAN, _MARKS = 0, 3, 6, 8, 10, 11, 12, 13
WORK_ROWS = _MARKS + 2 * DEEPEST
ACCEPTANCE, DIVERGED, LEAPS = 0, 1, 2  # columns of the statistics
_DIVERGENCE = 1000.0


@kernel
def _turned(summed: Floats, first: Floats, last: Floats, n: int) -> bool:
    return dot(summed, first, n) <= 0.0 or dot(summed, last, n) <= 0.0


@kernel
def _leap(t: Target, state: Floats, step: float) -> float:
    n = t.padded
    gradient, momentum = at(state, n), at(state, 2 * n)
    combine(momentum, 1.0, momentum, 0.5 * step, gradient, n)
    combine(state, 1.0, state, step, momentum, n)
    value = log_target(t, state, gradient)
    combine(momentum, 1.0, momentum, 0.5 * step, gradient, n)
    return value


@kernel
def _subtree_turned(work: Floats, momentum: Floats, leaf: int, n: int) -> bool:
    """Add a leaf to the new subtree, and check each balanced part that the leaf completes."""
    summed, span = at(work, _SUBSUM * n), at(work, _SPAN * n)
    level, bits = 0, leaf >> 1
    while bits:
        level, bits = level + (bits & 1), bits >> 1
    if leaf % 2 == 0:
        copy(at(work, (_MARKS + 2 * level) * n), momentum, n)
        copy(at(work, (_MARKS + 2 * level + 1) * n), summed, n)
    combine(summed, 1.0, summed, 1.0, momentum, n)
    while leaf & 1:
        combine(span, 1.0, summed, -1.0, at(work, (_MARKS + 2 * level + 1) * n), n)
        if _turned(span, at(work, (_MARKS + 2 * level) * n), momentum, n):
            return True
        level, leaf = level - 1, leaf >> 1
    return False


@entry
def transitions(
    t: Target,
    hops: Hops,
    rng: np.random.Generator,
    start: Floats,
    step: float,
    acceptance: float,
    deepest: int,
    points: Floats,
    gradients: Floats,
    statistics: Floats,
    memory: Floats,
) -> float:
    """Fill `points` with draws. If `acceptance` is positive, tune the step to it and return it."""
    n, work = t.padded, at(memory, 0)
    left, right, chosen = at(work, _LEFT * n), at(work, _RIGHT * n), at(work, _CHOSEN * n)
    offer, summed, subsum = at(work, _OFFER * n), at(work, _SUM * n), at(work, _SUBSUM * n)
    copy(chosen, at(start, 0), n)
    value = log_target(t, chosen, at(chosen, n))
    aim = averaged = math.log(step)
    error = 0.0
    for draw in range(points.shape[0]):
        copy(left, chosen, 2 * n)
        for i in range(t.bounds.size):
            left[2 * n + i] = rng.standard_normal()
        copy(right, left, 3 * n)
        copy(summed, at(left, 2 * n), n)
        level = value - 0.5 * dot(summed, summed, n)
        # Jitter keeps a nearly Gaussian target's period from hiding U-turns.
        length = step * (0.85 + 0.3 * rng.random())
        weight, accepted, leaps, diverged, stop = 1.0, 0.0, 0, False, False
        for depth in range(deepest):
            forwards = rng.random() < 0.5
            edge = right if forwards else left
            added, offered = 0.0, value
            clear(subsum, n)
            for leaf in range(1 << depth):
                reached = _leap(t, edge, length if forwards else -length)
                gain = reached - 0.5 * dot(at(edge, 2 * n), at(edge, 2 * n), n) - level
                leaps += 1
                diverged = stop = not gain > -_DIVERGENCE
                if stop:
                    break
                share = math.exp(min(gain, 600.0))
                accepted += min(1.0, share)
                added += share
                if rng.random() * added <= share:
                    copy(offer, edge, 2 * n)
                    offered = reached
                stop = _subtree_turned(work, at(edge, 2 * n), leaf, n)
                if stop:
                    break
            if stop:
                break
            if rng.random() * weight < added:
                copy(chosen, offer, 2 * n)
                value = offered
            weight += added
            combine(summed, 1.0, summed, 1.0, subsum, n)
            if _turned(summed, at(left, 2 * n), at(right, 2 * n), n):
                break
        for i in range(hops.count * UNIFORMS):
            hops.uniforms[i] = rng.random()
        if hops.count and hop(t, hops, chosen):
            value = log_target(t, chosen, at(chosen, n))
        copy(at(points, draw * n), chosen, n)
        copy(at(gradients, draw * n), at(chosen, n), n)
        statistics[draw, ACCEPTANCE] = accepted / leaps
        statistics[draw, DIVERGED] = 1.0 if diverged else 0.0
        statistics[draw, LEAPS] = leaps + hops.count / 3  # a density costs a third of a leap
        if acceptance > 0.0:  # dual averaging, damped because the first step is a good guess
            error += (acceptance - accepted / leaps - error) / (draw + 11)
            logarithm = aim - 5.0 * math.sqrt(draw + 1.0) * error
            averaged += (logarithm - averaged) * (draw + 1.0) ** -0.75
            step = math.exp(logarithm)
    return math.exp(averaged)
