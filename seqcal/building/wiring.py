"""Number a plan's states, drivers and arcs for the compiled kernels."""

from typing import Any

import numpy as np

from seqcal.building.quantities import Expression, Term
from seqcal.building.resolved import ResolvedBuilding
from seqcal.kernels.system import Wiring
from seqcal.kernels.vector import LANES, padded
from seqcal.util.arrays import Ints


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
    """A plan as arrays.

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
