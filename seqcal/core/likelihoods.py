"""How probable the readings are, given the model's prediction."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
from attrs import field, frozen
from scipy.linalg import expm

from seqcal.core.priors import LOG_ROOT_TWO_PI
from seqcal.kernels.noise import standardise
from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.errors import InputError, unknown
from seqcal.util.times import HOUR

MIXING_TIME = 3000.0  # seconds for which the air at a sensor stays unlike the room's
_SEEPAGE = 30 / HOUR  # the rate at which a mixing error builds up an error of the whole room


class Dynamics(NamedTuple):
    """How errors arise in a linear model's states, and spread through them.

    Attributes
    ----------
    rates, matrix_of
        As in `LinearSystem`.
    process_noise : (outputs,)
        Each state's own error per square root of an hour.
    initial_mean, initial_sd : (outputs,)
        Of the error at the first time. It is zero for a state whose start is a parameter.
    restarts : (rows,)
        Marks the rows at which the error grows by `initial_sd` again.
    sensors : (sensors,)
        The output that each reads.
    """

    rates: Floats
    matrix_of: Ints
    process_noise: Floats
    initial_mean: Floats
    initial_sd: Floats
    restarts: Bools
    sensors: Ints


@frozen(eq=False)
class Fit:
    """A prediction beside the readings. Each column is a sensor.

    Attributes
    ----------
    times : (rows,)
        Seconds.
    observed, predicted : (rows, sensors)
        `observed` is NaN where a reading is missing.
    noise : (sensors,)
        Each sensor's scale of error.
    process_noise : (sensors,)
        The model's own error per square root of an hour; zero unless the likelihood asks for it.
    relaxation : (rows - 1, sensors)
        The rate at which such an error fades, per second.
    mixing : (rows, sensors)
        The standard deviation between the air at each sensor and the room's; likewise zero.
    dynamics
        What `Kalman` needs. It is internal.
    """

    times: Floats
    observed: Floats
    predicted: Floats
    noise: Floats
    process_noise: Floats
    relaxation: Floats
    mixing: Floats | float = 0.0
    dynamics: Dynamics | None = None

    @property
    def residuals(self) -> Floats:
        """Observed less predicted."""
        return self.observed - self.predicted


class Likelihood(ABC):
    """A new likelihood needs `log_density`. The other defaults suit roughly Gaussian errors."""

    needs_process_noise: ClassVar[bool] = False
    needs_dynamics: ClassVar[bool] = False

    @abstractmethod
    def log_density(self, fit: Fit) -> float:
        """Return the log probability of the readings that are present."""

    def errors(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """Draw errors of new readings, at a noise of one."""
        return rng.standard_normal(shape)

    def whiten(self, fit: Fit, deviations: Floats) -> Floats:
        """Map (..., rows, sensors) linearly so that residuals become standard; 0 where missing."""
        return np.where(np.isnan(fit.observed), 0.0, deviations / fit.noise)


@frozen
class Gaussian(Likelihood):
    """Independent normal errors with one noise for each sensor, as in the paper."""

    def log_density(self, fit: Fit) -> float:
        terms = 0.5 * (fit.residuals / fit.noise) ** 2 + np.log(fit.noise) + LOG_ROOT_TWO_PI
        return -float(terms[~np.isnan(fit.observed)].sum())


@frozen
class StudentT(Likelihood):
    """Independent errors with heavy tails, which shrug off spikes."""

    degrees: float = field(default=4.0, converter=float)

    @degrees.validator
    def _positive(self, _: Any, value: float) -> None:
        if not 0 < value < math.inf:
            raise InputError(f"the degrees of freedom must be positive, not {value:g}")

    @property
    def log_normaliser(self) -> float:
        nu = self.degrees
        return math.lgamma(nu / 2) - math.lgamma((nu + 1) / 2) + 0.5 * math.log(nu * math.pi)

    def log_density(self, fit: Fit) -> float:
        tails = 0.5 * (self.degrees + 1) * np.log1p((fit.residuals / fit.noise) ** 2 / self.degrees)
        terms = tails + np.log(fit.noise) + self.log_normaliser
        return -float(terms[~np.isnan(fit.observed)].sum())

    def errors(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.standard_t(self.degrees, shape)

    def whiten(self, fit: Fit, deviations: Floats) -> Floats:
        weight = (self.degrees + 1) / (self.degrees + (fit.residuals / fit.noise) ** 2)
        return super().whiten(fit, deviations * np.sqrt(weight))


@frozen
class ProcessNoise(Likelihood):
    """Kalman innovations: each state is also pushed by noise, so model error widens the intervals.

    A push fades at the rate at which its zone exchanges air or heat. That is the exact Kalman
    filter for one zone. With several, what a push passes on counts as the neighbour's own noise.

    A sensor with a `mixing` prior also sees air that differs from the room's mean, by a share of
    its excess over the baseline, and for most of an hour at a time. Where the air is that
    unsteady, so are the sources and the flows, and the room's own level wanders smoothly with it.
    Without that, every bend in the readings would be taken as a measurement of the airflow.
    """

    needs_process_noise: ClassVar[bool] = True

    def log_density(self, fit: Fit) -> float:
        value = 0.0
        for k, step in enumerate(kalman(fit, np.nan_to_num(fit.residuals))):
            variance = step.innovation_variance
            terms = 0.5 * (step.innovation**2 / variance + np.log(variance)) + LOG_ROOT_TWO_PI
            value -= terms[~np.isnan(fit.observed[k])].sum()
        return float(value) if np.isfinite(fit.predicted).all() else -math.inf

    def whiten(self, fit: Fit, deviations: Floats) -> Floats:
        steps = list(kalman(fit, np.zeros(fit.observed.shape)))
        fades = np.array([np.broadcast_arrays(*step.fades) for step in steps]).swapaxes(0, 1)
        gains = np.array([step.gains for step in steps]).swapaxes(0, 1)
        scales = ~np.isnan(fit.observed) / np.sqrt([step.innovation_variance for step in steps])
        out = np.array(deviations, dtype=np.float64, order="C")
        series = out.reshape(math.prod(out.shape[:-2]), *fit.observed.shape)
        standardise(series, fades.copy(), gains.copy(), scales.copy(), np.empty(gains.shape[::2]))
        return out


def fading(fit: Fit) -> tuple[Floats, Floats]:
    """Return the factor on the model's error over each step, and the variance that it gains."""
    steps = np.diff(fit.times)[:, None]
    decay = np.maximum(fit.relaxation * steps, 1e-12)
    gained = -np.expm1(-2 * decay) / (2 * decay) * steps / HOUR
    return np.exp(-decay), gained * fit.process_noise**2


def mixing_steps(times: Floats, size: Floats) -> tuple[Floats, Floats, Floats]:
    """Describe a mixing error of this sd at each row.

    Return the factor on it before the row, the share of it that passes into the model's error
    after the row, and the variance that it gains.
    """
    factor = np.append(0.0, np.exp(-np.diff(times) / MIXING_TIME))
    seepage = _SEEPAGE * MIXING_TIME * (1 - np.roll(factor, -1))
    return factor, seepage, (1 - factor[:, None] ** 2) * size**2


class KalmanStep(NamedTuple):
    """One row of `kalman`, for each sensor."""

    innovation: Floats
    innovation_variance: Floats
    model_error: Floats
    model_error_variance: Floats
    fades: tuple[Floats, Floats, Floats]  # of each error before the row, and from second to first
    gains: tuple[Floats, Floats]


def kalman(fit: Fit, deviations: Floats) -> Iterator[KalmanStep]:
    """Filter (..., rows, sensors) deviations from the prediction, row by row (Kalman 1960).

    Each sensor has two states: the model's error, and the mixing error at the sensor.
    """
    model_factor, model_gain = (np.vstack([0 * fit.noise, rows]) for rows in fading(fit))
    mixing_sd = np.broadcast_to(fit.mixing, fit.observed.shape)
    mixing_factor, seepage, mixing_gain = mixing_steps(fit.times, mixing_sd)
    present = ~np.isnan(fit.observed)
    model = mixing = np.zeros_like(deviations[..., 0, :])
    model_variance = covariance = mixing_variance = np.zeros_like(fit.noise)
    for k, (phi, psi) in enumerate(zip(model_factor, mixing_factor, strict=True)):
        passed = seepage[k - 1]
        model = model + passed * mixing
        model_variance = model_variance + passed * (2 * covariance + passed * mixing_variance)
        covariance = covariance + passed * mixing_variance

        model = phi * model
        mixing = psi * mixing
        model_variance = phi**2 * model_variance + model_gain[k]
        covariance = phi * psi * covariance
        mixing_variance = psi**2 * mixing_variance + mixing_gain[k]

        innovation = deviations[..., k, :] - model - mixing
        with_model = model_variance + covariance  # covariances of the reading with each state
        with_mixing = covariance + mixing_variance
        variance = with_model + with_mixing + fit.noise**2
        precision = present[k] / variance

        gains = with_model * precision, with_mixing * precision
        model = model + gains[0] * innovation
        mixing = mixing + gains[1] * innovation
        model_variance = model_variance - with_model * with_model * precision
        covariance = covariance - with_model * with_mixing * precision
        mixing_variance = mixing_variance - with_mixing * with_mixing * precision
        yield KalmanStep(
            innovation,
            variance,
            model,
            np.maximum(model_variance, 0),
            (phi, psi, phi * passed),
            gains,
        )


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


_LIKELIHOODS: dict[str, type[Likelihood]] = {
    "gaussian": Gaussian,
    "student-t": StudentT,
    "process-noise": ProcessNoise,
    "kalman": Kalman,
}


def get_likelihood(name: str) -> Likelihood:
    """Create a built-in likelihood, with its defaults."""
    if not isinstance(name, str) or name not in _LIKELIHOODS:
        raise unknown("likelihood", name, _LIKELIHOODS)
    return _LIKELIHOODS[name]()


def as_likelihood(likelihood: str | Likelihood | None) -> Likelihood | None:
    """Take a likelihood's name, an instance, or None for the default."""
    if isinstance(likelihood, str):
        return get_likelihood(likelihood)
    if likelihood is not None and not isinstance(likelihood, Likelihood):
        raise InputError(f"`likelihood` must be a Likelihood, not {likelihood!r}")
    return likelihood
