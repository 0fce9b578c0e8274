"""The map from unconstrained coordinates z to bounded parameters theta.

A bound is softened over a length s: theta = lower + s (softplus(z) - softplus(z - width / s)). Far
from its bounds a parameter is linear in z, so straight ridges stay straight. A long s gives the
usual logarithm or logit.
"""

import math
from typing import Any

from seqcal.kernels.jit import inline, kernel
from seqcal.kernels.record import Record
from seqcal.kernels.vector import LANES, exp, if_above, load, log, log1p, splat, store, total
from seqcal.util.arrays import Floats

_LINEAR = 36.0  # beyond this, softplus(x) rounds to x
_NEEDS_LOG1P = 0.01  # above this, the quicker log(1 + x) is accurate enough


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


@inline
def _constrain_lanes(bounds: SoftBounds, i: int, z: Any) -> tuple[Any, Any, Any]:
    """Do as `constrain_one` does, for a vector of parameters from the i-th on."""
    softness = load(bounds.softness, i)
    span = load(bounds.span, i)
    tail = load(bounds.tail, i)
    side = if_above(z, 0.5 * span, -1.0, 1.0)
    origin = if_above(side, 0.0, load(bounds.origin, i), load(bounds.far, i))
    inwards = if_above(side, 0.0, z, span - z)
    growth = exp(if_above(inwards, _LINEAR, _LINEAR, inwards))
    near = 1.0 / (1.0 + growth)
    far = 1.0 / (1.0 + growth * tail)
    rise = growth * (1.0 - tail) * far
    softplus = if_above(inwards, _LINEAR, inwards, log1p(rise))
    return (
        if_above(span, 0.0, origin + side * softness * softplus, softness * z),
        if_above(span, 0.0, rise * near, 1.0),
        if_above(span, 0.0, side * (near + far - 1.0), 0.0),
    )


@kernel
def constrain(
    bounds: SoftBounds, z: Floats, theta: Floats, slope: Floats, jacobian_gradient: Floats
) -> float:
    """Fill theta and its derivatives; return the log Jacobian less the constant sum of log |s|."""
    whole = bounds.size - bounds.size % LANES
    for i in range(0, whole, LANES):
        values, shares, gradients = _constrain_lanes(bounds, i, load(z, i))
        store(theta, i, values)
        store(slope, i, shares)
        store(jacobian_gradient, i, gradients)
    logs = splat(0.0)
    for i in range(0, whole, LANES):  # apart, since a short loop overlaps its turns
        logs += log(load(slope, i))
        store(slope, i, load(slope, i) * load(bounds.softness, i))
    product = 1.0
    for i in range(whole, bounds.size):
        theta[i], share, jacobian_gradient[i] = constrain_one(bounds, i, z[i])
        slope[i] = share * bounds.softness[i]
        product *= share
    return float(total(logs)) + math.log(product)
