"""The compiled model of a building."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from attrs import field, frozen, validators

from seqcal.building.model import BuildingModel
from seqcal.building.quantities import Expression, Term
from seqcal.building.resolved import ResolvedBuilding
from seqcal.core.model import ForwardModel, LinearSystem, Simulation, changes_length
from seqcal.kernels.network import CompiledSystem, working_memory
from seqcal.kernels.system import System, Wiring
from seqcal.kernels.vector import LANES, padded
from seqcal.util.arrays import Bools, Floats, Ints, as_floats

_WIDEST_DENSE = 256  # states, beyond which the dense path's tape takes too much memory
# Rough counts, from which the cheaper path is chosen. The sparse path multiplies by the matrix so
# often to start a piece and for each unit of its norm; the dense one to start an exponential.
_PRODUCTS_PER_PIECE = 6
_PRODUCTS_PER_NORM = 1.5
_PRODUCTS_PER_EXPONENTIAL = 12
# The sparse path's cost grows with the norm of A times the step. A search may try any point, and
# one with next to no heat capacity would take minutes. So what is far stiffer than the priors'
# typical values, and has a time constant of a hundredth of a step, counts as impossible.
_STIFFER = 100.0
_STIFFEST_IN_SEARCH = 200.0
_STIFFEST_IN_SIMULATION = 6e5


def _fields(prefix: str, names: str, rows: list[tuple[Any, ...]]) -> dict[str, Any]:
    table = np.array(rows, dtype=float).reshape(-1, len(names.split()))
    return {f"{prefix}_{name}": column for name, column in zip(names.split(), table.T, strict=True)}


def _by_neighbours(resolved: ResolvedBuilding, keys: list[tuple[str, str]]) -> list[int]:
    """Order each balance's states by their number of neighbours, so that few slots stay empty."""
    neighbours = {key: set[str]() for key in keys}
    for quantity in resolved.quantities:
        for link in resolved.links(quantity):
            if all((end, quantity) in neighbours for end in link.ends):
                for end in link.ends:
                    neighbours[end, quantity].update(link.ends)
    ranks = [(resolved.quantities.index(key[1]), -len(neighbours[key])) for key in keys]
    return sorted(range(len(keys)), key=ranks.__getitem__)


def _slots(inner: list[tuple[Any, ...]], width: int) -> dict[str, Any]:
    """Lay out the inner arcs in sliced ELLPACK form, in which parallel ones share a slot."""
    neighbours: list[dict[int, int]] = [{} for _ in range(width)]
    for to, origin, *_ in inner:
        neighbours[to].setdefault(origin, len(neighbours[to]))
    most = np.reshape([len(each) for each in neighbours], (-1, LANES)).max(axis=1)
    start = LANES * np.append(0, most.cumsum())

    def slot(to: int, origin: int) -> int:
        return int(start[to // LANES]) + LANES * neighbours[to][origin] + to % LANES

    arc_slot = [slot(to, origin) for to, origin, *_ in inner]
    # An empty slot has no weight, but must not read what another balance left behind.
    slot_origin = np.repeat(np.arange(0, width, LANES), LANES * most)
    slot_origin[arc_slot] = [origin for _, origin, *_ in inner]
    return {
        "slots": start[-1],
        "slot_start": start,
        "slot_origin": slot_origin,
        "arc_slot": arc_slot,
        "arc_slot_back": [slot(origin, to) for to, origin, *_ in inner],
    }


class Circuit:
    """A resolved building as arrays.

    Attributes
    ----------
    columns
        The kernel's state for each output.
    dense, sparse
        The wiring of each path.
    terms, term_drivers
        Every term, and the driver that it adds to.
    shapes_matrix
        Marks the drivers that A depends on.
    """

    def __init__(self, resolved: ResolvedBuilding) -> None:
        self._sums: list[Expression] = []
        keys = [(output.zone, output.quantity) for output in resolved.outputs]
        sizes = [sum(quantity == q for _, quantity in keys) for q in resolved.quantities]
        block = LANES if sum(sizes) <= LANES else padded(max(sizes))
        apart = block - sizes[0] if sum(sizes) > LANES else 0  # each balance in a block of its own
        self.columns: Ints = np.arange(len(keys)) + apart * (np.arange(len(keys)) >= sizes[0])
        width = -(-(int(self.columns[-1]) + 1) // block) * block
        if block > LANES:
            self.columns[_by_neighbours(resolved, keys)] = self.columns.copy()
        state = dict(zip(keys, self.columns.tolist(), strict=True))

        one = self._driver((Term(1.0),))
        capacity = np.full(width, one)
        for (name, quantity), i in state.items():
            volume = (Term(resolved.building.zones[name].volume),) if quantity == "co2" else None
            capacity[i] = self._driver(volume or resolved.capacitance[name])
        walls = [self._driver(link.amount) for link in resolved.walls]
        inverted = len(self._sums)
        openings = [self._driver(link.amount) for link in resolved.openings]
        exchanges = [self._driver(link.amount) for link in resolved.exchanges]
        matrix_drivers = len(self._sums)
        boundary = {key: self._driver(terms) for key, terms in resolved.boundary.items()}
        people = {name: self._driver(terms) for name, terms in resolved.occupancy.items() if terms}

        inner = []
        outer = []
        sources = []
        for quantity in resolved.quantities:
            air = 1.0 if quantity == "co2" else resolved.heat_capacity
            ways = [(d, air, -air) for d in openings] + [(d, air, air) for d in exchanges]
            ways += [(d, 1.0, 1.0) for d in walls if quantity == "temperature"]
            for link, (driver, *factors) in zip(resolved.links(quantity), ways, strict=True):
                for (origin, to), factor in zip((link.ends, link.ends[::-1]), factors, strict=True):
                    if (i := state.get((to, quantity))) is None:
                        continue
                    if (j := state.get((origin, quantity))) is None:
                        outer.append((i, boundary[origin, quantity], 0, driver, factor))
                    else:
                        inner.append((i, j, j * block + i % block, driver, factor))
            each = {name: resolved.given_off(name, quantity) for name in people}
            kinds = dict.fromkeys([resolved.person[quantity], *each.values()])
            person = {terms: self._driver(terms) for terms in kinds}
            scale = 1e6 if quantity == "co2" else 1.0
            sources += [(state[n, quantity], d, person[each[n]], scale) for n, d in people.items()]
        unit = self._driver((Term(1.0),))
        for name, terms in resolved.heat.items():
            if terms:
                sources.append((state[name, "temperature"], self._driver(terms), unit, 1.0))
        inner.sort()

        self.terms = [term for terms in self._sums for term in terms]
        self.term_drivers = np.repeat(np.arange(len(self._sums)), [len(s) for s in self._sums])
        self.inferred = np.array([term.parameter is not None for term in self.terms])
        self.shapes_matrix = np.arange(padded(len(self._sums))) < matrix_drivers
        transfers = [(openings[a], openings[b], sign) for a, b, sign in resolved.topology.transfers]
        self.dense = Wiring(
            width=width,
            balance=block,
            block=block,
            drivers=len(self.shapes_matrix),
            inverted=inverted,
            shaping=matrix_drivers,
            shaping_terms=(self.term_drivers[self.inferred] < matrix_drivers).sum(),
            capacity=capacity,
            terms=self.inferred.sum(),
            term_driver=self.term_drivers[self.inferred],
            transfers=len(transfers),
            **_fields("transfer", "to origin sign", transfers),
            inner_arcs=len(inner),
            arcs=len(inner) + len(outer),
            arc_row=np.searchsorted([arc[0] for arc in inner], np.arange(width + 1)),
            **_fields("arc", "to origin cell driver factor", inner + outer),
            **_slots(inner, width),
            sources=len(sources),
            **_fields("source", "to first second factor", sources),
        )
        self.sparse = self.dense.replace(block=0)

    def _driver(self, terms: Expression) -> int:
        self._sums.append(terms)
        return len(self._sums) - 1


class _Numbering(NamedTuple):
    """A circuit's terms and initial states, by index instead of by name."""

    term_parameter: Ints  # of the inferred terms
    term_input: Ints  # -1 for none
    term_weight: Floats
    initial_parameter: Ints
    typical: Floats  # size of each parameter


@frozen(slots=False)
class Network(BuildingModel):
    """A building's CO2 and heat balances, compiled, and exact at any step.

    A subclass may override `simulate`. It is then estimated as a model in plain Python.

    Parameters
    ----------
    building
        The description.
    path
        "dense" or "sparse" propagation. By default, whichever costs less in each window.
    """

    path: str | None = field(
        default=None, kw_only=True, validator=validators.in_([None, "dense", "sparse"])
    )

    @property
    def _has_other_equations(self) -> bool:
        """Whether a subclass may compute anything, so that no shortcut can be trusted."""
        return type(self).simulate is not Network.simulate

    def parts(self, *, exact: bool = False) -> Sequence[ForwardModel]:
        return [self] if self._has_other_equations else super().parts(exact=exact)

    def reach(self, zones: Sequence[str]) -> Bools:
        owner = ForwardModel if self._has_other_equations else BuildingModel
        return owner.reach(self, zones)

    def bind(self, times: Floats, inputs: Mapping[str, Floats], slots: Ints) -> Simulation:
        if self._has_other_equations:
            return Simulation(self, times, inputs, slots)
        compiled = self._compile(times, inputs, slots, _STIFFEST_IN_SEARCH)
        return CompiledSimulation(self, times, inputs, slots, compiled)

    def simulate(
        self, values: Mapping[str, Any], times: Floats, inputs: Mapping[str, Floats]
    ) -> Floats:
        values, times, inputs = self.checked(values, times, inputs)
        paths = np.column_stack([np.broadcast_to(v, len(times)) for v in values.values()])
        theta, slots = np.unique(paths.astype(float), return_inverse=True)
        compiled = self._compile(times, inputs, slots.reshape(paths.shape), _STIFFEST_IN_SIMULATION)
        return np.asarray(compiled.states(theta[None])[0])

    @cached_property
    def _circuit(self) -> Circuit:
        return Circuit(self.resolved)

    @cached_property
    def _numbering(self) -> _Numbering:
        parameter = {p.name: i for i, p in enumerate(self.parameters)}
        column = {name: i for i, name in enumerate(self.inputs)}
        terms = self._circuit.terms
        lower, _, median, spread = np.array([p.prior.summary_statistics for p in self.parameters]).T
        return _Numbering(
            np.array([parameter[t.parameter] for t in terms if t.parameter is not None], dtype=int),
            np.array([-1 if t.column is None else column[t.column] for t in terms]),
            np.array([t.weight for t in terms]),
            np.array([parameter[str(output.initial)] for output in self.resolved.outputs]),
            np.maximum(np.abs(median), np.where(lower < 0, spread, 0.0)),
        )

    def _compile(
        self, times: Floats, inputs: Mapping[str, Floats], slots: Ints, stiffest: float
    ) -> CompiledSystem:
        """Cut the window into pieces in which the step, the inputs and the slots stay the same."""
        circuit = self._circuit
        numbering = self._numbering
        steps = np.diff(times)
        measured = np.column_stack([*(inputs[name] for name in self.inputs), np.ones(len(times))])
        term_slot = slots[:-1, numbering.term_parameter]
        uneven = changes_length(steps)
        changed = uneven | _differs(measured[:-1]) | _differs(term_slot)
        starts = np.flatnonzero(np.append(True, changed))[: len(steps)]
        term_slot = term_slot[starts]
        weights = numbering.term_weight * measured[starts][:, numbering.term_input]

        known = np.zeros((len(starts), circuit.dense.drivers))
        np.add.at(known.T, circuit.term_drivers[~circuit.inferred], weights[:, ~circuit.inferred].T)

        # A piece in which only the sources change shares the matrix of the piece before it.
        shaping = circuit.shapes_matrix[circuit.term_drivers]
        reshaped = uneven[starts[1:] - 1] | _differs(weights[:, shaping])
        reshaped |= _differs(term_slot[:, shaping[circuit.inferred]])
        matrix = np.maximum.accumulate(np.append(False, reshaped) * np.arange(len(starts)))

        initial_slot = np.full(circuit.dense.width, -1)
        initial_slot[circuit.columns] = slots[0, numbering.initial_parameter]
        norms = self._typical_norm(weights) * steps
        wiring = self._wiring(norms, len(starts), matrices=1 + int(reshaped.sum()))
        system = System(
            wiring=wiring,
            rows=len(times),
            pieces=len(starts),
            piece_start=np.append(starts, len(steps)),
            piece_step=steps[starts],
            piece_matrix=matrix,
            stiffest=max(stiffest, _STIFFER * norms.max(initial=0)),
            known=known,
            term_slot=term_slot,
            term_weight=weights[:, circuit.inferred],
            initial_slot=initial_slot,
            **working_memory(wiring, len(times), len(starts)),
        )
        return CompiledSystem(system, circuit.columns)

    def _typical_norm(self, weights: Floats) -> float:
        """Return the norm of A at typical parameters, given each piece's weights of the terms."""
        circuit, numbering = self._circuit, self._numbering
        wiring = circuit.dense
        sizes = np.abs(weights).max(axis=0, initial=0)
        sizes[circuit.inferred] *= numbering.typical[numbering.term_parameter]
        drivers = as_floats(np.bincount(circuit.term_drivers, sizes, wiring.drivers))
        drivers[: wiring.inverted] = 1 / np.maximum(drivers[: wiring.inverted], 1e-100)
        leaving = np.abs(wiring.arc_factor) * drivers[wiring.arc_driver]
        rates = np.bincount(wiring.arc_to, leaving, wiring.width) * drivers[wiring.capacity]
        return float(2 * rates.max())

    def _wiring(self, norms: Floats, pieces: int, matrices: int) -> Wiring:
        """Choose the dense or the sparse path, given each step times the typical norm."""
        circuit = self._circuit
        dense = circuit.dense
        if self.path is not None or dense.block <= LANES or not len(norms):
            return circuit.sparse if self.path == "sparse" else dense
        cheaper = _sparse_is_cheaper(dense, norms, pieces, matrices)
        return circuit.sparse if cheaper or dense.block > _WIDEST_DENSE else dense


def _differs(rows: Any) -> Any:
    return (rows[1:] != rows[:-1]).any(axis=1)


def _sparse_is_cheaper(wiring: Wiring, norms: Floats, pieces: int, matrices: int) -> bool:
    """Compare rough counts of instructions."""
    sparse_products = _PRODUCTS_PER_PIECE * pieces + (1 + _PRODUCTS_PER_NORM * norms).sum()
    sparse = (wiring.slots + wiring.width) * sparse_products
    squarings = 2 * np.log2(1 + 2 * norms.mean())
    dense_products = matrices * (_PRODUCTS_PER_EXPONENTIAL + squarings)
    dense = wiring.width * wiring.block * (dense_products * wiring.block + len(norms)) / LANES
    return bool(sparse < dense)


class CompiledSimulation(Simulation):
    """A network over one window, computed by the kernels."""

    compiled: CompiledSystem

    def __init__(
        self,
        model: Network,
        times: Floats,
        inputs: Mapping[str, Floats],
        slots: Ints,
        compiled: CompiledSystem,
    ) -> None:
        super().__init__(model, times, inputs, slots)
        self.compiled = compiled

    def states(self, thetas: Floats) -> Floats:
        return self.compiled.states(thetas)

    def relaxation(self, theta: Floats) -> Floats:
        return self.compiled.relaxation(theta)

    def linear_system(self, theta: Floats) -> LinearSystem:
        rates, supply = self.compiled.coefficients(theta)
        pieces = self.compiled.piece_of_step
        return LinearSystem(rates, self.compiled.matrix_of_piece[pieces], supply[pieces])

    def final_jacobian(self, theta: Floats) -> Floats:
        return self.compiled.final_jacobian(theta)
