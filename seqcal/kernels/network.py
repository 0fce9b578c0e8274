"""A network's trajectory over a window and its adjoint, by the dense or the sparse path."""

import threading

import numpy as np

from seqcal.kernels import dense, sparse
from seqcal.kernels.jit import entry, inline, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record, scratch
from seqcal.kernels.system import (
    System,
    Wiring,
    assemble_matrix,
    assemble_supply,
    reverse_matrix,
    reverse_supply,
    set_drivers,
)
from seqcal.kernels.vector import clear, combine, copy, padded
from seqcal.util.arrays import Floats, Ints
from seqcal.util.errors import InputError

_BY_SLOT = ("slot_weight", "back_weight", "back_weight_bar")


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


def working_memory(wiring: Wiring, rows: int, pieces: int) -> dict[str, Floats]:
    """Allocate the fields of a `System` that kernels write to."""
    width = wiring.width
    block = wiring.block
    if block:
        tape = scratch(dense.TAPE_MATRICES, width, block)
        work = scratch(dense.WORK_MATRICES, width, block)
        work[1] = np.tile(np.eye(block), (width // block, 1))
    else:
        tape = scratch(sparse.tape_vectors(rows), width)
        work = scratch(sparse.WORK_VECTORS, width)
    return {
        "driver": scratch(pieces, wiring.drivers),
        "driver_bar": scratch(wiring.drivers),
        "weight": scratch(padded(wiring.arcs)),
        "weight_bar": scratch(padded(wiring.arcs)),
        "rate": scratch(pieces, width),
        "rate_bar": scratch(pieces, width),
        "supply": scratch(pieces, width),
        "supply_bar": scratch(width),
        "states": scratch(rows, width),
        "states_bar": scratch(rows, width),
        "tape": tape,
        "work": work,
        **{name: scratch(0 if block else wiring.slots) for name in _BY_SLOT},
        "poisson": scratch(0 if block else sparse.WEIGHTS),
    }


@kernel
def forward(s: System, theta: Floats) -> tuple[int, int]:
    """Fill `states`. Return the last exponential's terms and doublings; -1 doublings is failure."""
    w = s.wiring
    for i in range(w.width):
        s.states[i] = theta[s.initial_slot[i]] if s.initial_slot[i] >= 0 else 0.0
    terms = 0
    doublings = 0
    norm = 0.0
    for piece in range(s.pieces):
        set_drivers(s, theta, piece)
        if s.piece_matrix[piece] == piece:
            norm = assemble_matrix(s, piece)
            if w.block:
                terms, doublings = dense.exponentiate(s, piece, norm)
            else:
                sparse.fill_slots(s)
        else:
            copy(at(s.rate, piece * w.width), at(s.rate, (piece - 1) * w.width), w.width)
        assemble_supply(s, piece)
        if doublings < 0 or (w.block == 0 and not sparse.advance(s, piece, norm)):
            return 0, -1
        if w.block:
            dense.advance(s, piece, doublings)
    return terms, doublings


@kernel
def reverse(s: System, terms: int, doublings: int, gradient: Floats) -> None:
    """Add the effect of `states_bar` and `rate_bar` to the gradient, just after `forward`."""
    w = s.wiring
    for piece in range(s.pieces - 1, -1, -1):
        last = piece == s.pieces - 1
        rate_bar = at(s.rate_bar, piece * w.width)
        fresh = last or s.piece_matrix[piece + 1] != s.piece_matrix[piece]
        if fresh:
            clear(s.weight_bar, w.arcs)
            clear(s.driver_bar, w.drivers)
            if not last:  # else `forward` has left all this in place
                norm = assemble_matrix(s, piece)
                if w.block:
                    terms, doublings = dense.exponentiate(s, piece, norm)
                else:
                    sparse.fill_slots(s)
        else:
            combine(rate_bar, 1.0, rate_bar, 1.0, at(rate_bar, w.width), w.width)
        if w.block:
            dense.adjoint_pass(s, piece, doublings, fresh)
        else:
            sparse.adjoint_pass(s, piece)
        reverse_supply(s, piece, gradient)
        if s.piece_matrix[piece] == piece:
            if w.block:
                dense.exponential_adjoint(s, piece, terms, doublings)
            else:
                sparse.reverse_slots(s)
            reverse_matrix(s, piece, gradient)
    for i in range(w.width):
        if s.initial_slot[i] >= 0:
            gradient[s.initial_slot[i]] += s.states_bar[i]


@entry
def trajectories(s: System, thetas: Floats, columns: Ints, out: Floats) -> None:
    """Write the chosen columns of the states for each row of `thetas` to out[draw, row, column]."""
    for draw in range(thetas.shape[0]):
        failed = forward(s, at(thetas, draw * thetas.shape[1]))[1] < 0
        for k in range(s.rows):
            row = at(s.states, k * s.wiring.width)
            for c in range(columns.shape[0]):
                out[draw, k, c] = np.nan if failed else row[columns[c]]


@entry
def final_jacobian(s: System, theta: Floats, columns: Ints, out: Floats) -> None:
    """Add the derivative of each chosen column of the last state to out[column, parameter]."""
    width = s.wiring.width
    for c in range(columns.shape[0]):
        terms, doublings = forward(s, at(theta, 0))
        if doublings < 0:
            out[c, 0] = np.nan
            continue
        clear(s.states_bar, s.rows * width)
        clear(s.rate_bar, s.pieces * width)
        s.states_bar[(s.rows - 1) * width + columns[c]] = 1.0
        reverse(s, terms, doublings, at(out, c * out.shape[1]))


class CompiledSystem:
    """A `System` that Python can call with any array, from any thread.

    Parameters
    ----------
    columns : (outputs,)
        Where each output lies among the system's states.
    """

    def __init__(self, system: System, columns: Ints) -> None:
        self.system = system
        self.columns = columns
        self._local = threading.local()
        self._local.system = system
        self._least_size = 1 + max(system.term_slot.max(initial=-1), system.initial_slot.max())

    def with_own_memory(self) -> System:
        """Return the system with working memory that nothing else writes to."""
        system = self.system
        return system.replace(**working_memory(system.wiring, system.rows, system.pieces))

    def _for_this_thread(self) -> System:
        if not hasattr(self._local, "system"):
            self._local.system = self.with_own_memory()
        system: System = self._local.system
        return system

    def _checked(self, thetas: Floats) -> Floats:
        """The kernels would read and write beyond a row that is too short."""
        thetas = np.array(thetas, dtype=float, order="C")
        if thetas.ndim != 2 or thetas.shape[1] < self._least_size:
            raise InputError(
                f"expected rows of at least {self._least_size} parameters, not shape {thetas.shape}"
            )
        return thetas

    def states(self, thetas: Floats) -> Floats:
        """Return (draws, rows, outputs) states for (draws, size) parameters."""
        thetas = self._checked(thetas)
        out = np.empty((len(thetas), self.system.rows, len(self.columns)))
        trajectories(self._for_this_thread(), thetas, self.columns, out)
        return out

    def relaxation(self, theta: Floats) -> Floats:
        """Return minus the diagonal of the system's matrix in each step, (rows - 1, outputs)."""
        self.states(theta[None])
        rates = self._for_this_thread().rate[:, self.columns]
        return np.repeat(rates, np.diff(self.system.piece_start), axis=0)

    @property
    def piece_of_step(self) -> Ints:
        return np.repeat(np.arange(self.system.pieces), np.diff(self.system.piece_start))

    @property
    def matrix_of_piece(self) -> Ints:
        """Number the distinct matrices from zero."""
        is_first = self.system.piece_matrix == np.arange(self.system.pieces)
        return np.asarray(np.cumsum(is_first) - 1)

    @property
    def nonlinear_slots(self) -> Ints:
        """The entries of theta in A or in what a person gives off; it is linear in the rest."""
        wiring = self.system.wiring
        drivers = wiring.term_driver
        nonlinear = (drivers < wiring.shaping) | np.isin(drivers, wiring.source_second)
        slots = self.system.term_slot[:, nonlinear]
        return np.asarray(np.unique(slots[slots >= 0]))

    def net_flows(self, size: int) -> Floats:
        """Write each inferred flow that may go either way as weights of (size,) theta and of one.

        Those of the first and the last piece are given.
        """
        system = self.system
        wiring = system.wiring
        either_way = np.unique(wiring.arc_driver[wiring.arc_factor < 0])
        flows = []
        for piece in (0, -1):
            drivers = np.zeros((wiring.drivers, size + 1))
            drivers[:, -1] = system.known[piece]
            used = system.term_slot[piece] >= 0
            places = wiring.term_driver[used], system.term_slot[piece, used]
            np.add.at(drivers, places, system.term_weight[piece, used])
            transfers = wiring.transfer_to, wiring.transfer_origin, wiring.transfer_sign
            for to, origin, sign in zip(*transfers, strict=True):
                drivers[to] += sign * drivers[origin]
            flows += [row for row in drivers[either_way] if row[:-1].any()]
        return np.reshape(flows, (-1, size + 1))

    def matrices(
        self, rates: Floats, supply: Floats, rates_bar: Floats, supply_bar: Floats
    ) -> Matrices:
        """Prepare for this thread to write A and b to these arrays, and to read their adjoints."""
        wiring = self.system.wiring
        n = len(self.columns)
        output = np.zeros(wiring.width, dtype=np.int64)
        output[self.columns] = np.arange(n)
        inner = slice(wiring.inner_arcs)
        return Matrices(
            system=self._for_this_thread(),
            n=n,
            m=padded(n),
            column=self.columns,
            arc_cell=output[wiring.arc_to[inner]] * padded(n) + output[wiring.arc_origin[inner]],
            number=self.matrix_of_piece,
            rates=rates,
            rates_bar=rates_bar,
            supply=supply,
            supply_bar=supply_bar,
        )

    def coefficients(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return each distinct A, (matrices, outputs, outputs), and each piece's b."""
        (theta,) = self._checked(theta[None])
        n = len(self.columns)
        rates = scratch(self.matrix_of_piece.max(initial=-1) + 1, n, padded(n))
        supply = scratch(self.system.pieces, padded(n))
        assemble_at(self.matrices(rates, supply, rates, supply), theta)
        return rates[..., :n], supply[:, :n]

    def final_jacobian(self, theta: Floats) -> Floats:
        """Differentiate the last state: (outputs, size)."""
        (theta,) = self._checked(theta[None])
        out = np.zeros((len(self.columns), len(theta)))
        final_jacobian(self._for_this_thread(), theta, self.columns, out)
        return out
