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
from seqcal.kernels.vector import LANES, clear, combine, copy, gather, larger, load, splat, store
from seqcal.util.arrays import Floats

_NEGLIGIBLE = 1e-11  # Poisson probability at which a series ends
_LARGEST_MEAN = 32.0  # r t of one series
_LONGEST = 80  # vectors in such a series
_LEAST_MEAN = 0.01  # of one step, which leaves a series enough terms for its derivative
_MOST_STEPS = 16  # of one series
# The adjoint needs each series again. Those of the first rows stay on the tape, if they are short.
_KEPT_ROWS = 128
_KEPT_PER_ROW = 12  # vectors
_CHECKPOINTS = 64  # states between the substeps of a stiff step
WORK_VECTORS = 3 + _CHECKPOINTS
WEIGHTS = _MOST_STEPS * _LONGEST


def tape_vectors(rows: int) -> int:
    return _LONGEST + _KEPT_PER_ROW * min(rows, _KEPT_ROWS)


@kernel
def fill_slots(s: System) -> None:
    """Lay out `weight` for the products with A and with its transpose, and clear their adjoint."""
    w = s.wiring
    clear(s.slot_weight, w.slots)
    clear(s.back_weight, w.slots)
    clear(s.back_weight_bar, w.slots)
    for a in range(w.inner_arcs):
        s.slot_weight[w.arc_slot[a]] += s.weight[a]
        s.back_weight[w.arc_slot_back[a]] += s.weight[a]


@kernel
def reverse_slots(s: System) -> None:
    """Turn `back_weight_bar` into `weight_bar`."""
    for a in range(s.wiring.inner_arcs):
        s.weight_bar[a] = s.back_weight_bar[s.wiring.arc_slot_back[a]]


@kernel
def _plan(s: System, piece: int, first: int) -> tuple[float, int, int]:
    """Return a balance's r, the steps of one series and the substeps of one step; one is 1."""
    step = s.piece_step[piece]
    rates = splat(_LEAST_MEAN / step)
    for i in range(first, first + s.wiring.balance, LANES):
        rate = load(s.rate, piece * s.wiring.width + i)
        # In this order a NaN is passed over, and shows in the states instead.
        rates = larger(larger(rate, 0.0 - rate), rates)
    store(s.poisson, 0, rates)  # which is free until `_weigh`
    fastest = 0.0
    for lane in range(LANES):
        fastest = max(fastest, s.poisson[lane])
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
    rate = at(s.rate, piece * n)
    supply = at(s.supply, piece * n)
    h = 1.0 / fastest
    copy(at(series, first), at(x, first), w.balance)
    for j in range(last):
        y = at(series, j * n)
        for i in range(first, first + w.balance, LANES):
            change = load(supply, i) - load(rate, i) * load(y, i)
            for slot in range(w.slot_start[i // LANES], w.slot_start[i // LANES + 1], LANES):
                change += load(s.slot_weight, slot) * gather(y, w.slot_origin, slot)
            store(y, n + i, load(y, i) + h * change)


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
    rate = at(s.rate, piece * n)
    rate_bar = at(s.rate_bar, piece * n)
    bar = s.work
    change_bar = at(s.work, n)
    h = 1.0 / fastest
    clear(at(bar, first), w.balance)
    for j in range(last, -1, -1):
        y = at(series, j * n)
        if j < last:
            for i in range(first, first + w.balance, LANES):
                store(change_bar, i, h * load(bar, i))
        for i in range(first, first + w.balance, LANES):
            carried = load(bar, i)
            for step in range(steps):
                carried += s.poisson[step * _LONGEST + j] * load(after, step * n + i)
            if j < last:
                u = load(change_bar, i)
                state = load(y, i)
                store(rate_bar, i, load(rate_bar, i) - u * state)
                store(s.supply_bar, i, load(s.supply_bar, i) + u)
                carried -= u * load(rate, i)
                for slot in range(w.slot_start[i // LANES], w.slot_start[i // LANES + 1], LANES):
                    pulled = gather(change_bar, w.slot_origin, slot)
                    carried += load(s.back_weight, slot) * pulled
                    store(s.back_weight_bar, slot, load(s.back_weight_bar, slot) + pulled * state)
            store(bar, i, carried)


@kernel
def advance(s: System, piece: int, norm: float) -> bool:
    """Fill the states of one piece. Return False if it is too stiff to attempt."""
    if not norm * s.piece_step[piece] <= s.stiffest:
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
