"""The linear system of a network, dx/dt = A x + b, assembled from its parameters.

A window is cut into pieces, within which the step, the inputs and the parameters are constant. In
each piece the parameters set the drivers: every flow, conductance, occupancy, inverse capacity and
boundary value. State i then obeys

    dx_i/dt = sum over arcs into i of w (x_origin - x_i) + sources,
    w = max(0, factor * driver) / capacity_i,

which is upwind transport under mass balance, and conduction too. A name ending in `_bar` holds the
derivative of the result with respect to that value.
"""

from seqcal.kernels.jit import inline, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record
from seqcal.kernels.vector import LANES, clear, copy
from seqcal.util.arrays import Floats, Ints


class Wiring(Record):
    """What a network keeps from window to window."""

    width: int  # states, padded
    balance: int  # width of each independent block of A
    block: int  # the same, or 0 for the sparse path
    drivers: int  # padded
    inverted: int  # the first drivers are given as their inverse: resistances and capacities
    shaping: int  # and this many, those included, are all that A depends on
    capacity: Ints  # (width,) driver of each state's inverse capacity
    terms: int
    shaping_terms: int  # those of the shaping drivers come first
    term_driver: Ints
    transfers: int  # mass balance: driver[to] += sign * driver[origin], in this order
    transfer_to: Ints
    transfer_origin: Ints
    transfer_sign: Floats
    inner_arcs: int  # these come first, sorted by target; the origin of the rest is a driver
    arcs: int
    arc_row: Ints  # (width + 1,) first inner arc into each state
    arc_to: Ints
    arc_origin: Ints
    arc_cell: Ints  # place of an inner arc in the dense blocks
    arc_driver: Ints
    arc_factor: Floats
    slots: int  # of the sparse path: a vector of them for each neighbour of a vector of states
    slot_start: Ints  # (width / LANES + 1,)
    slot_origin: Ints
    arc_slot: Ints  # (inner arcs,)
    arc_slot_back: Ints  # that of the opposite direction
    sources: int  # factor * driver[first] * driver[second] / capacity
    source_to: Ints
    source_first: Ints
    source_second: Ints
    source_factor: Floats


class System(Record):
    """A network over one window, with the working memory of one thread."""

    wiring: Wiring
    rows: int
    pieces: int
    piece_start: Ints  # (pieces + 1,) first step
    piece_step: Floats  # seconds
    piece_matrix: Ints  # the first piece with the same A and step
    stiffest: float  # norm of A times the step, beyond which the sparse path gives up
    known: Floats  # (pieces, drivers)
    term_slot: Ints  # (pieces, terms) parameter of each term, or -1
    term_weight: Floats  # (pieces, terms)
    initial_slot: Ints  # (width,) parameter of each initial state, or -1
    driver: Floats  # (pieces, drivers)
    driver_bar: Floats
    weight: Floats  # (arcs,) w
    weight_bar: Floats
    rate: Floats  # (pieces, width) -A_ii
    rate_bar: Floats
    supply: Floats  # (pieces, width) b
    supply_bar: Floats
    states: Floats  # (rows, width)
    states_bar: Floats
    tape: Floats  # intermediate values of the propagator
    work: Floats
    poisson: Floats  # weights of the sparse path's series
    slot_weight: Floats  # A without its diagonal
    back_weight: Floats  # the same of its transpose
    back_weight_bar: Floats


@inline
def _add_terms(s: System, theta: Floats, piece: int, first: int, last: int) -> None:
    w = s.wiring
    d = at(s.driver, piece * w.drivers)
    slot = at(s.term_slot, piece * w.terms)
    weight = at(s.term_weight, piece * w.terms)
    for t in range(first, last):
        if slot[t] >= 0:
            d[w.term_driver[t]] += weight[t] * theta[slot[t]]


@inline
def _reverse_terms(s: System, gradient: Floats, piece: int, first: int, last: int) -> None:
    w = s.wiring
    slot = at(s.term_slot, piece * w.terms)
    weight = at(s.term_weight, piece * w.terms)
    for t in range(first, last):
        if slot[t] >= 0:
            gradient[slot[t]] += weight[t] * s.driver_bar[w.term_driver[t]]


@kernel
def set_drivers(s: System, theta: Floats, piece: int) -> None:
    """Fill a piece's drivers. Those that shape A are kept by the first piece that has that A."""
    w = s.wiring
    d = at(s.driver, piece * w.drivers)
    known = at(s.known, piece * w.drivers)
    first = 0 if s.piece_matrix[piece] == piece else w.shaping - w.shaping % LANES
    copy(at(d, first), at(known, first), w.drivers - first)
    _add_terms(s, theta, piece, w.shaping_terms, w.terms)
    if s.piece_matrix[piece] == piece:
        _add_terms(s, theta, piece, 0, w.shaping_terms)
        for i in range(w.inverted):
            d[i] = 1.0 / d[i]
        for t in range(w.transfers):
            d[w.transfer_to[t]] += w.transfer_sign[t] * d[w.transfer_origin[t]]


@kernel
def assemble_matrix(s: System, piece: int) -> float:
    """Fill `weight` and the piece's `rate`, and return a bound on the norm of A."""
    w = s.wiring
    d = at(s.driver, s.piece_matrix[piece] * w.drivers)
    rate = at(s.rate, piece * w.width)
    a = 0
    for i in range(w.width):
        inverse = d[w.capacity[i]]
        leaving = 0.0
        while a < w.arc_row[i + 1]:
            weight = max(0.0, w.arc_factor[a] * d[w.arc_driver[a]]) * inverse
            s.weight[a] = weight
            leaving = leaving + weight
            a = a + 1
        rate[i] = leaving
    for a in range(w.inner_arcs, w.arcs):
        i = w.arc_to[a]
        weight = max(0.0, w.arc_factor[a] * d[w.arc_driver[a]]) * d[w.capacity[i]]
        s.weight[a] = weight
        rate[i] += weight
    fastest = 0.0
    for i in range(w.width):
        fastest = max(fastest, abs(rate[i]))
    return 2.0 * fastest


@kernel
def assemble_supply(s: System, piece: int) -> None:
    """Fill the piece's `supply`, once `weight` is set."""
    w = s.wiring
    d = at(s.driver, piece * w.drivers)
    shaping = at(s.driver, s.piece_matrix[piece] * w.drivers)
    supply = at(s.supply, piece * w.width)
    clear(supply, w.width)
    for a in range(w.inner_arcs, w.arcs):
        supply[w.arc_to[a]] += s.weight[a] * d[w.arc_origin[a]]
    for a in range(w.sources):
        i = w.source_to[a]
        amount = w.source_factor[a] * d[w.source_first[a]] * d[w.source_second[a]]
        supply[i] += amount * shaping[w.capacity[i]]


@kernel
def reverse_supply(s: System, piece: int, gradient: Floats) -> None:
    """Add the effect of `supply_bar` to the gradient, and to what `reverse_matrix` gathers."""
    w = s.wiring
    bar = s.driver_bar
    d = at(s.driver, piece * w.drivers)
    shaping = at(s.driver, s.piece_matrix[piece] * w.drivers)
    for i in range(w.shaping, w.drivers):
        bar[i] = 0.0
    for a in range(w.inner_arcs, w.arcs):
        supply_bar = s.supply_bar[w.arc_to[a]]
        s.weight_bar[a] += supply_bar * d[w.arc_origin[a]]
        bar[w.arc_origin[a]] += supply_bar * s.weight[a]
    for a in range(w.sources):
        i = w.source_to[a]
        first = w.source_first[a]
        second = w.source_second[a]
        scaled = s.supply_bar[i] * w.source_factor[a]
        bar[w.capacity[i]] += scaled * d[first] * d[second]
        bar[first] += scaled * d[second] * shaping[w.capacity[i]]
        bar[second] += scaled * d[first] * shaping[w.capacity[i]]
    _reverse_terms(s, gradient, piece, w.shaping_terms, w.terms)


@kernel
def reverse_matrix(s: System, piece: int, gradient: Floats) -> None:
    """Add the effect of `weight_bar` and `rate_bar` to the gradient, at the first piece of an A."""
    w = s.wiring
    bar = s.driver_bar
    d = at(s.driver, piece * w.drivers)
    rate_bar = at(s.rate_bar, piece * w.width)
    for a in range(w.arcs):
        i = w.arc_to[a]
        flow = w.arc_factor[a] * d[w.arc_driver[a]]
        # At a flow of exactly zero the derivative is the one from the positive side.
        if flow > 0.0 or (flow == 0.0 and w.arc_factor[a] > 0.0):
            weight_bar = rate_bar[i] + s.weight_bar[a]
            bar[w.arc_driver[a]] += weight_bar * w.arc_factor[a] * d[w.capacity[i]]
            bar[w.capacity[i]] += weight_bar * flow
    for t in range(w.transfers - 1, -1, -1):
        bar[w.transfer_origin[t]] += w.transfer_sign[t] * bar[w.transfer_to[t]]
    for i in range(w.inverted):
        bar[i] *= -d[i] * d[i]
    _reverse_terms(s, gradient, piece, 0, w.shaping_terms)


@kernel
def taylor_terms(norm: float) -> int:
    """Count the terms of (e^X - I) / X that reach rounding error when |X| = norm."""
    terms = 1
    remainder = 0.5 * norm
    while remainder > 1e-12:
        terms += 1
        remainder *= norm / (terms + 1)
    return terms + (terms < 8)  # a short series needs one more for its derivative
