"""A network's A and b as dense arrays in the order of its outputs, and their adjoint."""

from seqcal.kernels.jit import entry, inline, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record
from seqcal.kernels.system import (
    System,
    assemble_matrix,
    assemble_supply,
    reverse_matrix,
    reverse_supply,
    set_drivers,
)
from seqcal.kernels.vector import clear
from seqcal.util.arrays import Floats, Ints


class Matrices(Record):
    """A system, and where its matrices are written."""

    system: System
    n: int  # outputs
    m: int  # and padded
    column: Ints  # (n,) the system's state for each output
    arc_cell: Ints  # (inner arcs,) place in A
    number: Ints  # (pieces,) of each piece's A
    rates: Floats  # (matrices, n, m)
    rates_bar: Floats
    supply: Floats  # (pieces, m)
    supply_bar: Floats


@inline
def _of_piece(x: Matrices, matrices: Floats, piece: int) -> Floats:
    return at(matrices, x.number[piece] * x.n * x.m)  # type: ignore[no-any-return]


@kernel
def assemble(x: Matrices, theta: Floats) -> None:
    """Fill `rates` and `supply`."""
    s = x.system
    w = s.wiring
    for piece in range(s.pieces):
        set_drivers(s, theta, piece)
        if s.piece_matrix[piece] == piece:
            assemble_matrix(s, piece)
            rates = _of_piece(x, x.rates, piece)
            clear(rates, x.n * x.m)
            for a in range(w.inner_arcs):
                rates[x.arc_cell[a]] += s.weight[a]
            for i in range(x.n):
                rates[i * x.m + i] -= s.rate[piece * w.width + x.column[i]]
        assemble_supply(s, piece)
        for i in range(x.n):
            x.supply[piece * x.m + i] = s.supply[piece * w.width + x.column[i]]


@kernel
def reverse_assemble(x: Matrices, gradient: Floats) -> None:
    """Add the effect of `rates_bar` and `supply_bar` to the gradient, just after `assemble`."""
    s = x.system
    w = s.wiring
    for piece in range(s.pieces - 1, -1, -1):
        if piece == s.pieces - 1 or x.number[piece + 1] != x.number[piece]:
            clear(s.weight_bar, w.arcs)
            clear(s.driver_bar, w.drivers)
            assemble_matrix(s, piece)
        for i in range(x.n):
            s.supply_bar[x.column[i]] = x.supply_bar[piece * x.m + i]
        reverse_supply(s, piece, gradient)
        if s.piece_matrix[piece] == piece:
            rates_bar = _of_piece(x, x.rates_bar, piece)
            for a in range(w.inner_arcs):
                s.weight_bar[a] += rates_bar[x.arc_cell[a]]
            for i in range(x.n):
                s.rate_bar[piece * w.width + x.column[i]] = -rates_bar[i * x.m + i]
            reverse_matrix(s, piece, gradient)


@entry
def assemble_at(x: Matrices, theta: Floats) -> None:
    """Fill `rates` and `supply`."""
    assemble(x, at(theta, 0))
