"""Exact propagation of a large network at a cost that follows its arcs, and its adjoint.

This is uniformisation (Jensen 1953). With r the fastest rate of any state, the Euler steps
y_(j+1) = y_j + (A y_j + b) / r from y_0 = x never overshoot, and the state after a time t is their
mean under a Poisson distribution of mean r t. Nothing cancels, so one series can span many steps,
or one stiff step. Each balance has its own r, since heat is usually much slower than air.
"""

import math

from seqcal.kernels.jit import inline, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.system import System
from seqcal.kernels.vector import LANES, clear, combine, copy, load, splat, store
from seqcal.util.arrays import Floats

_NEGLIGIBLE = 1e-11  # Poisson probability at which a series ends
_LARGEST_MEAN = 32.0  # r t of one series
_LONGEST = 80  # vectors in such a series
_LEAST_MEAN = 0.01  # of one step, which leaves a series enough terms for its derivative
_MOST_STEPS = 16  # of one series
_MOST_SUBSTEPS = 1e4
# The adjoint needs each series again. Those of the first rows stay on the tape, if they are short.
_KEPT_ROWS = 128
_KEPT_PER_ROW = 12  # vectors
_CHECKPOINTS = 64  # states between the substeps of a stiff step
WORK_VECTORS = 3 + _CHECKPOINTS
WEIGHTS = _MOST_STEPS * _LONGEST


def tape_vectors(rows: int) -> int:
    return _LONGEST + _KEPT_PER_ROW * min(rows, _KEPT_ROWS)


@kernel
def _plan(s: System, piece: int, first: int) -> tuple[float, int, int]:
    """Return a balance's r, the steps of one series and the substeps of one step; one is 1."""
    step = s.piece_step[piece]
    fastest = _LEAST_MEAN / step
    for i in range(first, first + s.wiring.balance):
        fastest = max(fastest, s.rate[piece * s.wiring.width + i])
    share = fastest * step / _LARGEST_MEAN
    return fastest, max(1, int(1.0 / max(share, 1.0 / _MOST_STEPS))), math.ceil(share)


@kernel
def _weigh(s: System, mean: float, steps: int) -> int:
    """Fill `poisson` for the end of each step, of which one has this mean. Return the last j."""
    last = 0
    probability = math.exp(-mean * steps)
    while last < mean * steps or probability * mean * steps > _NEGLIGIBLE * (last + 1):
        last += 1
        probability *= mean * steps / last
    for step in range(steps):
        weights = at(s.poisson, step * _LONGEST)
        probability = math.exp(-mean * (step + 1))
        rest = 1.0
        for j in range(last):
            weights[j] = probability
            rest = rest - probability
            probability = probability * (mean * (step + 1) / (j + 1))
        weights[last] = rest
    return last


@inline
def _place(row: int, steps: int, substeps: int, last: int) -> int:
    """Return the vector at which a series starts on the tape: 0 if it is not to be kept."""
    fits = substeps == 1 and last < steps * _KEPT_PER_ROW and row + steps <= _KEPT_ROWS
    return _LONGEST + row * _KEPT_PER_ROW if fits else 0


@kernel
def _expand(
    s: System, piece: int, first: int, x: Floats, fastest: float, last: int, series: Floats
) -> None:
    """Write y_0 to y_last for the balance that starts at state `first`."""
    w = s.wiring
    n = w.width
    row = w.arc_row
    origin = w.arc_origin
    weight = s.weight
    rate = at(s.rate, piece * n)
    supply = at(s.supply, piece * n)
    h = 1.0 / fastest
    copy(at(series, first), at(x, first), w.balance)
    for j in range(last):
        y = at(series, j * n)
        following = at(y, n)
        a = row[first]
        for i in range(first, first + w.balance):
            inflow = 0.0
            while a < row[i + 1]:  # a `for` would be vectorised, which is slow for three arcs
                inflow += weight[a] * y[origin[a]]
                a += 1
            following[i] = inflow
        for i in range(first, first + w.balance, LANES):
            change = load(following, i) - load(rate, i) * load(y, i) + load(supply, i)
            store(following, i, load(y, i) + h * change)


@kernel
def _average(s: System, first: int, series: Floats, last: int, step: int, out: Floats) -> None:
    """Write a balance's states at the end of one of a series' steps."""
    weights = at(s.poisson, step * _LONGEST)
    for i in range(first, first + s.wiring.balance, LANES):
        mean = splat(0.0)
        for j in range(last + 1):
            mean += weights[j] * load(series, j * s.wiring.width + i)
        store(out, i, mean)


@kernel
def _reverse_series(
    s: System,
    piece: int,
    first: int,
    after: Floats,
    steps: int,
    fastest: float,
    last: int,
    series: Floats,
) -> None:
    """From the adjoints `after` each step of a series, leave that of its start in `work`."""
    w = s.wiring
    n = w.width
    weight = s.weight
    weight_bar = s.weight_bar
    to = w.arc_to
    origin = w.arc_origin
    rate = at(s.rate, piece * n)
    rate_bar = at(s.rate_bar, piece * n)
    bar = s.work
    change_bar = at(s.work, n)
    h = 1.0 / fastest
    for j in range(last, -1, -1):
        y = at(series, j * n)
        for i in range(first, first + w.balance, LANES):
            carried = load(bar, i) if j < last else splat(0.0)
            u = h * carried
            store(change_bar, i, u)
            store(rate_bar, i, load(rate_bar, i) - u * load(y, i))
            store(s.supply_bar, i, load(s.supply_bar, i) + u)
            carried -= u * load(rate, i)
            for step in range(steps):
                carried += s.poisson[step * _LONGEST + j] * load(after, step * n + i)
            store(bar, i, carried)
        if j < last:
            for a in range(w.arc_row[first], w.arc_row[first + w.balance]):
                pulled = change_bar[to[a]]
                i = origin[a]
                weight_bar[a] += pulled * y[i]
                bar[i] += weight[a] * pulled


@kernel
def advance(s: System, piece: int, norm: float) -> bool:
    """Fill the states of one piece. Return False if it is too stiff to attempt."""
    if not 0.5 * norm * s.piece_step[piece] <= _LARGEST_MEAN * _MOST_SUBSTEPS:
        return False
    n = s.wiring.width
    stop = s.piece_start[piece + 1]
    for first in range(0, n, s.wiring.balance):
        fastest, most, substeps = _plan(s, piece, first)
        for k in range(s.piece_start[piece], stop, most):
            steps = min(most, stop - k)
            last = _weigh(s, fastest * s.piece_step[piece] / substeps, steps)
            series = at(s.tape, _place(k, steps, substeps, last) * n)
            for substep in range(substeps):
                start = at(s.states, (k + min(substep, 1)) * n)
                _expand(s, piece, first, start, fastest, last, series)
                for step in range(steps):
                    _average(s, first, series, last, step, at(s.states, (k + step + 1) * n))
    return True


@kernel
def _reverse_steps(
    s: System, piece: int, first: int, k: int, steps: int, substeps: int, fastest: float
) -> None:
    """Carry a balance's `states_bar` from the `steps` rows after row k back to that row."""
    n = s.wiring.width
    size = s.wiring.balance
    last = _weigh(s, fastest * s.piece_step[piece] / substeps, steps)
    kept = _place(k, steps, substeps, last)
    series = at(s.tape, kept * n)
    carried = at(s.states_bar, k * n + first)
    after = at(s.states_bar, (k + 1) * n)
    saved = at(s.work, 3 * n)
    for end in range(substeps, 0, -_CHECKPOINTS):  # recomputing bounds the memory
        start = max(0, end - _CHECKPOINTS)
        copy(at(saved, first), at(s.states, k * n + first), size)
        for i in range(end - 1):
            _expand(s, piece, first, at(saved, max(0, i - start) * n), fastest, last, series)
            _average(s, first, series, last, 0, at(saved, max(0, i + 1 - start) * n))
        for i in range(end - start - 1, -1, -1):
            if not kept:
                _expand(s, piece, first, at(saved, i * n), fastest, last, series)
            _reverse_series(s, piece, first, after, steps, fastest, last, series)
            after = at(s.work, 2 * n)
            copy(at(after, first), at(s.work, first), size)
    combine(carried, 1.0, carried, 1.0, at(s.work, first), size)


@kernel
def adjoint_pass(s: System, piece: int) -> None:
    """Carry `states_bar` back through one piece, gathering the adjoints of A and b."""
    start = s.piece_start[piece]
    stop = s.piece_start[piece + 1]
    clear(s.supply_bar, s.wiring.width)
    for first in range(0, s.wiring.width, s.wiring.balance):
        fastest, most, substeps = _plan(s, piece, first)
        for k in range(stop - 1 - (stop - 1 - start) % most, start - 1, -most):
            _reverse_steps(s, piece, first, k, min(most, stop - k), substeps, fastest)
