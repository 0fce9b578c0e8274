"""The map from unconstrained coordinates z to bounded parameters theta.

A bound is softened over a length s: theta = lower + s (softplus(z) - softplus(z - width / s)). Far
from its bounds a parameter is linear in z, so straight ridges stay straight. A long s gives the
usual logarithm or logit.
"""

import math

from seqcal.kernels.jit import inline, kernel
from seqcal.kernels.record import Record
from seqcal.util.arrays import Floats

_LINEAR = 36.0  # beyond this, softplus(x) rounds to x
_NEEDS_LOG1P = 0.01  # above this, the quicker log(1 + x) is accurate enough
_NEAR_UNDERFLOW = 1e-100


class SoftBounds(Record):
    """The map from z to theta."""

    size: int
    origin: Floats  # the finite bound, the lower if there are two, else zero
    far: Floats  # the other bound
    softness: Floats  # s, negative when the origin is an upper bound
    span: Floats  # width / s: infinite for one bound, zero for none
    tail: Floats  # exp(-span)


@inline
def constrain_one(bounds: SoftBounds, i: int, z: float) -> tuple[float, float, float]:
    """Return theta, its slope over s, and the derivative of that slope's logarithm."""
    softness = bounds.softness[i]
    span = bounds.span[i]
    if span == 0.0:
        return softness * z, 1.0, 0.0
    origin = bounds.origin[i]
    side = 1.0
    if z > 0.5 * span:  # the map is symmetric: work from the nearer bound
        z = span - z
        origin = bounds.far[i]
        side = -1.0
    if z > _LINEAR:
        return origin + side * softness * z, 1.0, 0.0
    growth = math.exp(z)
    near = 1.0 / (1.0 + growth)
    far = 1.0 / (1.0 + growth * bounds.tail[i])
    rise = growth * (1.0 - bounds.tail[i]) * far
    softplus = math.log(1.0 + rise) if rise > _NEEDS_LOG1P else math.log1p(rise)
    return origin + side * softness * softplus, rise * near, side * (near + far - 1.0)


@kernel
def constrain(
    bounds: SoftBounds, z: Floats, theta: Floats, slope: Floats, jacobian_gradient: Floats
) -> float:
    """Fill theta and its derivatives; return the log Jacobian less the constant sum of log |s|."""
    log_jacobian = 0.0
    product = 1.0  # one logarithm serves many factors
    for i in range(bounds.size):
        theta[i], share, jacobian_gradient[i] = constrain_one(bounds, i, z[i])
        slope[i] = share * bounds.softness[i]
        product *= share
        if product < _NEAR_UNDERFLOW:
            log_jacobian += math.log(product)
            product = 1.0
    return log_jacobian + math.log(product)
