"""From a linear model's readings to its draws, residuals, forecasts and diagnostics.

A model that is too simple to follow the readings' quick changes gets a low-frequency fit.
The likelihood rewards the prediction of the next reading. If the model is wrong, the parameters
that do that best can be far off over days. So the observation noise is inflated to the model's
error, which weights the fit towards low frequencies (Ljung 1999, section 8.5).
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

import numpy as np
from attrs import evolve
from scipy.special import chdtri

from seqcal.core.diagnostic import MISFIT, NOT_CONVERGED, Diagnostic, has_kind
from seqcal.core.intervals import interval
from seqcal.core.model import Derived
from seqcal.core.priors import LogNormal, Prior
from seqcal.core.residuals import not_white
from seqcal.core.sampler import Sampler, checked_sample, get_sampler, judge_draws, sampler_name
from seqcal.engines.base import Progress
from seqcal.engines.kalman.data import ModelData
from seqcal.engines.kalman.posterior import (
    TIMINGS,
    BatchPosterior,
    choose_input_timing,
    forecast_bands,
    simulated,
)
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import far_from_prior
from seqcal.results.result import Result
from seqcal.results.summaries import state_columns, summary_columns
from seqcal.results.tables import Tables, joined
from seqcal.util.arrays import Columns, Floats
from seqcal.util.text import hours_text, listed
from seqcal.util.times import DAY, HOUR

AVERAGING_TIME = 4 * HOUR  # whose readings together count as one, with the error of a simulation
_SETTLING = 3 * DAY  # the filter would then take weeks to settle exactly
_FALSE_ALARMS = 1e-3
_PINNED = 1.001  # factor within which the noises stay

_SEARCH_SHARE = 0.2  # of the work
_PREDICTED = 200  # draws that forecasts are made under
# Work is a gradient's cost times the parameters. NUTS takes seconds on a small model, and with the
# criterion of large problems a few minutes at the most work.
_MOST_PARAMETERS_IF_SMALL = 16
_MOST_WORK_IF_SMALL = 1500
_MOST_WORK = 40_000
_SHORTER_NUTS = {"r_hat": 1.05, "ess": 100, "budget": 300_000}

Derivation = Callable[[Mapping[str, Floats], Mapping[str, float]], Derived]

_PRIOR_DRAWS = 1000
_FIXED = 1e-9  # relative range of a figure that no parameter moves


def _inflated(exact: BatchPosterior) -> BatchPosterior:
    """Add noise to each reading. The other noises stay, or they would shrink to make room."""
    theta = exact.mode.theta
    window = exact.window
    squares = np.nanmean((exact.observations.observed - simulated(exact, theta)) ** 2)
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


def default_sampler(posterior: BatchPosterior, quick: bool) -> Sampler:
    """Choose the exact sampler if it is affordable."""
    work = posterior.cost * posterior.size
    if work <= _MOST_WORK_IF_SMALL and posterior.size <= _MOST_PARAMETERS_IF_SMALL:
        return get_sampler("nuts", **(_SHORTER_NUTS if quick else {}))
    if work <= _MOST_WORK and not quick:
        return get_sampler("nuts", **_SHORTER_NUTS)
    return get_sampler("laplace")


class LinearFit:
    """A linear model's posterior over a whole log.

    Parameters
    ----------
    allow_low_frequency
        Whether to take the low-frequency fit, should that refute the exact one.
    quick
        Whether the default sampler must answer within seconds.
    notify
        Called with what is about to be done, and the share of the work that is finished.

    Attributes
    ----------
    posterior
        The exact one, which names the entries of theta.
    thetas : (chains, draws, size)
    centre : (size,)
        The mode that the draws lie around.
    correlated
        The sensors whose residuals are not white.
    """

    def __init__(
        self,
        log: ModelData,
        sampler: Sampler | None,
        rng: np.random.Generator,
        priors: Mapping[str, Prior] | None = None,
        *,
        allow_low_frequency: bool = False,
        quick: bool = False,
        notify: Progress = lambda stage, share: None,
    ) -> None:
        self.log = log
        notify("searching", 0.0)
        self.posterior, self.timing = choose_input_timing(log, priors or {})
        exact = self.posterior
        self.innovations = exact.innovations(exact.mode.theta)
        self.correlated = not_white(self.innovations.standardised)
        inflated = (
            low_frequency_posterior(exact) if allow_low_frequency and self.correlated else None
        )
        self.is_low_frequency = inflated is not None
        sampled = inflated or exact
        self.sampler = sampler or default_sampler(sampled, quick)
        notify("drawing", _SEARCH_SHARE)
        for_sampler, for_noises = rng.spawn(2)
        self._samples = checked_sample(self.sampler, sampled, for_sampler, {})
        self._of_draws = judge_draws(self.sampler, sampled, self._samples)
        self.thetas = self._samples.draws.copy()
        self.centre = np.where(exact.is_noise, exact.mode.theta, sampled.mode.theta)
        if self.is_low_frequency:
            self._draw_noises(for_noises)
        notify("summing up", 1.0)

    def _draw_noises(self, rng: np.random.Generator) -> None:
        """Draw the noise scales from the exact posterior, as the low-frequency one fixes them."""
        whitening = self.posterior.mode.whitening
        points = whitening.normal_points(rng, self.thetas[..., 0].size)
        draws = whitening.transform(points).theta.reshape(self.thetas.shape)
        self.thetas = np.where(self.posterior.is_noise, draws, self.thetas)

    @property
    def converged(self) -> bool:
        return not has_kind(self._of_draws, NOT_CONVERGED)

    def some_draws(self, count: int = _PREDICTED) -> Floats:
        """Return (count, size) draws that are spread over the chains."""
        joined = self.thetas.reshape(-1, self.posterior.size)
        return np.asarray(joined[np.linspace(0, len(joined) - 1, count).round().astype(int)])

    def by_name(self, thetas: Floats) -> dict[str, Floats]:
        """Split (..., size) draws into those of each of the model's parameters."""
        return self.posterior.space.by_name(self.posterior.final(thetas))

    @cached_property
    def mean_inputs(self) -> dict[str, float]:
        """Each input's mean over the time that was fitted."""
        window = self.posterior.window
        weights = np.where(window.restarts[1:], 0.0, np.diff(window.times))
        return {n: float(np.average(x[:-1], weights=weights)) for n, x in window.inputs.items()}

    def residuals(self) -> Columns:
        """Return the columns of `residuals.csv`."""
        observed = self.posterior.observations.observed
        columns = {
            "observed": observed,
            "predicted": observed - self.innovations.errors,
            "standardised": self.innovations.standardised,
            "simulated": simulated(self.posterior, self.centre),
        }
        return state_columns(self.log.sensors, self.log.times, columns)

    def forecasts(self) -> Columns:
        """Return the columns of `forecasts.csv`, which are none if no rows were held out."""
        log = self.log
        if not len(log.later_times):
            return {}
        extended = self.posterior.over(log.window(TIMINGS[self.timing], later=True))
        columns = forecast_bands(extended, self.some_draws(), len(log.times))
        return state_columns(log.model.outputs, log.later_times, columns)

    def diagnostics(self) -> Iterator[Diagnostic]:
        """Yield what to distrust about the draws and the model."""
        yield from self._of_draws
        if not self.correlated:
            return
        columns = [str(self.log.sensors[s].column) for s in self.correlated]
        text = (
            f"The residuals of {listed(list(map(repr, columns)), 3)} are not white: the model "
            f"misses something that shows in readings {hours_text(self.log.step / HOUR)} apart."
        )
        remedy = " The intervals may be too narrow."
        if self.is_low_frequency:
            remedy = (
                " The parameters that predict the next reading best are wrong over days, so "
                "they were fitted to the slow changes of the readings, with wider intervals."
            )
        yield Diagnostic(MISFIT, text + remedy, sensors=columns)

    def result(
        self, derive: Derivation, stated: Mapping[str, Prior], rng: np.random.Generator
    ) -> Result:
        """Summarise the draws, with the derived figures first. `stated` are the user's priors."""
        posterior = self.posterior
        space = posterior.space
        owners = posterior.layout.owner
        thetas = self.thetas.reshape(-1, posterior.size)
        units = [space.parameters[p].unit for p in owners]
        priors = space.prior_interval[owners]
        own = summary_columns(posterior.names, units, thetas, priors, posterior.table.lognormal)
        derived = list(_derived_columns(self, thetas, derive, stated, rng))
        table = joined([*(rows for rows, _ in derived), own])
        columns = [*(draws for _, draws in derived), *thetas.T]
        shaped = [each.reshape(self.thetas.shape[:2]) for each in columns]
        tables = {"parameters": table, "forecasts": self.forecasts(), "residuals": self.residuals()}
        about = {
            "sampler": sampler_name(self.sampler),
            "exact": self.sampler.exact,
            "statistics": self._samples.statistics,
            "converged": self.converged,
            "step": self.log.step,
            "timing": self.timing,
            "slow_course": self.is_low_frequency,
            "notes": self.log.notes,
        }
        return Result(
            Tables(tables, self.log.clock),
            diagnostics=[*self.diagnostics(), *far_from_prior(posterior, owners, own)],
            about=about,
            chains=[dict(zip(map(str, table["parameter"]), shaped, strict=True))],
        )


def _prior_draws(fit: LinearFit, stated: Mapping[str, Prior], rng: np.random.Generator) -> Floats:
    """Draw from the first priors, so that what an earlier stage has found counts as informed."""
    space = fit.posterior.space
    parameters = ParameterSpace(space.model, space.likelihood, stated).parameters
    priors = [parameters[p].prior for p in fit.posterior.layout.owner]
    return np.column_stack([prior.quantile(rng.random(_PRIOR_DRAWS)) for prior in priors])


def _derived_columns(
    fit: LinearFit,
    thetas: Floats,
    derive: Derivation,
    stated: Mapping[str, Prior],
    rng: np.random.Generator,
) -> Iterator[tuple[Columns, Floats]]:
    """Yield each derived figure's row and draws. Its prior is that of the parameters."""
    before = derive(fit.by_name(_prior_draws(fit, stated, rng)), fit.mean_inputs)
    for name, (unit, draws) in derive(fit.by_name(thetas), fit.mean_inputs).items():
        prior = np.array(interval(before[name][1]) if name in before else [np.nan, np.nan])
        positive = np.array([prior[0] > 0 and draws.min() > 0])
        row = summary_columns([name], [unit], draws[:, None], prior[None], positive)
        row["informed"] |= np.ptp(draws) <= _FIXED * np.abs(draws).max()
        yield row, draws
