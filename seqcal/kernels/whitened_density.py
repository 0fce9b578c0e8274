"""A density on unconstrained, whitened coordinates: what optimisers and NUTS move in.

    whitened w  ->  unconstrained z = centre + root w  ->  bounded theta

`root` is a square root of the covariance, so its square is the inverse mass matrix of HMC.

A bound is softened over a length s: theta = lower + s (softplus(z) - softplus(z - width / s)). Far
from its bounds a parameter is linear in z, so straight ridges stay straight. A long s gives the
usual logarithm or logit.
"""

import math

from seqcal.kernels.density import Density, call
from seqcal.kernels.jit import entry, inline, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record
from seqcal.kernels.vector import LANES, copy, load, row_times, store
from seqcal.util.arrays import Floats, Ints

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


class CovarianceRoot(Record):
    """A square root of the covariance: dense, or the inverse of a sparse Cholesky factor."""

    dense: int
    matrix: Floats  # (padded, padded) upper triangular, followed by its transpose
    order: Ints  # sparse: parameter at each place
    column: Ints  # compressed columns of the unit lower triangle L, without the diagonal
    row: Ints
    entry: Floats
    scale: Floats  # z[order] = L^-T (scale w)


class WhitenedDensity(Record):
    """The density of w. The arrays after `centre` are working memory for one thread."""

    density: Density
    bounds: SoftBounds
    root: CovarianceRoot
    padded: int
    centre: Floats
    z: Floats
    theta: Floats
    slope: Floats  # d theta / dz
    jacobian_gradient: Floats  # d log |slope| / dz
    gradient: Floats
    spare: Floats


@inline
def _constrain_one(bounds: SoftBounds, i: int, z: float) -> tuple[float, float, float]:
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
        theta[i], share, jacobian_gradient[i] = _constrain_one(bounds, i, z[i])
        slope[i] = share * bounds.softness[i]
        product *= share
        if product < _NEAR_UNDERFLOW:
            log_jacobian += math.log(product)
            product = 1.0
    return log_jacobian + math.log(product)


@kernel
def unwhiten(target: WhitenedDensity, w: Floats, out: Floats) -> None:
    """out = root w."""
    root = target.root
    if root.dense:
        n = target.padded
        for j in range(0, n, LANES):
            store(out, j, row_times(at(w, j), at(root.matrix, (n + j) * n + j), n - j, n))
        return
    for j in range(target.bounds.size - 1, -1, -1):
        x = root.scale[j] * w[j]
        for a in range(root.column[j], root.column[j + 1]):
            x -= root.entry[a] * target.spare[root.row[a]]
        target.spare[j] = x
        out[root.order[j]] = x


@kernel
def _whiten_gradient(target: WhitenedDensity, gradient: Floats, out: Floats) -> None:
    """out = root' gradient."""
    root = target.root
    if root.dense:
        for j in range(0, target.padded, LANES):
            store(out, j, row_times(gradient, at(root.matrix, j), j + LANES, target.padded))
        return
    for j in range(target.bounds.size):
        out[j] = gradient[root.order[j]]
    for j in range(target.bounds.size):
        x = out[j]
        for a in range(root.column[j], root.column[j + 1]):
            out[root.row[a]] -= root.entry[a] * x
        out[j] = root.scale[j] * x


@kernel
def transform(target: WhitenedDensity, w: Floats) -> float:
    """Fill `z` and `theta` for the point w, and return the log Jacobian."""
    unwhiten(target, w, target.z)
    for i in range(0, target.padded, LANES):
        store(target.z, i, load(target.z, i) + load(target.centre, i))
    return constrain(target.bounds, target.z, target.theta, target.slope, target.jacobian_gradient)


@kernel
def log_density_and_gradient(target: WhitenedDensity, w: Floats, gradient: Floats) -> float:
    """Return the log density at w and fill its gradient. NaN counts as impossible."""
    density = target.density
    value = transform(target, w)
    value += call(density.function, density.context, target.theta, target.gradient, 1)
    if not abs(value) < math.inf:
        return -math.inf
    for i in range(0, target.padded, LANES):
        through_theta = load(target.gradient, i) * load(target.slope, i)
        store(target.gradient, i, through_theta + load(target.jacobian_gradient, i))
    _whiten_gradient(target, target.gradient, gradient)
    return float(value)


@entry
def transform_rows(
    target: WhitenedDensity, points: Floats, z: Floats, theta: Floats, log_jacobians: Floats
) -> None:
    """Map padded rows of whitened points to padded rows of z and theta."""
    n = target.padded
    for i in range(points.shape[0]):
        log_jacobians[i] = transform(target, at(points, i * n))
        copy(at(z, i * n), target.z, n)
        copy(at(theta, i * n), target.theta, n)


@entry
def evaluate_rows(
    target: WhitenedDensity, points: Floats, values: Floats, gradients: Floats
) -> None:
    """Evaluate padded rows of whitened points."""
    n = target.padded
    for i in range(points.shape[0]):
        values[i] = log_density_and_gradient(target, at(points, i * n), at(gradients, i * n))
