"""The building's equations in plain SciPy: an oracle for the compiled model, and a template."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from attrs import frozen
from scipy.linalg import expm

from seqcal.building.model import BuildingModel
from seqcal.building.quantities import evaluate
from seqcal.core.model import LinearSystem
from seqcal.util.arrays import Floats


def _at(series: Mapping[str, Any], row: int) -> dict[str, float]:
    return {name: each[row] if np.ndim(each) else each for name, each in series.items()}


@frozen(slots=False)
class SciPyNetwork(BuildingModel):
    """The same model as `Network`, one `scipy.linalg.expm` for each step that differs."""

    def generator(self, values: Mapping[str, float], inputs: Mapping[str, float]) -> Floats:
        """Return the matrix [[A, b], [0, 0]] of dx/dt = A x + b."""
        resolved = self.resolved
        row = {(output.zone, output.quantity): i for i, output in enumerate(resolved.outputs)}
        matrix = np.zeros((len(row) + 1, len(row) + 1))

        def value(terms: Any) -> float:
            return float(evaluate(terms, values, inputs))

        def carry(quantity: str, origin: str, to: str, conductance: float) -> None:
            if (i := row.get((to, quantity))) is None or conductance <= 0:
                return
            matrix[i, i] -= conductance
            if (origin, quantity) in row:
                matrix[i, row[origin, quantity]] += conductance
            else:
                matrix[i, -1] += conductance * value(resolved.boundary[origin, quantity])

        for quantity in resolved.quantities:
            per_volume = 1.0 if quantity == "co2" else resolved.heat_capacity
            for link, flow in zip(resolved.openings, self.flows(values, inputs), strict=True):
                carry(quantity, *link.ends, per_volume * flow)
                carry(quantity, *link.ends[::-1], -per_volume * flow)
            both_ways = [(link, per_volume * value(link.amount)) for link in resolved.exchanges]
            if quantity == "temperature":
                both_ways += [(link, 1 / value(link.amount)) for link in resolved.walls]
            for link, conductance in both_ways:
                carry(quantity, *link.ends, conductance)
                carry(quantity, *link.ends[::-1], conductance)
        for (name, quantity), i in row.items():
            emitted = value(resolved.occupancy.get(name, ())) * value(
                resolved.given_off(name, quantity)
            )
            if quantity == "co2":
                matrix[i, -1] += 1e6 * emitted
                matrix[i] /= self.building.zones[name].volume
            else:
                matrix[i, -1] += emitted + value(resolved.heat[name])
                matrix[i] /= value(resolved.capacitance[name])
        return matrix

    def linear_system(
        self, values: Mapping[str, Any], times: Floats, inputs: Mapping[str, Floats]
    ) -> LinearSystem:
        steps = np.arange(len(times) - 1)
        matrices = np.array(
            [self.generator(_at(values, k), _at(inputs, k)) for k in steps.tolist()]
        )
        return LinearSystem(matrices[:, :-1, :-1], steps, matrices[:, :-1, -1])

    def simulate(
        self, values: Mapping[str, Any], times: Floats, inputs: Mapping[str, Floats]
    ) -> Floats:
        values, times, inputs = self.checked(values, times, inputs)
        states = np.ones((len(times), len(self.outputs) + 1))
        states[0, :-1] = [np.ravel(values[str(output.initial)])[0] for output in self.outputs]
        last = None
        propagator = np.eye(0)
        for k, step in enumerate(np.diff(times)):
            now = _at(values, k)
            held = {name: inputs[name][k] for name in self.inputs}
            if (step, now, held) != last:
                propagator = expm(step * self.generator(now, held))
                last = (step, now, held)
            states[k + 1] = propagator @ states[k]
        return states[:, :-1]
