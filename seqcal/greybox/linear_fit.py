"""From a model's log to its draws, residuals, forecasts and doubts."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from seqcal.core.priors import Prior
from seqcal.core.sampler import Sampler, Samples, get_sampler, sampler_name
from seqcal.greybox import prediction
from seqcal.greybox.model_log import ModelLog
from seqcal.greybox.posing import TIMINGS, LogPosterior, pose
from seqcal.greybox.slow_course import slow_course
from seqcal.inference.verdict import checked_sample, judge
from seqcal.pipeline.tabulate import state_columns
from seqcal.posterior.whiteness import not_white
from seqcal.switching.air_fit import Progress
from seqcal.switching.doubts import Caveat
from seqcal.util.arrays import Columns, Floats
from seqcal.util.text import hours_text, listed
from seqcal.util.times import HOUR

_SEARCH_SHARE = 0.2  # of the work
_PREDICTED = 200  # draws that forecasts are made under
# Work is a gradient's cost times the parameters. NUTS takes seconds on a small model, and with the
# criterion of large problems a few minutes at the most work.
_MOST_PARAMETERS_IF_SMALL = 16
_MOST_WORK_IF_SMALL = 1500
_MOST_WORK = 40_000
_SHORTER_NUTS = {"r_hat": 1.05, "ess": 100, "budget": 300_000}


def default_sampler(posterior: LogPosterior, quick: bool) -> Sampler:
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
    may_blur
        Whether to fit the slow course alone, should that refute the exact fit.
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
        log: ModelLog,
        sampler: Sampler | None,
        rng: np.random.Generator,
        priors: Mapping[str, Prior] | None = None,
        *,
        may_blur: bool = False,
        quick: bool = False,
        notify: Progress = lambda stage, share: None,
    ) -> None:
        self.log = log
        notify("searching", 0.0)
        self.posterior, self.timing = pose(log, priors or {})
        exact = self.posterior
        self.innovations = exact.innovations(exact.mode.theta)
        self.correlated = not_white(self.innovations.standardised)
        blurred = slow_course(exact) if may_blur and self.correlated else None
        self.is_blurred = blurred is not None
        sampled = blurred or exact
        self.sampler = sampler or default_sampler(sampled, quick)
        notify("drawing", _SEARCH_SHARE)
        for_sampler, for_noises = rng.spawn(2)
        self._samples: Samples = checked_sample(self.sampler, sampled, for_sampler, {})
        self._verdict = judge(self.sampler, sampled, self._samples)
        self.thetas = self._samples.draws.copy()
        self.centre = np.where(exact.is_noise, exact.mode.theta, sampled.mode.theta)
        if self.is_blurred:
            self._draw_noises(for_noises)
        notify("summing up", 1.0)

    def _draw_noises(self, rng: np.random.Generator) -> None:
        """The blurred posterior pins them, so they come from the exact one's curvature."""
        whitening = self.posterior.mode.whitening
        points = whitening.normal_points(rng, self.thetas[..., 0].size)
        draws = whitening.transform(points).theta.reshape(self.thetas.shape)
        self.thetas = np.where(self.posterior.is_noise, draws, self.thetas)

    @property
    def converged(self) -> bool:
        return self._verdict.converged

    def some_draws(self, count: int = _PREDICTED) -> Floats:
        """Return (count, size) draws that are spread over the chains."""
        joined = self.thetas.reshape(-1, self.posterior.size)
        return np.asarray(joined[np.linspace(0, len(joined) - 1, count).round().astype(int)])

    def by_name(self, thetas: Floats) -> dict[str, Floats]:
        """Split (..., size) draws into those of each of the model's parameters."""
        return self.posterior.catalogue.by_name(self.posterior.final(thetas))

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
            "simulated": prediction.simulated(self.posterior, self.centre),
        }
        return state_columns(self.log.sensors, self.log.times, columns)

    def forecasts(self) -> Columns:
        """Return the columns of `forecasts.csv`, which are none if no rows were held out."""
        log = self.log
        if not len(log.later_times):
            return {}
        extended = self.posterior.over(log.window(TIMINGS[self.timing], later=True))
        columns = prediction.bands(extended, self.some_draws(), len(log.times))
        columns["observed"] = log.later_readings
        return state_columns(log.model.outputs, log.later_times, columns)

    def caveats(self) -> Iterator[Caveat]:
        """Yield what to distrust about the draws and the model."""
        failures = self._verdict.warnings or ([] if self.converged else ["Not converged."])
        yield from (Caveat("not converged", "", text) for text in failures)
        yield from (Caveat("sampler", "", text) for text in self._samples.warnings)
        if self.correlated:
            columns = listed([repr(self.log.sensors[s].column) for s in self.correlated], 3)
            text = (
                f"The residuals of {columns} are not white: the model misses something that "
                f"shows in readings {hours_text(self.log.step / HOUR)} apart."
            )
            remedy = " The intervals may be too narrow."
            if self.is_blurred:
                remedy = (
                    " The parameters that predict the next reading best are wrong over days, so "
                    "they were fitted to the slow course of the readings, with wider intervals."
                )
            yield Caveat("misfit", "", text + remedy)

    def record(self) -> dict[str, Any]:
        """Return its entries in run.json."""
        return {
            "sampler": sampler_name(self.sampler),
            "exact": self.sampler.exact,
            "statistics": self._samples.statistics,
            "converged": self.converged,
            "step": self.log.step,
            "timing": self.timing,
            "slow_course": self.is_blurred,
        }
