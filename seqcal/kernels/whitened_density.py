"""A density on unconstrained, whitened coordinates: what optimisers and NUTS move in.

    whitened w  ->  y = centre + root w  ->  unconstrained z = shear(y)  ->  bounded theta

`root` is a square root of the covariance, so its square is the inverse mass matrix of HMC.
"""

import math

from seqcal.kernels.bounds import SoftBounds, constrain
from seqcal.kernels.density import Density, call
from seqcal.kernels.jit import entry, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record
from seqcal.kernels.shear import Shear, apply_shear, reverse_shear
from seqcal.kernels.vector import LANES, copy, load, row_times, store
from seqcal.util.arrays import Floats, Ints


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
    shear: Shear
    root: CovarianceRoot
    padded: int
    centre: Floats
    z: Floats
    theta: Floats
    slope: Floats  # d theta / dz
    jacobian_gradient: Floats  # d log |slope| / dz
    gradient: Floats
    spare: Floats
    bases: Floats  # of the shear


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
def place(target: WhitenedDensity) -> float:
    """Turn `z`, which holds root w, into the point's z. Fill `theta`; return the log Jacobian."""
    for i in range(0, target.padded, LANES):
        store(target.z, i, load(target.z, i) + load(target.centre, i))
    apply_shear(target.shear, target.bounds, target.z, target.bases, target.padded)
    return constrain(target.bounds, target.z, target.theta, target.slope, target.jacobian_gradient)


@kernel
def transform(target: WhitenedDensity, w: Floats) -> float:
    """Fill `z` and `theta` for the point w, and return the log Jacobian."""
    unwhiten(target, w, target.z)
    return place(target)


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
    reverse_shear(target.shear, target.bases, target.slope, target.gradient, target.padded)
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
