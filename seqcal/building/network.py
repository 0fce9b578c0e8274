"""The compiled model of a building."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from attrs import field, frozen, validators

from seqcal.building.model import BuildingModel
from seqcal.building.wiring import Circuit
from seqcal.core.model import ForwardModel, LinearSystem, Simulation, changes_length
from seqcal.kernels.network import CompiledSystem, working_memory
from seqcal.kernels.system import System, Wiring
from seqcal.kernels.vector import LANES
from seqcal.util.arrays import Bools, Floats, Ints, as_floats

_WIDEST_DENSE = 256  # states, beyond which the dense path's tape takes too much memory
# Rough counts, from which the cheaper path is chosen. The sparse path multiplies by the matrix so
# often to start a piece and for each unit of its norm; the dense one to start an exponential.
_PRODUCTS_PER_PIECE = 6
_PRODUCTS_PER_NORM = 1.5
_PRODUCTS_PER_EXPONENTIAL = 12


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
        return CompiledSimulation(self, times, inputs, slots, self._compile(times, inputs, slots))

    def simulate(
        self, values: Mapping[str, Any], times: Floats, inputs: Mapping[str, Floats]
    ) -> Floats:
        values, times, inputs = self.checked(values, times, inputs)
        paths = np.column_stack([np.broadcast_to(v, len(times)) for v in values.values()])
        theta, slots = np.unique(paths.astype(float), return_inverse=True)
        compiled = self._compile(times, inputs, slots.reshape(paths.shape))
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

    def _compile(self, times: Floats, inputs: Mapping[str, Floats], slots: Ints) -> CompiledSystem:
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
        wiring = self._wiring(weights, steps, matrices=1 + int(reshaped.sum()))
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
            **working_memory(wiring, len(times), len(starts)),
        )
        return CompiledSystem(system, circuit.columns)

    def _wiring(self, weights: Floats, steps: Floats, matrices: int) -> Wiring:
        """Choose the dense or the sparse path, given each piece's weights of the terms."""
        circuit = self._circuit
        dense = circuit.dense
        if self.path is not None or dense.block <= LANES or not len(steps):
            return circuit.sparse if self.path == "sparse" else dense
        sizes = np.abs(weights).max(axis=0)
        sizes[circuit.inferred] *= self._numbering.typical[self._numbering.term_parameter]
        drivers = as_floats(np.bincount(circuit.term_drivers, sizes, dense.drivers))
        cheaper = _sparse_is_cheaper(dense, drivers, steps, len(weights), matrices)
        return circuit.sparse if cheaper or dense.block > _WIDEST_DENSE else dense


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
    sparse_products = _PRODUCTS_PER_PIECE * pieces + (1 + _PRODUCTS_PER_NORM * norms).sum()
    sparse = (wiring.slots + wiring.width) * sparse_products
    squarings = 2 * np.log2(1 + 2 * norms.mean())
    dense_products = matrices * (_PRODUCTS_PER_EXPONENTIAL + squarings)
    dense = wiring.width * wiring.block * (dense_products * wiring.block + len(steps)) / LANES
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
