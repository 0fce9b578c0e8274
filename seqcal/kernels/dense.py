"""Exact propagation of a small network by matrix exponentials, and its adjoint.

States are rows, so with M the transpose of A a step of length h is x + x E + b G, where
E = exp(h M) - I and G is the integral of exp(t M) over the step. Both come from a Taylor series on
a short step, doubled until it is h. Adjoints of matrices are kept transposed, which turns the
reverse of C = A B into A~ += B C~ and B~ += C~ A.
"""

from seqcal.kernels.jit import inline, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.system import System, taylor_terms
from seqcal.kernels.vector import LANES, clear, combine, copy, dot, load, row_times, splat, store
from seqcal.util.arrays import Floats

MOST_DOUBLINGS = 48
_SERIES = 10  # matrices on the tape before the doublings: X, X², then the stages of Horner's rule
TAPE_MATRICES = _SERIES + 2 * (MOST_DOUBLINGS + 1)
WORK_MATRICES = 8


@inline
def _product(
    out: Floats, add: Floats, scale: float, a: Floats, b: Floats, m: int, layout: tuple[int, ...]
) -> None:
    """out = add + scale * a b, of size (m, m). `layout` is the inner size and three strides."""
    inner, a_row, a_inner, b_inner = layout
    for i in range(0, m, 4):
        for j in range(0, m, LANES):
            c0 = c1 = c2 = c3 = splat(0.0)
            for k in range(inner):
                left = at(a, i * a_row + k * a_inner)
                right = load(b, k * b_inner + j)
                c0 += left[0] * right
                c1 += left[a_row] * right
                c2 += left[2 * a_row] * right
                c3 += left[3 * a_row] * right
            cell = i * m + j
            store(out, cell, load(add, cell) + scale * c0)
            store(out, cell + m, load(add, cell + m) + scale * c1)
            store(out, cell + 2 * m, load(add, cell + 2 * m) + scale * c2)
            store(out, cell + 3 * m, load(add, cell + 3 * m) + scale * c3)


@kernel
def _multiply(s: System, out: Floats, add: Floats, scale: float, a: Floats, b: Floats) -> None:
    """out = add + scale * a b in every block."""
    m = s.wiring.block
    for o in range(0, s.wiring.width * m, m * m):
        if m == LANES:  # constant sizes unroll
            _product(at(out, o), at(add, o), scale, at(a, o), at(b, o), LANES, (8, 8, 1, 8))
        else:
            _product(at(out, o), at(add, o), scale, at(a, o), at(b, o), m, (m, m, 1, m))


@inline
def _taped(s: System, index: int) -> Floats:
    return at(s.tape, index * s.wiring.width * s.wiring.block)  # type: ignore[no-any-return]


@inline
def _stage(s: System, j: int) -> Floats:
    """P_j of Horner's rule, for an odd j."""
    return _taped(s, 2 + j // 2)


@inline
def _spare(s: System, index: int) -> Floats:
    """Working matrices: 0 is always zero and 1 the identity; 2 and 3 gather E~ and G~."""
    return at(s.work, index * s.wiring.width * s.wiring.block)  # type: ignore[no-any-return]


@kernel
def exponentiate(s: System, piece: int, norm: float) -> tuple[int, int]:
    """Put E and G on the tape. Return the Taylor terms and doublings, or -1 doublings."""
    w = s.wiring
    m = w.block
    size = w.width * w.block
    h = s.piece_step[piece]
    doublings = 0
    while not norm * h <= 0.5:
        h *= 0.5
        doublings += 1
        if doublings > MOST_DOUBLINGS:
            return 0, -1
    terms = taylor_terms(norm * h)
    terms += terms % 2
    x = _taped(s, 0)
    zero = _spare(s, 0)
    identity = _spare(s, 1)
    clear(x, size)
    for a in range(w.inner_arcs):
        x[w.arc_cell[a]] += h * s.weight[a]
    for first in range(0, w.width, m):
        for i in range(m):
            x[(first + i) * m + i] -= h * s.rate[piece * w.width + first + i]
    square = _taped(s, 1)
    _multiply(s, square, zero, 1.0, x, x)
    # Horner's rule, two terms at a time: P_j = I + X / (j + 1) + X² P_(j+2) / ((j + 1) (j + 2)).
    for j in range(terms - 1, 0, -2):
        stage = _stage(s, j)
        combine(stage, 1.0, identity, 1.0 / (j + 1), x, size)
        if j < terms - 1:
            _multiply(s, stage, stage, 1.0 / ((j + 1) * (j + 2)), square, _stage(s, j + 2))
    _multiply(s, _taped(s, _SERIES), zero, 1.0, x, _stage(s, 1))
    combine(_taped(s, _SERIES + 1), h, _stage(s, 1), 0.0, zero, size)
    for level in range(_SERIES, _SERIES + 2 * doublings, 2):
        for which in range(level, level + 2):  # E <- 2 E + E E, G <- 2 G + E G
            old = _taped(s, which)
            new = _taped(s, which + 2)
            combine(new, 2.0, old, 0.0, zero, size)
            _multiply(s, new, new, 1.0, _taped(s, level), old)
    return terms, doublings


@inline
def _apply(out: Floats, add: Floats, x: Floats, matrix: Floats, width: int, m: int) -> None:
    """out = add + x + x matrix."""
    if m == LANES:
        for i in range(0, width, LANES):
            change = row_times(at(x, i), at(matrix, i * LANES), LANES, LANES)
            store(out, i, load(add, i) + load(x, i) + change)
        return
    for first in range(0, width, m):
        for j in range(0, m, LANES):
            change = row_times(at(x, first), at(matrix, first * m + j), m, m)
            store(out, first + j, load(add, first + j) + load(x, first + j) + change)


@kernel
def advance(s: System, piece: int, doublings: int) -> None:
    """Fill the states of one piece."""
    width = s.wiring.width
    m = s.wiring.block
    e = _taped(s, _SERIES + 2 * doublings)
    g = _taped(s, _SERIES + 2 * doublings + 1)
    forced = _spare(s, 4)
    supply = at(s.supply, piece * width)
    for first in range(0, width, m):
        for j in range(0, m, LANES):
            store(forced, first + j, row_times(at(supply, first), at(g, first * m + j), m, m))
    for k in range(s.piece_start[piece], s.piece_start[piece + 1]):
        _apply(at(s.states, (k + 1) * width), forced, at(s.states, k * width), e, width, m)


@kernel
def adjoint_pass(s: System, piece: int, doublings: int, fresh: bool) -> None:
    """Carry `states_bar` back through one piece, gathering E~, G~ and `supply_bar`."""
    width = s.wiring.width
    m = s.wiring.block
    e = _taped(s, _SERIES + 2 * doublings)
    g = _taped(s, _SERIES + 2 * doublings + 1)
    e_bar = _spare(s, 2)
    g_bar = _spare(s, 3)
    summed = _spare(s, 4)
    transposed = _spare(s, 5)
    if fresh:
        clear(e_bar, 2 * width * m)
        for o in range(0, width * m, m * m):
            for i in range(m):
                for j in range(m):
                    transposed[o + i * m + j] = e[o + j * m + i]
    start = s.piece_start[piece]
    stop = s.piece_start[piece + 1]
    clear(summed, width)
    for k in range(stop - 1, start - 1, -1):
        here = at(s.states_bar, k * width)
        after = at(s.states_bar, (k + 1) * width)
        combine(summed, 1.0, summed, 1.0, after, width)
        _apply(here, here, after, transposed, width, m)
    for first in range(0, width, m):
        after = at(s.states_bar, (start + 1) * width + first)
        block = at(e_bar, first * m)
        before = at(s.states, start * width + first)
        _product(block, block, 1.0, after, before, m, (stop - start, 1, width, width))
        for i in range(first, first + m):
            row = at(g_bar, i * m)
            combine(row, 1.0, row, summed[i], at(s.supply, piece * width + first), m)
            s.supply_bar[i] = dot(at(g, i * m), at(summed, first), m)


@kernel
def exponential_adjoint(s: System, piece: int, terms: int, doublings: int) -> None:
    """Turn E~ and G~ into `weight_bar` and `rate_bar`."""
    w = s.wiring
    m = w.block
    size = w.width * w.block
    h = s.piece_step[piece] / (1 << doublings)
    zero = _spare(s, 0)
    e_bar = _spare(s, 2)
    g_bar = _spare(s, 3)
    old = _spare(s, 4)
    x_bar = _spare(s, 6)
    for level in range(_SERIES + 2 * doublings - 2, _SERIES - 2, -2):
        e = _taped(s, level)
        g = _taped(s, level + 1)
        copy(old, e_bar, size)
        combine(e_bar, 2.0, old, 0.0, zero, size)
        _multiply(s, e_bar, e_bar, 1.0, e, old)
        _multiply(s, e_bar, e_bar, 1.0, old, e)
        _multiply(s, e_bar, e_bar, 1.0, g, g_bar)
        copy(old, g_bar, size)
        combine(g_bar, 2.0, old, 0.0, zero, size)
        _multiply(s, g_bar, g_bar, 1.0, old, e)
    x = _taped(s, 0)
    p_bar = g_bar
    _multiply(s, x_bar, zero, 1.0, _stage(s, 1), e_bar)
    combine(p_bar, h, g_bar, 0.0, zero, size)
    _multiply(s, p_bar, p_bar, 1.0, e_bar, x)
    square_bar = _spare(s, 7)
    clear(square_bar, size)
    for j in range(1, terms, 2):
        combine(x_bar, 1.0, x_bar, 1.0 / (j + 1), p_bar, size)
        if j < terms - 1:
            scale = 1.0 / ((j + 1) * (j + 2))
            _multiply(s, square_bar, square_bar, scale, _stage(s, j + 2), p_bar)
            _multiply(s, old, zero, scale, p_bar, _taped(s, 1))
            p_bar, old = old, p_bar
    _multiply(s, x_bar, x_bar, 1.0, x, square_bar)
    _multiply(s, x_bar, x_bar, 1.0, square_bar, x)
    for first in range(0, w.width, m):
        for i in range(first, first + m):
            row = at(x_bar, i * m - first)
            s.rate_bar[piece * w.width + i] -= h * row[i]
            for a in range(w.arc_row[i], w.arc_row[i + 1]):
                s.weight_bar[a] = h * row[w.arc_origin[a]]
