"""The log posterior of a network over one window, with its gradient."""

import math
from functools import cache
from typing import Any

from numba import types

from seqcal.kernels.jit import callback
from seqcal.kernels.network import forward, reverse
from seqcal.kernels.noise import Noise, add_gradient, log_likelihood
from seqcal.kernels.pointer import C_FLOATS, sized
from seqcal.kernels.priors import Priors, anchored_priors, independent_priors, memory_prior
from seqcal.kernels.record import Record
from seqcal.kernels.system import System
from seqcal.util.arrays import Floats


class Posterior(Record):
    system: System
    noise: Noise
    priors: Priors


def _log_posterior(post: Posterior, point: Floats, out: Floats, wanted: int) -> float:
    theta = sized(point, post.priors.size)
    gradient = sized(out, post.priors.size)
    differentiate = wanted != 0
    value = independent_priors(post.priors, theta, gradient, differentiate)
    if not value > -math.inf:
        return -math.inf
    terms, doublings = forward(post.system, theta)
    if doublings < 0:
        return -math.inf
    value += log_likelihood(post.noise, post.system, theta, differentiate)
    noise = post.noise
    value += anchored_priors(
        post.priors, noise.variance, noise.variance_bar, theta, gradient, differentiate
    )
    value += memory_prior(post.priors, theta, gradient, differentiate)
    if not abs(value) < math.inf:
        return -math.inf
    if differentiate:
        add_gradient(post.noise, post.system, theta, gradient)
        reverse(post.system, terms, doublings, gradient)
    return value


@cache
def log_posterior() -> Any:
    """Return the compiled density, whose `address` a `Density` record takes."""
    signature = types.float64(Posterior._numba_type_, C_FLOATS, C_FLOATS, types.int64)
    return callback(_log_posterior, signature)
