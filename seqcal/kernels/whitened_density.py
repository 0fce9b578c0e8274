"""A density on unconstrained, whitened coordinates: what optimisers and NUTS move in.

    whitened w  ->  unconstrained z = centre + factor w  ->  bounded theta

A bound is softened over a length s: theta = lower + s (softplus(z) - softplus(z - width / s)). Far
from its bounds a parameter is linear in z, so straight ridges stay straight. A long s gives the
usual logarithm or logit.
"""

import math

from seqcal.kernels.density import Density, call
from seqcal.kernels.jit import entry, inline, kernel
from seqcal.kernels.record import Record, at
from seqcal.kernels.vector import LANES, copy, load, row_times, store
from seqcal.util.arrays import Floats, Ints


class Bounds(Record):
    size: int
    origin: Floats  # the finite bound, the lower if there are two, else zero
    far: Floats  # the other bound
    softness: Floats  # s, negative when the origin is an upper bound
    span: Floats  # width / s: infinite for one bound, zero for none
    tail: Floats  # exp(-span)


class Factor(Record):
    """A square root of the covariance: dense, or the inverse of a sparse Cholesky factor."""

    dense: int
    matrix: Floats  # (padded, padded) upper triangular, followed by its transpose
    order: Ints  # sparse: parameter at each place
    column: Ints  # compressed columns of the unit lower triangle L, without the diagonal
    row: Ints
    entry: Floats
    scale: Floats  # z[order] = L^-T (scale w)


class Target(Record):
    density: Density
    bounds: Bounds
    factor: Factor
    padded: int
    centre: Floats
    z: Floats
    theta: Floats
    slope: Floats  # d theta / dz
    bend: Floats  # d log |slope| / dz
    pull: Floats
    spare: Floats


@inline
def _bounded(b: Bounds, i: int, x: float) -> tuple[float, float, float]:
    """Return theta, its slope over s, and the derivative of that slope's logarithm."""
    s, span, origin, side = b.softness[i], b.span[i], b.origin[i], 1.0
    if span == 0.0:
        return s * x, 1.0, 0.0
    if x > 0.5 * span:  # the map is symmetric: work from the nearer bound
        x, side, origin = span - x, -1.0, b.far[i]
    if x > 36.0:
        return origin + side * s * x, 1.0, 0.0
    e = math.exp(x)
    near, far = 1.0 / (1.0 + e), 1.0 / (1.0 + e * b.tail[i])
    rise = e * (1.0 - b.tail[i]) * far
    soft = math.log(1.0 + rise) if rise > 0.01 else math.log1p(rise)  # log is the quicker
    return origin + side * s * soft, rise * near, side * (near + far - 1.0)


@kernel
def constrain(b: Bounds, z: Floats, theta: Floats, slope: Floats, bend: Floats) -> float:
    """Fill theta and its derivatives; return the log Jacobian less the constant sum of log |s|."""
    value, product = 0.0, 1.0
    for i in range(b.size):
        theta[i], share, bend[i] = _bounded(b, i, z[i])
        slope[i] = share * b.softness[i]
        product *= share
        if product < 1e-100:
            value, product = value + math.log(product), 1.0
    return value + math.log(product)


@kernel
def colour(t: Target, w: Floats, out: Floats) -> None:
    """out = factor w."""
    f, n = t.factor, t.bounds.size
    if f.dense:
        m = t.padded
        for j in range(0, m, LANES):
            store(out, j, row_times(at(w, j), at(f.matrix, (m + j) * m + j), m - j, m))
        return
    for j in range(n - 1, -1, -1):
        x = f.scale[j] * w[j]
        for a in range(f.column[j], f.column[j + 1]):
            x -= f.entry[a] * t.spare[f.row[a]]
        t.spare[j] = x
        out[f.order[j]] = x


@kernel
def _colour_transposed(t: Target, pull: Floats, out: Floats) -> None:
    f, n = t.factor, t.bounds.size
    if f.dense:
        for j in range(0, t.padded, LANES):
            store(out, j, row_times(pull, at(f.matrix, j), j + LANES, t.padded))
        return
    for j in range(n):
        out[j] = pull[f.order[j]]
    for j in range(n):
        x = out[j]
        for a in range(f.column[j], f.column[j + 1]):
            out[f.row[a]] -= f.entry[a] * x
        out[j] = f.scale[j] * x


@kernel
def locate(t: Target, w: Floats) -> float:
    """Fill `z` and `theta` for the point w, and return the log Jacobian."""
    colour(t, w, t.z)
    for i in range(0, t.padded, LANES):
        store(t.z, i, load(t.z, i) + load(t.centre, i))
    return constrain(t.bounds, t.z, t.theta, t.slope, t.bend)


@kernel
def log_target(t: Target, w: Floats, gradient: Floats) -> float:
    """Return the log density at w and fill its gradient. NaN counts as impossible."""
    value = locate(t, w) + call(t.density.function, t.density.context, t.theta, t.pull, 1)
    if not abs(value) < math.inf:
        return -math.inf
    for i in range(0, t.padded, LANES):
        store(t.pull, i, load(t.pull, i) * load(t.slope, i) + load(t.bend, i))
    _colour_transposed(t, t.pull, gradient)
    return float(value)


@entry
def locate_many(t: Target, points: Floats, z: Floats, theta: Floats, jacobians: Floats) -> None:
    """Map padded rows of whitened points to padded rows of z and theta."""
    for i in range(points.shape[0]):
        jacobians[i] = locate(t, at(points, i * t.padded))
        copy(at(z, i * t.padded), t.z, t.padded)
        copy(at(theta, i * t.padded), t.theta, t.padded)


@entry
def log_targets(t: Target, points: Floats, values: Floats, gradients: Floats) -> None:
    """Evaluate padded rows of whitened points."""
    for i in range(points.shape[0]):
        values[i] = log_target(t, at(points, i * t.padded), at(gradients, i * t.padded))
