"""Limited-memory BFGS (Liu and Nocedal 1989), with a backtracking line search.

SciPy's costs ten times as much per step as the gradient that it would call.
"""

import math

from seqcal.kernels.jit import entry, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record, scratch
from seqcal.kernels.vector import combine, copy, dot
from seqcal.kernels.whitened_density import WhitenedDensity, log_density_and_gradient, unwhiten
from seqcal.util.arrays import Floats

_HISTORY = 16  # steps that the curvature is estimated from
_SUFFICIENT_INCREASE = 1e-4  # Armijo's constant
_MOST_BACKTRACKS = 30
_SHRINK_AT_MOST = 0.1  # bounds on the factor by which one backtrack shortens the step
_SHRINK_AT_LEAST = 0.5
_LEAST_CURVATURE = 1e-12  # relative; a flatter step would spoil the estimate


class Workspace(Record):
    """Working memory of one search. The history is a ring of `_HISTORY` rows."""

    gradient: Floats
    direction: Floats
    trial: Floats
    trial_gradient: Floats
    steps: Floats  # s
    gradient_changes: Floats  # y
    curvatures: Floats  # s'y
    alpha: Floats


def workspace(width: int) -> Workspace:
    """Allocate for points of this padded width."""
    return Workspace(
        **{name: scratch(width) for name in ("gradient", "direction", "trial", "trial_gradient")},
        **{name: scratch(_HISTORY, width) for name in ("steps", "gradient_changes")},
        **{name: scratch(_HISTORY) for name in ("curvatures", "alpha")},
    )


@kernel
def _two_loop_recursion(work: Workspace, stored: int, n: int) -> None:
    """Set `direction` to the gradient times the inverse curvature that the last steps imply."""
    direction = work.direction
    copy(direction, work.gradient, n)
    oldest = max(0, stored - _HISTORY)
    for k in range(stored - 1, oldest - 1, -1):
        j = k % _HISTORY
        work.alpha[j] = dot(at(work.steps, j * n), direction, n) / work.curvatures[j]
        combine(direction, 1.0, direction, -work.alpha[j], at(work.gradient_changes, j * n), n)
    if stored:
        j = (stored - 1) % _HISTORY
        change = at(work.gradient_changes, j * n)
        gamma = work.curvatures[j] / dot(change, change, n)
        combine(direction, gamma, direction, 0.0, work.gradient, n)
    for k in range(oldest, stored):
        j = k % _HISTORY
        beta = dot(at(work.gradient_changes, j * n), direction, n) / work.curvatures[j]
        combine(direction, 1.0, direction, work.alpha[j] - beta, at(work.steps, j * n), n)


@kernel
def _first_length(target: WhitenedDensity, work: Workspace, longest_log_step: float) -> float:
    """Shorten a step that would change a parameter near its bound by too large a factor."""
    length = 1.0
    if longest_log_step < math.inf:
        unwhiten(target, work.direction, work.trial)
        for i in range(target.bounds.size):
            if target.bounds.span[i] > 0.0 and target.z[i] < 0.0:  # there z is a logarithm
                length = min(length, longest_log_step / max(abs(work.trial[i]), longest_log_step))
    return length


@kernel
def _line_search(
    target: WhitenedDensity, work: Workspace, w: Floats, value: float, slope: float, length: float
) -> tuple[float, float]:
    """Backtrack along `direction`, leaving `trial` at the end. Return the length and the value."""
    reached = -math.inf
    for _ in range(_MOST_BACKTRACKS):
        combine(work.trial, 1.0, w, length, work.direction, target.padded)
        reached = log_density_and_gradient(target, work.trial, work.trial_gradient)
        if reached >= value + _SUFFICIENT_INCREASE * length * slope:
            break
        parabola_peak = 0.5 * length * slope / (value + length * slope - reached)
        length *= min(_SHRINK_AT_LEAST, max(_SHRINK_AT_MOST, parabola_peak))
    return length, reached


@entry
def maximise(
    target: WhitenedDensity,
    point: Floats,
    work: Workspace,
    iterations: int,
    tolerance: float,
    longest_log_step: float,
) -> float:
    """Move `point` uphill until a step promises less than `tolerance`; return its log density."""
    n = target.padded
    w = at(point, 0)
    value = log_density_and_gradient(target, w, work.gradient)
    if value == -math.inf:
        return value
    stored = 0
    for _ in range(iterations):
        _two_loop_recursion(work, stored, n)
        slope = dot(work.direction, work.gradient, n)
        if not slope > tolerance:
            break
        length = _first_length(target, work, longest_log_step)
        length, reached = _line_search(target, work, w, value, slope, length)
        if not reached > value:
            break
        change = work.gradient
        combine(change, 1.0, work.gradient, -1.0, work.trial_gradient, n)
        curvature = length * dot(work.direction, change, n)
        if curvature > _LEAST_CURVATURE * length * slope:
            j = stored % _HISTORY
            combine(at(work.steps, j * n), 1.0, work.trial, -1.0, w, n)
            copy(at(work.gradient_changes, j * n), change, n)
            work.curvatures[j] = curvature
            stored += 1
        copy(w, work.trial, n)
        copy(work.gradient, work.trial_gradient, n)
        value = reached
    return value
