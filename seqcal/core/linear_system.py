"""The coefficients of dx/dt = A x + b over some steps."""

from typing import NamedTuple, Self

import numpy as np

from seqcal.util.arrays import Bools, Floats, Ints

_SAME_STEP = 1e-9  # relative difference


def changes_length(steps: Floats) -> Bools:
    """Mark, from the second step on, those that are not as long as the one before."""
    return np.asarray(np.abs(np.diff(steps)) > _SAME_STEP * steps[1:])


class LinearSystem(NamedTuple):
    """Steps that share an A are equally long, and follow each other, whatever the parameters.

    Attributes
    ----------
    rates : (matrices, states, states)
        A, per second.
    matrix_of : (steps,)
    supply : (steps, states)
        b, per second.
    """

    rates: Floats
    matrix_of: Ints
    supply: Floats

    @classmethod
    def with_constant_rates(cls, rates: Floats, times: Floats, supply: Floats) -> Self:
        steps = np.diff(times)
        matrix_of = np.cumsum(np.append(False, changes_length(steps)))[: len(steps)]
        matrices = matrix_of.max(initial=-1) + 1
        return cls(np.broadcast_to(rates, (matrices, *rates.shape)), matrix_of, supply)
