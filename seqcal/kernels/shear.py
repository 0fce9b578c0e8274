"""A shear that straightens curved ridges: some coordinates move by functions of the others.

    z = y + sum over features of response * (base[first] * base[second] - mean)

A base is a weighted sum of the parameters theta, or its reciprocal or magnitude. No feature moves
a parameter that it or an earlier one reads, so the map is triangular and keeps volume.
"""

from seqcal.kernels.bounds import SoftBounds, constrain_one
from seqcal.kernels.jit import inline, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record
from seqcal.kernels.vector import combine, dot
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
