"""The log density of the built-in priors, with its gradient."""

import math

from seqcal.kernels.jit import kernel
from seqcal.kernels.record import Record
from seqcal.kernels.vector import LANES, load, splat, total
from seqcal.util.arrays import Floats, Ints

LINEAR = 0
RECIPROCAL = 1
LOGARITHM = 2


class Priors(Record):
    """Every built-in prior. The constant holds all normalising terms, the likelihood's too."""

    size: int
    constant: float
    lower: Floats
    upper: Floats
    mean: Floats
    precision: Floats  # of the normal factor; zero where there is none
    lognormals: int
    lognormal_slot: Ints
    lognormal_mean: Floats
    lognormal_precision: Floats
    anchors: int  # initial states that are normal around a reading, with that sensor's noise
    anchor_slot: Ints
    anchor_column: Ints
    anchor_value: Floats
    remembered: int  # entries in the `MemoryPrior`, whose fields follow
    memory_slot: Ints
    memory_scale: Ints
    memory_centre: Floats
    memory_information: Floats
    memory_row: Ints
    memory_column: Ints
    memory_matrix: Floats
    shift: Floats  # u


@kernel
def independent_priors(p: Priors, theta: Floats, gradient: Floats, differentiate: bool) -> float:
    value = p.constant
    outside = 0
    for i in range(p.size):
        outside += 1 - ((theta[i] >= p.lower[i]) & (theta[i] <= p.upper[i]))
    if outside:
        return -math.inf
    squares = splat(0.0)
    whole = p.size - p.size % LANES
    for i in range(0, whole, LANES):
        miss = load(theta, i) - load(p.mean, i)
        squares += load(p.precision, i) * miss * miss
    value -= 0.5 * total(squares)
    for i in range(whole, p.size):
        value -= 0.5 * p.precision[i] * (theta[i] - p.mean[i]) ** 2
    if differentiate:
        for i in range(p.size):
            gradient[i] = p.precision[i] * (p.mean[i] - theta[i])
    for j in range(p.lognormals):
        i = p.lognormal_slot[j]
        logarithm = math.log(theta[i])
        standardised = p.lognormal_precision[j] * (logarithm - p.lognormal_mean[j])
        value -= 0.5 * standardised * (logarithm - p.lognormal_mean[j]) + logarithm
        if differentiate:
            gradient[i] -= (standardised + 1.0) / theta[i]
    return float(value)


@kernel
def memory_prior(p: Priors, theta: Floats, gradient: Floats, differentiate: bool) -> float:
    for j in range(p.remembered):
        x = theta[p.memory_slot[j]]
        scale = p.memory_scale[j]
        scaled = x if scale == LINEAR else 1.0 / x if scale == RECIPROCAL else math.log(x)
        p.shift[j] = scaled - p.memory_centre[j]
    value = 0.0
    for j in range(p.remembered):
        pushed = 0.0
        for a in range(p.memory_row[j], p.memory_row[j + 1]):
            pushed += p.memory_matrix[a] * p.shift[p.memory_column[a]]
        value += p.shift[j] * (p.memory_information[j] - 0.5 * pushed)
        if differentiate:
            x = theta[p.memory_slot[j]]
            scale = p.memory_scale[j]
            slope = 1.0 if scale == LINEAR else -1.0 / (x * x) if scale == RECIPROCAL else 1.0 / x
            gradient[p.memory_slot[j]] += slope * (p.memory_information[j] - pushed)
    return value


@kernel
def anchored_priors(
    p: Priors,
    variances: Floats,
    variances_bar: Floats,
    theta: Floats,
    gradient: Floats,
    differentiate: bool,
) -> float:
    value = 0.0
    product = 1.0
    for j in range(p.anchors):
        i = p.anchor_slot[j]
        column = p.anchor_column[j]
        variance = variances[column]
        miss = theta[i] - p.anchor_value[j]
        standardised = miss / variance
        value = value - 0.5 * standardised * miss
        product = product * variance
        if j == p.anchors - 1 or not 1e-100 < product < 1e100:
            value = value - 0.5 * math.log(product)
            product = 1.0
        if differentiate:
            gradient[i] -= standardised
            variances_bar[column] += 0.5 * (standardised * standardised - 1.0 / variance)
    return value
