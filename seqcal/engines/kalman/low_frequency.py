"""The low-frequency fit, for a model that is too simple to follow the readings' quick changes.

The likelihood rewards the prediction of the next reading. If the model is wrong, the parameters
that do that best can be far off over days. So the observation noise is inflated to the model's
error, which weights the fit towards low frequencies (Ljung 1999, section 8.5).
"""

import numpy as np
from attrs import evolve
from scipy.special import chdtri

from seqcal.core.priors import LogNormal
from seqcal.engines.kalman.posterior import BatchPosterior
from seqcal.engines.kalman.prediction import simulation_errors
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.util.times import DAY, HOUR

AVERAGING_TIME = 4 * HOUR  # whose readings together count as one, with the error of a simulation
_SETTLING = 3 * DAY  # the filter would then take weeks to settle exactly
_FALSE_ALARMS = 1e-3
_PINNED = 1.001  # factor within which the noises stay


def _inflated(exact: BatchPosterior) -> BatchPosterior:
    """Add noise to each reading. The other noises stay, or they would shrink to make room."""
    theta = exact.mode.theta
    window = exact.window
    squares = np.nanmean(simulation_errors(exact, theta) ** 2)
    variance = squares * AVERAGING_TIME / np.median(np.diff(window.times))
    priors = {parameter.name: parameter.prior for parameter in exact.space.parameters}
    for i in np.flatnonzero(exact.is_noise):
        priors[exact.names[i]] = LogNormal(theta[i], _PINNED)
    space = ParameterSpace(exact.space.model, exact.space.likelihood, priors)
    inflated = evolve(window, added_variance=float(variance), settling=_SETTLING)
    return BatchPosterior(space, inflated, theta)


def low_frequency_posterior(exact: BatchPosterior) -> BatchPosterior | None:
    """Return the posterior with inflated noise if it refutes the exact mode (Hausman 1978)."""
    inflated = _inflated(exact)
    gain = inflated.log_density(inflated.mode.theta) - inflated.log_density(exact.mode.theta)
    if 2 * gain <= chdtri((~exact.is_noise).sum(), _FALSE_ALARMS):
        return None
    inflated.initial = inflated.mode.theta
    return inflated
