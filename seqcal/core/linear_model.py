"""A model that is linear in its states, which the `Kalman` likelihood and `fit` can take."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from seqcal.core.model import ForwardModel, LinearSystem
from seqcal.util.arrays import Floats, as_floats
from seqcal.util.errors import InputError


class LinearModel(ForwardModel):
    """dx/dt = A x + b, whose states x are the outputs. Each output names its `initial` parameter.

    A new one needs `parameters`, `outputs` and `coefficients`, and `inputs` if it has any.
    """

    @abstractmethod
    def coefficients(
        self, values: Mapping[str, Any], inputs: Mapping[str, Floats]
    ) -> tuple[ArrayLike, ArrayLike]:
        """Return A and b, each per second.

        Parameters
        ----------
        values, inputs
            As for `simulate`.

        Returns
        -------
        A : (outputs, outputs), or (rows, outputs, outputs) if it changes
        b : (outputs,) or (rows, outputs)
        """

    def linear_system(
        self, values: Mapping[str, Any], times: Floats, inputs: Mapping[str, Floats]
    ) -> LinearSystem:
        rows = len(times)
        n = len(self.outputs)
        rates, supply = map(as_floats, self.coefficients(values, inputs))
        if rates.shape not in ((n, n), (rows, n, n)) or supply.shape not in ((n,), (rows, n)):
            raise InputError(
                f"{type(self).__name__}.coefficients returned shapes {rates.shape} and "
                f"{supply.shape}; they must be {n, n} or {rows, n, n}, and {(n,)} or {rows, n}"
            )
        supply = np.broadcast_to(supply, (rows, n))[:-1]
        if rates.ndim == 3:
            return LinearSystem(rates[:-1], np.arange(rows - 1), supply)
        return LinearSystem.with_constant_rates(rates, times, supply)

    def simulate(
        self, values: Mapping[str, Any], times: Floats, inputs: Mapping[str, Floats]
    ) -> Floats:
        if any(output.initial is None for output in self.outputs):
            raise InputError(f"each output of {type(self).__name__} must name its `initial`")
        system = self.linear_system(values, times, inputs)
        n = len(self.outputs)
        _, firsts = np.unique(system.matrix_of, return_index=True)
        blocks = np.zeros((len(firsts), 2 * n, 2 * n))
        blocks[:, :n, :n] = system.rates
        blocks[:, :n, n:] = np.eye(n)
        steps = expm(blocks * np.diff(times)[firsts, None, None]) if len(firsts) else blocks
        states = np.empty((len(times), n))
        states[0] = [np.ravel(values[str(output.initial)])[0] for output in self.outputs]
        driven = np.einsum("kij,kj->ki", steps[system.matrix_of, :n, n:], system.supply)
        for k, kept in enumerate(steps[system.matrix_of, :n, :n]):
            states[k + 1] = kept @ states[k] + driven[k]
        return states
