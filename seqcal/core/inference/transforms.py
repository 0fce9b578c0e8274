"""The soft bounds and the shear, in NumPy. `kernels.bounds` and `whitened_density` explain them."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from attrs import frozen

from seqcal.core.problem import Problem
from seqcal.kernels.bounds import SoftBounds
from seqcal.kernels.record import scratch
from seqcal.kernels.vector import padded
from seqcal.kernels.whitened_density import MAGNITUDE, PLAIN, RECIPROCAL, Shear
from seqcal.util.arrays import Floats

# A softness this long gives the plain logit between two bounds, or the logarithm beside one.
_LOGIT_IN_WIDTHS = 1e2
_LOGARITHM_IN_SCALES = 1e6
# A value on a bound would map to infinity.
_NEAREST_ORIGIN = 1e-200
_NEAREST_FAR = 1 - 1e-14


def soft_bounds(problem: Problem, softness: Floats) -> SoftBounds:
    """Soften each bound over about the given length; logarithmic parameters ignore it."""
    return softened_by(problem, np.where(problem.logarithmic, np.inf, softness))


def softened_by(problem: Problem, softness: Floats) -> SoftBounds:
    """Soften each bound over about the given length."""
    has_lower = np.isfinite(problem.lower)
    has_upper = np.isfinite(problem.upper)
    width = problem.upper - problem.lower
    longest = np.where(
        has_lower & has_upper, _LOGIT_IN_WIDTHS * width, _LOGARITHM_IN_SCALES * problem.scale
    )
    softness = np.minimum(softness, longest)
    span = np.where(has_lower | has_upper, width / softness, 0.0)
    return SoftBounds(
        size=problem.size,
        origin=np.where(has_lower, problem.lower, np.where(has_upper, problem.upper, 0.0)),
        far=problem.upper,
        softness=np.where(has_upper & ~has_lower, -softness, softness),
        span=span,
        tail=np.exp(-span),
    )


def no_bounds(size: int) -> SoftBounds:
    """Return the identity, for a sampler that moves in the parameters themselves."""
    zero = np.zeros(size)
    return SoftBounds(size=size, origin=zero, far=zero, softness=zero + 1, span=zero, tail=zero)


def _margins(bounds: SoftBounds, theta: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the distance from the origin over s, and 1 - e^-distance for it and the far bound."""
    scaled = (theta - bounds.origin) / bounds.softness
    unbounded = bounds.span == 0
    span = np.where(unbounded, np.inf, bounds.span)
    inside = np.clip(scaled, _NEAREST_ORIGIN, span * _NEAREST_FAR)
    near = np.where(unbounded, 1.0, -np.expm1(-inside))
    far = -np.expm1(inside - span)
    return np.where(unbounded, scaled, inside), near, far


def unconstrain(bounds: SoftBounds, theta: Floats) -> Floats:
    """Map bounded parameters to z."""
    scaled, near, far = _margins(bounds, theta)
    return np.asarray(scaled + np.log(near / far))


class Unconstrained(NamedTuple):
    """z, and d theta / dz with the gradient and minus the second derivative of its logarithm."""

    z: Floats
    slope: Floats
    log_gradient: Floats
    log_curvature: Floats


def differentiated(bounds: SoftBounds, theta: Floats) -> Unconstrained:
    """Map bounded parameters to z, and differentiate the map back at that z."""
    scaled, near, far = _margins(bounds, theta)
    either = near + far * (1 - near)
    # The logistic function of z, and of z less the span.
    from_near = near / either
    from_far = near * (1 - far) / either
    return Unconstrained(
        z=scaled + np.log(near / far),
        slope=from_near * far * bounds.softness,
        log_gradient=1 - from_near - from_far,
        log_curvature=from_near * (1 - from_near) + from_far * (1 - from_far),
    )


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
