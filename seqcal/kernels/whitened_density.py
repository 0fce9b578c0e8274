"""A density on unconstrained, whitened coordinates: what optimisers and NUTS move in.

    whitened w  ->  y = centre + root w  ->  unconstrained z = shear(y)  ->  bounded theta

`root` is a square root of the covariance, so its square is the inverse mass matrix of HMC.
The shear straightens curved ridges, by moving some coordinates by functions of the others:

    z = y + sum over features of response * (base[first] * base[second] - mean)

A base is a weighted sum of the parameters theta, or its reciprocal or magnitude. No feature moves
a parameter that it or an earlier one reads, so the map is triangular and keeps volume.
"""

import math

from seqcal.kernels.bounds import SoftBounds, constrain, constrain_one
from seqcal.kernels.density import Density, call
from seqcal.kernels.jit import entry, inline, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record
from seqcal.kernels.vector import LANES, combine, copy, dot, load, row_times, store
from seqcal.util.arrays import Floats, Ints

PLAIN, RECIPROCAL, MAGNITUDE = range(3)  # the shapes of a base
BASE = 2  # floats of working memory for each base: its value, and its slope in the sum


class Shear(Record):
    """Bases are numbered in the order in which the features first read them."""

    shape: Ints  # (bases,)
    offset: Floats  # (bases,) the constant in each sum
    first_term: Ints  # (bases + 1,) compressed rows of the sums
    parameter: Ints  # (terms,)
    weight: Floats  # (terms,)
    features: int
    first: Ints  # (features,)
    second: Ints
    mean: Floats
    response: Floats  # (features, padded)


@inline
def _evaluate(shear: Shear, bounds: SoftBounds, z: Floats, base: int, out: Floats) -> None:
    total = shear.offset[base]
    for term in range(shear.first_term[base], shear.first_term[base + 1]):
        i = shear.parameter[term]
        total += shear.weight[term] * constrain_one(bounds, i, z[i])[0]
    if shear.shape[base] == RECIPROCAL:
        out[0] = 1.0 / total
        out[1] = -out[0] * out[0]
    else:
        out[1] = -1.0 if shear.shape[base] == MAGNITUDE and total < 0.0 else 1.0
        out[0] = out[1] * total


@kernel
def apply_shear(shear: Shear, bounds: SoftBounds, z: Floats, bases: Floats, n: int) -> None:
    """Turn y into z in place, and fill `bases`."""
    evaluated = 0
    for feature in range(shear.features):
        first = shear.first[feature]
        second = shear.second[feature]
        while evaluated <= max(first, second):
            _evaluate(shear, bounds, z, evaluated, at(bases, BASE * evaluated))
            evaluated += 1
        value = bases[BASE * first] * bases[BASE * second] - shear.mean[feature]
        combine(z, 1.0, z, value, at(shear.response, feature * n), n)


@inline
def _reverse_base(shear: Shear, base: int, total_bar: float, slope: Floats, out: Floats) -> None:
    for term in range(shear.first_term[base], shear.first_term[base + 1]):
        i = shear.parameter[term]
        out[i] += total_bar * shear.weight[term] * slope[i]


@kernel
def reverse_shear(shear: Shear, bases: Floats, slope: Floats, gradient: Floats, n: int) -> None:
    """Turn a gradient in z into one in y, in place. `slope` is d theta / dz."""
    for feature in range(shear.features - 1, -1, -1):
        bar = dot(at(shear.response, feature * n), gradient, n)
        first = at(bases, BASE * shear.first[feature])
        second = at(bases, BASE * shear.second[feature])
        _reverse_base(shear, shear.first[feature], bar * second[0] * first[1], slope, gradient)
        _reverse_base(shear, shear.second[feature], bar * first[0] * second[1], slope, gradient)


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
    stop: Ints  # (1,) once it is raised, every point is impossible, which soon ends any loop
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
    if target.stop[0]:
        return -math.inf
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
