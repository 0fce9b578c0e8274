"""Limited-memory BFGS. SciPy's costs ten times as much per step as the gradient it would call."""

import math

from seqcal.kernels.jit import entry, kernel
from seqcal.kernels.record import at
from seqcal.kernels.vector import combine, copy, dot
from seqcal.kernels.whitened_density import Target, colour, log_target
from seqcal.util.arrays import Floats

_LARGE, _LONGEST = 304, 3.0
HISTORY = 16
WORK_ROWS = 2 * HISTORY + 4 + HISTORY // 4


@kernel
def _direction(
    out: Floats, gradient: Floats, pairs: Floats, numbers: Floats, count: int, n: int
) -> None:
    """Multiply the gradient by the inverse curvature that the last steps imply."""
    copy(out, gradient, n)
    oldest = max(0, count - HISTORY)
    for k in range(count - 1, oldest - 1, -1):
        j = k % HISTORY
        numbers[HISTORY + j] = dot(at(pairs, 2 * j * n), out, n) / numbers[j]
        combine(out, 1.0, out, -numbers[HISTORY + j], at(pairs, (2 * j + 1) * n), n)
    if count:
        j = (count - 1) % HISTORY
        change = at(pairs, (2 * j + 1) * n)
        combine(out, numbers[j] / dot(change, change, n), out, 0.0, gradient, n)
    for k in range(oldest, count):
        j = k % HISTORY
        back = dot(at(pairs, (2 * j + 1) * n), out, n) / numbers[j]
        combine(out, 1.0, out, numbers[HISTORY + j] - back, at(pairs, 2 * j * n), n)


@entry
def climb(t: Target, point: Floats, work: Floats, steps: int, tolerance: float) -> float:
    """Move `point` uphill until a step promises less than `tolerance`; return its log density."""
    n, w = t.padded, at(point, 0)
    gradient, trial, trial_gradient, direction = (
        at(work, 0),
        at(work, n),
        at(work, 2 * n),
        at(work, 3 * n),
    )
    pairs, numbers = at(work, 4 * n), at(work, (4 + 2 * HISTORY) * n)
    value, count = log_target(t, w, gradient), 0
    for _ in range(steps if value > -math.inf else 0):
        _direction(direction, gradient, pairs, numbers, count, n)
        promise = dot(direction, gradient, n)
        if not promise > tolerance:
            break
        length, reached = 1.0, -math.inf
        if n > _LARGE:  # a wild step can land on a stiff building, which the sparse path crawls on
            colour(t, direction, trial)
            for i in range(t.bounds.size):
                if t.bounds.span[i] > 0.0 and t.z[i] < 0.0:  # there z is a logarithm
                    length = min(length, _LONGEST / max(abs(trial[i]), _LONGEST))
        for _ in range(30):
            combine(trial, 1.0, w, length, direction, n)
            reached = log_target(t, trial, trial_gradient)
            if reached >= value + 1e-4 * length * promise:
                break
            parabola = 0.5 * length * promise / (value + length * promise - reached)
            length *= min(0.5, max(0.1, parabola))
        if not reached > value:
            break
        combine(gradient, 1.0, gradient, -1.0, trial_gradient, n)
        curvature = length * dot(direction, gradient, n)
        if curvature > 1e-12 * length * promise:
            j = count % HISTORY
            combine(at(pairs, 2 * j * n), 1.0, trial, -1.0, w, n)
            copy(at(pairs, (2 * j + 1) * n), gradient, n)
            numbers[j] = curvature
            count += 1
        copy(w, trial, n)
        copy(gradient, trial_gradient, n)
        value = reached
    return value
