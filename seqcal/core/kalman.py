"""The exact likelihood of a linear model whose states are all pushed by noise, in plain NumPy.

Samplers use its compiled twin, `kernels/kalman`.
"""

import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np
from attrs import frozen
from scipy.linalg import expm

from seqcal.core.likelihoods import Dynamics, Fit, Likelihood
from seqcal.core.priors import LOG_ROOT_TWO_PI
from seqcal.util.arrays import Floats
from seqcal.util.times import HOUR


def error_step(rates: Floats, process_noise: Floats, seconds: float) -> tuple[Floats, Floats]:
    """Return the factor on the states' errors over a step, and the covariance that they gain."""
    n = len(rates)
    # Van Loan's method forms exp(-A h), so it is used on a step that keeps that small.
    doublings = math.ceil(math.log2(max(np.abs(rates).sum(axis=1).max() * seconds, 1)))
    diffusion = np.diag(process_noise**2 / HOUR)
    block = np.block([[-rates, diffusion], [np.zeros((n, n)), rates.T]])
    exponential = expm(block * seconds / 2**doublings)
    factor = exponential[n:, n:].T
    gained = factor @ exponential[:n, n:]
    for _ in range(doublings):
        gained = gained + factor @ gained @ factor.T
        factor = factor @ factor
    return factor, (gained + gained.T) / 2


def error_steps(dynamics: Dynamics, times: Floats) -> list[tuple[Floats, Floats]]:
    """Return the `error_step` from each time to the next."""
    _, firsts = np.unique(dynamics.matrix_of, return_index=True)
    distinct = [
        error_step(rates, dynamics.process_noise, seconds)
        for rates, seconds in zip(dynamics.rates, np.diff(times)[firsts], strict=True)
    ]
    return [distinct[matrix] for matrix in dynamics.matrix_of]


def covariance_root(covariance: Floats) -> Floats:
    """Return the symmetric root, which exists for a singular covariance too."""
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(np.maximum(variances, 0)) @ axes.T)


class FilteredRow(NamedTuple):
    """One row of `filtered_rows`. Where a reading is missing, its first two entries are zero.

    Attributes
    ----------
    standardised : (..., sensors)
        Each innovation in its standard deviations, given the readings before it in the row.
    log_sd : (sensors,)
    error : (..., outputs)
        The mean of the states less the model's prediction.
    covariance : (outputs, outputs)
    """

    standardised: Floats
    log_sd: Floats
    error: Floats
    covariance: Floats


def filtered_rows(
    fit: Fit, deviations: Floats, start: Floats | float = 0.0
) -> Iterator[FilteredRow]:
    """Filter (..., rows, sensors) deviations from the prediction (Kalman 1960).

    `start` is the mean of the error at the first time.
    """
    dynamics = fit.dynamics
    assert dynamics is not None
    size = len(dynamics.process_noise)
    error = np.full((*deviations.shape[:-2], size), start)
    covariance = np.zeros((size, size))
    initial = np.diag(dynamics.initial_sd**2)
    steps = [(np.eye(size), initial), *error_steps(dynamics, fit.times)]
    for k, (factor, gained) in enumerate(steps):
        error = error @ factor.T
        covariance = factor @ covariance @ factor.T + gained
        if dynamics.restarts[k]:
            covariance += initial
        standardised = np.zeros_like(deviations[..., k, :])
        log_sd = np.zeros(len(fit.noise))
        for s in np.flatnonzero(~np.isnan(fit.observed[k])):
            state = dynamics.sensors[s]
            sd = np.sqrt(covariance[state, state] + fit.noise[s] ** 2)
            gain = covariance[state] / sd
            standardised[..., s] = (deviations[..., k, s] - error[..., state]) / sd
            log_sd[s] = np.log(sd)
            error = error + standardised[..., s, None] * gain
            covariance = covariance - np.outer(gain, gain)
        yield FilteredRow(standardised, log_sd, error, covariance)


@frozen
class Kalman(Likelihood):
    """The exact likelihood of a linear model in which noise pushes every state, hidden ones too.

    A push spreads through the model as any disturbance does. Steps may be uneven, and readings
    missing. It takes a building, or a `LinearModel`.
    """

    needs_dynamics: ClassVar[bool] = True

    def log_density(self, fit: Fit) -> float:
        if not np.isfinite(fit.predicted).all():
            return -math.inf
        assert fit.dynamics is not None
        rows = filtered_rows(fit, fit.residuals, fit.dynamics.initial_mean)
        terms = sum((0.5 * row.standardised**2 + row.log_sd).sum() for row in rows)
        return -float(terms + LOG_ROOT_TWO_PI * (~np.isnan(fit.observed)).sum())

    def whiten(self, fit: Fit, deviations: Floats) -> Floats:
        return np.stack([row.standardised for row in filtered_rows(fit, deviations)], axis=-2)
