"""Slow parameters in standard coordinates, in which every prior is a standard normal."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike
from scipy.special import ndtr

from seqcal.building.quantities import Sum, Term
from seqcal.core.priors import Prior
from seqcal.util.arrays import Floats

FARTHEST = 7.0  # standard deviations, beyond which a probability rounds too coarsely
_NODES = np.linspace(-FARTHEST, FARTHEST, 560)  # an even count, so that no kink lies at zero


@frozen(eq=False, slots=False)
class Unknown:
    """A slow parameter. A `directed` one may have a separate mode for each sign."""

    name: str
    prior: Prior
    unit: str = ""
    directed: bool = False

    @cached_property
    def _quantiles(self) -> Floats:
        return self.prior.quantile(ndtr(_NODES))

    def value(self, z: ArrayLike) -> Floats:
        """Map standard coordinates to the parameter's own, through its prior's quantiles."""
        return np.asarray(np.interp(np.asarray(z, float), _NODES, self._quantiles))

    def standard(self, value: float) -> float:
        """Invert `value`."""
        return float(np.interp(value, self._quantiles, _NODES))


class Unknowns(dict[str, Unknown]):
    """The slow parameters of a building, by name."""

    def add(self, name: str, quantity: float | Prior, unit: str = "") -> Sum:
        """Return a quantity as a sum of terms, and note it if it is to be inferred."""
        if not isinstance(quantity, Prior):
            return (Term(float(quantity)),)
        self.setdefault(name, Unknown(name, quantity, unit))
        return (Term(1.0, name),)

    def used_by(self, sums: Iterable[Sum]) -> list[Unknown]:
        names = (term.parameter for terms in sums for term in terms if term.parameter)
        return [self[name] for name in dict.fromkeys(names)]
