"""The log posterior of a network over one window, with its gradient, under each likelihood."""

import math
from functools import cache
from typing import Any

from numba import types

from seqcal.kernels.jit import callback, entry, inline, kernel
from seqcal.kernels.kalman import Filter, reverse_filter, run_filter
from seqcal.kernels.network import Matrices, assemble, forward, reverse, reverse_assemble
from seqcal.kernels.noise import Noise, add_gradient, log_likelihood
from seqcal.kernels.pointer import C_FLOATS, at, sized
from seqcal.kernels.priors import Priors, anchored_priors, independent_priors, memory_prior
from seqcal.kernels.record import Record
from seqcal.kernels.system import System
from seqcal.util.arrays import Floats, Ints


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


class Errors(Record):
    """Which entries of theta set a filter's noises, start and offsets; -1 for none."""

    readings: Floats  # (rows, sensors)
    known_variance: Floats  # (sensors,)
    noise_slot: Ints  # (sensors,)
    process_slot: Ints  # (n,)
    process_unit: float  # turns the square of a process noise into a variance a second
    initial_slot: Ints  # (n,)
    offsets: int  # sensors that have one
    offset_sensor: Ints
    offset_slot: Ints  # (offsets, rows)


class FilterPosterior(Record):
    filter: Filter
    errors: Errors
    priors: Priors


class NetworkPosterior(Record):
    matrices: Matrices
    posterior: FilterPosterior


@inline
def _entry(theta: Floats, slot: int) -> float:
    return float(theta[slot]) if slot >= 0 else 0.0


@inline
def _add(gradient: Floats, slot: int, slope: float) -> None:
    if slot >= 0:
        gradient[slot] += slope


@kernel
def _set_errors(e: Errors, f: Filter, theta: Floats) -> None:
    for s in range(f.sensors):
        f.noise_variance[s] = e.known_variance[s] + _entry(theta, e.noise_slot[s]) ** 2
    for i in range(f.d.n):
        f.diffusion[i * f.d.m + i] = e.process_unit * _entry(theta, e.process_slot[i]) ** 2
        if e.initial_slot[i] >= 0:
            f.start[i] = theta[e.initial_slot[i]]
    for j in range(e.offsets):
        for k in range(f.rows):
            cell = k * f.sensors + e.offset_sensor[j]
            f.observed[cell] = e.readings[cell] - _entry(theta, e.offset_slot[j * f.rows + k])


@kernel
def _reverse_errors(e: Errors, f: Filter, theta: Floats, gradient: Floats) -> None:
    for s in range(f.sensors):
        noise = _entry(theta, e.noise_slot[s])
        _add(gradient, e.noise_slot[s], 2.0 * noise * f.noise_variance_bar[s])
    for i in range(f.d.n):
        slope = 2.0 * e.process_unit * _entry(theta, e.process_slot[i])
        _add(gradient, e.process_slot[i], slope * f.diffusion_bar[i * f.d.m + i])
        _add(gradient, e.initial_slot[i], f.start_bar[i])
    for j in range(e.offsets):
        for k in range(f.rows):
            cell = k * f.sensors + e.offset_sensor[j]
            _add(gradient, e.offset_slot[j * f.rows + k], -f.observed_bar[cell])


@kernel
def _given_system(
    post: FilterPosterior, theta: Floats, gradient: Floats, differentiate: bool
) -> float:
    priors = post.priors
    f = post.filter
    value = independent_priors(priors, theta, gradient, differentiate)
    if not value > -math.inf:
        return -math.inf
    _set_errors(post.errors, f, theta)
    value += run_filter(f) + memory_prior(priors, theta, gradient, differentiate)
    if not abs(value) < math.inf:
        return -math.inf
    if differentiate:
        reverse_filter(f)
    variance_bar = f.noise_variance_bar
    value += anchored_priors(priors, f.noise_variance, variance_bar, theta, gradient, differentiate)
    if differentiate:
        _reverse_errors(post.errors, f, theta, gradient)
    return value


@entry
def filter_posterior(
    post: FilterPosterior, theta: Floats, gradient: Floats, differentiate: bool
) -> float:
    """Evaluate with the A and b that the filter holds. The gradient leaves out their part."""
    return _given_system(post, at(theta, 0), at(gradient, 0), differentiate)


def _network_posterior(post: NetworkPosterior, point: Floats, out: Floats, wanted: int) -> float:
    size = post.posterior.priors.size
    theta = sized(point, size)
    gradient = sized(out, size)
    assemble(post.matrices, theta)
    value = _given_system(post.posterior, theta, gradient, wanted != 0)
    if wanted != 0 and value > -math.inf:
        reverse_assemble(post.matrices, gradient)
    return value


@cache
def network_posterior() -> Any:
    """Return the compiled density, whose `address` a `Density` record takes."""
    signature = types.float64(NetworkPosterior._numba_type_, C_FLOATS, C_FLOATS, types.int64)
    return callback(_network_posterior, signature)
