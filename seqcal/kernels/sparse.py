"""Exact propagation of a large network at a cost that follows its arcs, and its adjoint.

Over a span h the state is the Taylor series x + f v_1 + f² v_2 + ... in the fraction f of the span,
with v_1 = h (A x + b) and v_j = h A v_(j-1) / j, summed to rounding error. One series serves as
many steps as keep it tame; a stiff or long step is cut into substeps instead.
"""

import math

from seqcal.kernels.jit import kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.system import System, taylor_terms
from seqcal.kernels.vector import LANES, clear, combine, copy, load, store
from seqcal.util.arrays import Floats

LARGEST_NORM = 4.0
MOST_SUBSTEPS = 1e5
TAPE_VECTORS = 32
_MOST_STEPS = 16  # of one series
_CHECKPOINTS = 64
WORK_VECTORS = 2 + TAPE_VECTORS + _CHECKPOINTS


@kernel
def _plan(s: System, piece: int, norm: float) -> tuple[int, int]:
    """Return the steps of one series and the substeps of one step; one of them is 1."""
    tameness = norm * s.piece_step[piece] / LARGEST_NORM
    return max(1, int(1.0 / max(tameness, 1.0 / _MOST_STEPS))), max(1, math.ceil(tameness))


@kernel
def _expand(s: System, piece: int, x: Floats, terms: int, h: float) -> None:
    """Write x, v_1, v_2, ... to the tape."""
    w = s.wiring
    n = w.width
    row = w.arc_row
    origin = w.arc_origin
    weight = s.weight
    rate = at(s.rate, piece * n)
    supply = at(s.supply, piece * n)
    copy(s.tape, x, n)
    for j in range(1, terms + 1):
        before = at(s.tape, (j - 1) * n)
        v = at(s.tape, j * n)
        a = 0
        for i in range(n):
            inflow = 0.0
            while a < row[i + 1]:  # a `for` would be vectorised, which is slow for three arcs
                inflow += weight[a] * before[origin[a]]
                a += 1
            v[i] = inflow
        first = 1.0 if j == 1 else 0.0
        for i in range(0, n, LANES):
            change = load(v, i) - load(rate, i) * load(before, i) + first * load(supply, i)
            store(v, i, h / j * change)


@kernel
def _sum_series(s: System, out: Floats, terms: int, fraction: float) -> None:
    n = s.wiring.width
    copy(out, at(s.tape, terms * n), n)
    for j in range(terms - 1, -1, -1):
        combine(out, fraction, out, 1.0, at(s.tape, j * n), n)


@kernel
def _reverse_series(s: System, piece: int, after: Floats, steps: int, terms: int, h: float) -> None:
    """From the adjoints of `steps` even fractions of the taped series, put that of x in `work`."""
    w = s.wiring
    n = w.width
    weight = s.weight
    weight_bar = s.weight_bar
    to = w.arc_to
    origin = w.arc_origin
    rate = at(s.rate, piece * n)
    rate_bar = at(s.rate_bar, piece * n)
    scaled = at(s.work, n)
    bars = at(s.work, 2 * n)
    clear(bars, (terms + 1) * n)
    for k in range(steps):
        power = 1.0
        for j in range(terms + 1):
            combine(at(bars, j * n), 1.0, at(bars, j * n), power, at(after, k * n), n)
            power *= (k + 1) / steps
    for j in range(terms, 0, -1):
        before = at(s.tape, (j - 1) * n)
        bar = at(bars, (j - 1) * n)
        for i in range(0, n, LANES):
            u = h / j * load(bars, j * n + i)
            store(scaled, i, u)
            store(rate_bar, i, load(rate_bar, i) - u * load(before, i))
            store(bar, i, load(bar, i) - u * load(rate, i))
        for a in range(w.inner_arcs):
            pulled = scaled[to[a]]
            i = origin[a]
            weight_bar[a] += pulled * before[i]
            bar[i] += weight[a] * pulled
    combine(s.supply_bar, 1.0, s.supply_bar, 1.0, scaled, n)
    copy(s.work, bars, n)


@kernel
def advance(s: System, piece: int, norm: float) -> bool:
    """Fill the states of one piece. Return False if it is too stiff to attempt."""
    if not norm * s.piece_step[piece] <= LARGEST_NORM * MOST_SUBSTEPS:
        return False
    n = s.wiring.width
    stop = s.piece_start[piece + 1]
    most, substeps = _plan(s, piece, norm)
    for k in range(s.piece_start[piece], stop, most):
        steps = min(most, stop - k)
        h = steps * s.piece_step[piece] / substeps
        terms = taylor_terms(norm * h)
        for substep in range(substeps):
            _expand(s, piece, at(s.states, (k + min(substep, 1)) * n), terms, h)
            for i in range(1, steps + 1):
                _sum_series(s, at(s.states, (k + i) * n), terms, i / steps)
    return True


@kernel
def adjoint_pass(s: System, piece: int, norm: float) -> None:
    """Carry `states_bar` back through one piece, gathering the adjoints of A and b."""
    n = s.wiring.width
    first = s.piece_start[piece]
    stop = s.piece_start[piece + 1]
    most, substeps = _plan(s, piece, norm)
    saved = at(s.work, (2 + TAPE_VECTORS) * n)
    clear(s.supply_bar, n)
    for k in range(stop - 1 - (stop - 1 - first) % most, first - 1, -most):
        steps = min(most, stop - k)
        after = at(s.states_bar, (k + 1) * n)
        h = steps * s.piece_step[piece] / substeps
        terms = taylor_terms(norm * h)
        for end in range(substeps, 0, -_CHECKPOINTS):  # recomputing bounds the memory
            start = max(0, end - _CHECKPOINTS)
            copy(saved, at(s.states, k * n), n)
            for i in range(end - 1):
                _expand(s, piece, at(saved, max(0, i - start) * n), terms, h)
                _sum_series(s, at(saved, max(0, i + 1 - start) * n), terms, 1.0)
            for i in range(end - start - 1, -1, -1):
                _expand(s, piece, at(saved, i * n), terms - 1, h)
                _reverse_series(s, piece, after, steps, terms, h)
                after = s.work
        row = at(s.states_bar, k * n)
        combine(row, 1.0, row, 1.0, s.work, n)
