"""The features of a shear, in NumPy. `kernels.shear` has the formula."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from attrs import frozen

from seqcal.kernels.record import scratch
from seqcal.kernels.shear import MAGNITUDE, PLAIN, RECIPROCAL, Shear
from seqcal.kernels.vector import padded
from seqcal.util.arrays import Floats


class Base(NamedTuple):
    """A weighted sum of some parameters plus an offset, or its reciprocal or magnitude."""

    shape: int
    parameters: tuple[int, ...]
    weights: tuple[float, ...]
    offset: float = 0.0

    def of(self, theta: Floats) -> Floats:
        """Evaluate it at (points, size) parameters."""
        total = theta[:, list(self.parameters)] @ self.weights + self.offset
        if self.shape == RECIPROCAL:
            return np.asarray(1 / total)
        return np.asarray(np.abs(total) if self.shape == MAGNITUDE else total)


ONE = Base(PLAIN, (), (), 1.0)


class Feature(NamedTuple):
    """The product of two bases less its mean, and by how much that moves each of (size,) z."""

    first: Base
    second: Base
    mean: float
    response: Floats


@frozen(eq=False, slots=False)
class Features:
    """A whole shear. No feature may move a parameter that it or an earlier one reads."""

    features: Sequence[Feature] = ()

    def shift(self, theta: Floats) -> Floats:
        """Return z - y at (points, size) parameters."""
        shift = np.zeros_like(theta)
        for first, second, mean, response in self.features:
            shift += np.outer(first.of(theta) * second.of(theta) - mean, response)
        return shift

    @cached_property
    def compiled(self) -> Shear:
        features = self.features
        bases = list(dict.fromkeys(base for each in features for base in (each.first, each.second)))
        size = len(features[0].response) if features else 0
        response = scratch(len(features), padded(size))
        response[:, :size] = [feature.response for feature in features] or 0.0
        return Shear(
            shape=[base.shape for base in bases],
            offset=[base.offset for base in bases],
            first_term=np.cumsum([0, *(len(base.parameters) for base in bases)]),
            parameter=[i for base in bases for i in base.parameters],
            weight=[weight for base in bases for weight in base.weights],
            features=len(features),
            first=[bases.index(feature.first) for feature in features],
            second=[bases.index(feature.second) for feature in features],
            mean=[feature.mean for feature in features],
            response=response,
        )


NO_SHEAR = Features()
