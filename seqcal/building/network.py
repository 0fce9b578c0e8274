"""The compiled model of a building."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from attrs import field, frozen, validators

from seqcal.building.base import BuildingModel
from seqcal.building.wiring import Circuit
from seqcal.core.model import Simulation
from seqcal.kernels import network
from seqcal.kernels.system import System, Wiring
from seqcal.kernels.vector import LANES
from seqcal.util.arrays import Floats, Ints, as_floats

_WIDEST_DENSE = 256


@frozen(slots=False)
class Network(BuildingModel):
    """A building's CO2 and heat balances, compiled, and exact at any step.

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

    @cached_property
    def _circuit(self) -> Circuit:
        return Circuit(self.plan)

    @cached_property
    def _numbering(self) -> tuple[Ints, Ints, Floats, Ints, Floats]:
        """Parameter, input and weight of each term; initial parameters; typical parameters."""
        parameter = {p.name: i for i, p in enumerate(self.parameters)}
        column = {name: i for i, name in enumerate(self.inputs)}
        terms = self._circuit.terms
        marks = np.array([p.prior.landmarks for p in self.parameters])
        return (
            np.array([parameter[t.parameter] for t in terms if t.parameter is not None], dtype=int),
            np.array([-1 if t.column is None else column[t.column] for t in terms]),
            np.array([t.weight for t in terms]),
            np.array([parameter[str(output.initial)] for output in self.outputs]),
            np.maximum(np.abs(marks[:, 2]), marks[:, 3] * (marks[:, 0] < 0)),
        )

    def bind(
        self, times: Floats, inputs: Mapping[str, Floats], slots: Ints
    ) -> "CompiledSimulation":
        circuit, steps = self._circuit, np.diff(times)
        parameter, column, weight, initial, typical = self._numbering
        measured = np.column_stack([*(inputs[name] for name in self.inputs), np.ones(len(times))])
        term_slot = slots[:-1, parameter]
        uneven = np.abs(np.diff(steps)) > 1e-9 * steps[1:]
        changed = uneven | _differs(measured[:-1]) | _differs(term_slot)
        starts = np.flatnonzero(np.append(True, changed))[: len(steps)]
        weights, term_slot = weight * measured[starts][:, column], term_slot[starts]
        known, fixed = np.zeros((len(starts), circuit.dense.drivers)), ~circuit.inferred
        np.add.at(known.T, circuit.term_drivers[fixed], weights[:, fixed].T)
        shaping = circuit.shapes_matrix[circuit.term_drivers]
        reshaped = uneven[starts[1:] - 1] | _differs(weights[:, shaping])
        reshaped |= _differs(term_slot[:, shaping[circuit.inferred]])
        matrix = np.maximum.accumulate(np.append(False, reshaped) * np.arange(len(starts)))
        initial_slot = np.full(circuit.dense.width, -1)
        initial_slot[circuit.columns] = slots[0, initial]
        wiring = circuit.sparse if self.path == "sparse" else circuit.dense
        if self.path is None and wiring.block > LANES and len(steps):
            sizes = np.abs(weights).max(axis=0)
            sizes[circuit.inferred] *= typical[parameter]
            drivers = as_floats(np.bincount(circuit.term_drivers, sizes, wiring.drivers))
            if _sparse_is_cheaper(wiring, drivers, steps, len(starts), 1 + int(reshaped.sum())):
                wiring = circuit.sparse
        system = System(
            wiring=wiring,
            rows=len(times),
            pieces=len(starts),
            piece_start=np.append(starts, len(steps)),
            piece_step=steps[starts],
            piece_matrix=matrix,
            known=known,
            term_slot=term_slot,
            term_weight=weights[:, circuit.inferred],
            initial_slot=initial_slot,
            **network.working_memory(wiring, len(times), len(starts)),
        )
        return CompiledSimulation(self, times, inputs, slots, system, circuit.columns)

    def simulate(
        self, values: Mapping[str, Any], times: Floats, inputs: Mapping[str, Floats]
    ) -> Floats:
        values, times = self.completed(values), np.asarray(times, dtype=float)
        paths = np.column_stack([np.broadcast_to(v, len(times)) for v in values.values()])
        theta, slots = np.unique(paths.astype(float), return_inverse=True)
        simulation = self.bind(times, inputs, slots.reshape(paths.shape))
        return np.asarray(simulation.states(theta[None])[0])


def _differs(rows: Any) -> Any:
    return (rows[1:] != rows[:-1]).any(axis=1)


def _sparse_is_cheaper(
    wiring: Wiring, drivers: Floats, steps: Floats, pieces: int, matrices: int
) -> bool:
    """Compare rough counts of instructions, at typical values of the drivers."""
    drivers[: wiring.inverted] = 1 / np.maximum(drivers[: wiring.inverted], 1e-300)
    leaving = np.abs(wiring.arc_factor) * drivers[wiring.arc_driver]
    rates = np.bincount(wiring.arc_to, leaving, wiring.width) * drivers[wiring.capacity]
    norms = 2 * rates.max() * steps
    sparse = 2 * (wiring.inner_arcs + wiring.width) * (10 * pieces + (1 + 7 * norms).sum())
    products = matrices * (12 + 2 * np.log2(1 + 2 * norms.mean()))
    dense = wiring.width * wiring.block * (products * wiring.block + len(steps)) / LANES
    return bool(sparse < dense or wiring.block > _WIDEST_DENSE)


class CompiledSimulation(Simulation):
    """A network over one window. `columns` locates each output among the system's states."""

    def __init__(
        self,
        model: Network,
        times: Floats,
        inputs: Mapping[str, Floats],
        slots: Ints,
        system: System,
        columns: Ints,
    ) -> None:
        super().__init__(model, times, inputs, slots)
        self.system, self.columns = system, columns

    def fresh_system(self) -> System:
        """Return the system with working memory of its own, for another thread."""
        s = self.system
        return s.replace(**network.working_memory(s.wiring, s.rows, s.pieces))

    def states(self, thetas: Floats) -> Floats:
        out = np.empty((len(thetas), len(self.times), len(self.columns)))
        network.trajectories(self.system, np.array(thetas, float, order="C"), self.columns, out)
        return out

    def relaxation(self, theta: Floats) -> Floats:
        self.states(theta[None])
        rates = self.system.rate[:, self.columns]
        return np.repeat(rates, np.diff(self.system.piece_start), axis=0)

    def final_jacobian(self, theta: Floats) -> Floats:
        out = np.zeros((len(self.columns), len(theta)))
        network.final_jacobian(self.system, np.array(theta, float), self.columns, out)
        return out
