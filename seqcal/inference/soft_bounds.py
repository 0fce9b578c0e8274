"""Map bounded parameters to unconstrained ones. `kernels.bounds` has the formula."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from seqcal.core.problem import Problem
from seqcal.kernels.bounds import SoftBounds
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


def unconstrain(bounds: SoftBounds, theta: Floats) -> Floats:
    """Map bounded parameters to z."""
    scaled = (theta - bounds.origin) / bounds.softness
    unbounded = bounds.span == 0
    span = np.where(unbounded, np.inf, bounds.span)
    inside = np.clip(scaled, _NEAREST_ORIGIN, span * _NEAREST_FAR)
    z = inside + np.log(-np.expm1(-inside)) - np.log(-np.expm1(inside - span))
    return np.where(unbounded, scaled, z)


class Jacobian(NamedTuple):
    """d theta / dz, with the gradient and minus the second derivative of its logarithm."""

    slope: Floats
    log_gradient: Floats
    log_curvature: Floats


def jacobian(bounds: SoftBounds, z: Floats) -> Jacobian:
    """Differentiate the map at z."""
    unbounded = bounds.span == 0
    near = expit(z)
    far = expit(z - bounds.span)
    slope = near * expit(bounds.span - z) * -np.expm1(-bounds.span)
    return Jacobian(
        slope=np.where(unbounded, 1.0, slope) * bounds.softness,
        log_gradient=np.where(unbounded, 0.0, 1 - near - far),
        log_curvature=np.where(unbounded, 0.0, near * (1 - near) + far * (1 - far)),
    )
