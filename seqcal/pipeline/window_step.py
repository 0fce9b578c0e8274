"""One window of one model, from its readings to the rows of the result tables."""

from collections.abc import Iterable, Sequence
from itertools import compress
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve

from seqcal.core.likelihoods import Fit
from seqcal.core.model import Moment
from seqcal.core.sampler import Samples
from seqcal.inference.verdict import checked_sample, judge
from seqcal.pipeline.buffer import Rows
from seqcal.pipeline.checks import ignored_declarations
from seqcal.pipeline.damping import Damping
from seqcal.pipeline.intake import Intake
from seqcal.pipeline.predictive import Future, Predictor
from seqcal.pipeline.screening import Screen
from seqcal.pipeline.settings import Settings
from seqcal.pipeline.step import StepResult
from seqcal.pipeline.tabulate import change_columns, estimate_columns, far_from_prior, state_columns
from seqcal.posterior.observation_model import pick
from seqcal.posterior.parameters import Catalogue
from seqcal.posterior.residual_checks import check_fit
from seqcal.posterior.window_data import Window
from seqcal.posterior.window_posterior import WindowPosterior
from seqcal.tracking.adaptive.settings import Adaptive
from seqcal.tracking.adaptive.tracker import AdaptiveTracking
from seqcal.tracking.constant import Tracking
from seqcal.util.arrays import Columns, Floats
from seqcal.util.clock import Clock

# Draws behind the bands. A large building gets as many as make up so many simulated states.
_SIMULATED = (120, 400)
_SIMULATED_STATES = 2**21
_CENTRAL_CANDIDATES = 50  # draws


class _Predictions(NamedTuple):
    """Bands inside and beyond the window, and draws of the states one step after it."""

    reconstruction: dict[str, Floats]
    forecast: dict[str, Floats]
    next_states: Floats


def _central_fit(posterior: WindowPosterior, samples: Samples) -> Fit:
    """Fit at a typical point. The mean can lie off a curved ridge; a draw cannot."""
    thetas = samples.draws.reshape(-1, posterior.size)
    some = thetas[:: max(1, len(thetas) // _CENTRAL_CANDIDATES)]
    candidates = np.vstack([thetas.mean(axis=0), some])
    fit = posterior.observations.fit(candidates[np.argmax(posterior.log_densities(candidates))])
    if samples.filtered is None:
        return fit
    return evolve(fit, predicted=samples.filtered[:, 0, posterior.catalogue.sensors])


def _tracking(settings: Settings, catalogue: Catalogue) -> Tracking:
    # A filter does its own tracking.
    if isinstance(settings.tracking, Adaptive) and not settings.sampler.sequential:
        return AdaptiveTracking(catalogue, settings.tracking)
    return Tracking(catalogue)


class WindowStep:
    """Samples the posterior of each window, for one part of a model.

    Parameters
    ----------
    extra_inputs
        Columns that the caller adds to `Rows.inputs`, after those that the intake holds.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        settings: Settings,
        intake: Intake,
        extra_inputs: Sequence[str] = (),
    ) -> None:
        self.catalogue = catalogue
        self.names = list(catalogue.index)
        self.filtered: list[str] = []
        self.sampled = True
        self.notes = list(ignored_declarations(catalogue, settings))
        self._intake = intake
        self._tracking = _tracking(settings, catalogue)
        self._sampler = settings.sampler
        self._carry: dict[str, Floats] = {}
        sensors = [catalogue.outputs[i] for i in catalogue.sensors]
        self._screen = Screen(catalogue.model, sensors, isinstance(settings.tracking, Adaptive))
        self._damping = Damping(len(sensors))
        self._sensor_names = [str(sensor.column) for sensor in sensors]
        self._offsets = np.array([sensor.known_offset for sensor in sensors])
        place = {name: i for i, name in enumerate(intake.measured)}
        input_columns = [*intake.held, *extra_inputs]
        self._sensor_places = [place[name] for name in self._sensor_names]
        self._input_places = {name: input_columns.index(name) for name in catalogue.model.inputs}

    def _by_output(self, values: Floats, fill: float) -> Floats:
        """Spread (..., sensors) values over (..., outputs)."""
        spread = np.full((*values.shape[:-1], len(self.catalogue.outputs)), fill)
        spread[..., self.catalogue.sensors] = values
        return spread

    def _own(self, rows: Rows) -> Rows:
        """Keep this part's sensors, each fused with its twins."""
        return evolve(rows, readings=self._intake.fused(rows.readings)[:, self._sensor_places])

    def _window(self, rows: Rows) -> tuple[Window, list[str]]:
        """Screen the readings and arrange them for the model."""
        screened = self._screen.apply(rows.times, rows.readings)
        window = Window(
            times=rows.times,
            readings=self._by_output(screened.readings - self._offsets, np.nan),
            inputs={name: rows.inputs[:, place] for name, place in self._input_places.items()},
            resolution=self._by_output(screened.resolution, 0.0),
            baseline=self._by_output(self._screen.lowest - self._offsets, 0.0),
        )
        return window, screened.warnings

    def _predict(
        self,
        posterior: WindowPosterior,
        samples: Samples,
        values: Floats,
        fit: Fit,
        future: Future,
        rng: np.random.Generator,
    ) -> _Predictions:
        states = len(posterior.window.times) * len(self.catalogue.outputs)
        count = min(len(values), int(np.clip(_SIMULATED_STATES // states, *_SIMULATED)))
        some = np.linspace(0, len(values) - 1, count).astype(int)
        thetas = samples.draws.reshape(-1, posterior.size)[some]
        predictor = Predictor(posterior, thetas, values[some], fit, rng)
        if samples.filtered is not None:
            mean, sd = samples.filtered.swapaxes(0, 1)
            predictor.states = rng.normal(mean, sd, predictor.states.shape)
        last = predictor.states[:, -1]
        if samples.final_states is not None:
            last = samples.final_states.reshape(len(values), -1)[some]
        reconstruction = predictor.reconstruction()
        paths = self._tracking.futures(values[some], future.times, rng)
        expected = self._tracking.expected(posterior.final(thetas), future.times)
        forecast, next_states = predictor.forecast(future, last, expected, paths, self._damping)
        return _Predictions(reconstruction, forecast, next_states)

    def _tracks(
        self, rows: Rows, times: Floats, paths: Iterable[Floats], estimates: Columns
    ) -> dict[str, Columns]:
        """Give the tracks their rows, from the (draws, parameters) values at each time."""
        moments = [
            Moment(
                time,
                self.catalogue.by_name(values),
                {name: rows.inputs[row, place] for name, place in self._input_places.items()},
                dict(zip(self._sensor_names, rows.readings[row], strict=True)),
            )
            for time, row, values in zip(times, rows.times.searchsorted(times), paths, strict=True)
        ]
        uninformed = set(compress(estimates["parameter"], ~estimates["informed"]))
        return {"tracks": self.catalogue.model.track_rows(moments, uninformed)}

    def estimate(
        self, rows: Rows, future: Future, clock: Clock, rng: np.random.Generator
    ) -> list[StepResult]:
        """Pose the window's posterior, draw from it, judge it, predict, and learn from it."""
        catalogue = self.catalogue
        posing_rng, sampling_rng, rng = rng.spawn(3)

        began = perf_counter()
        tracked = rows.times[rows.tracked()]
        start = rows.times[rows.first]
        # The readings since the memory's end are taken in too, so that none is lost to it.
        rows = self._own(rows.starting_at(self._tracking.first_row(rows.times, rows.first)))
        window, warnings = self._window(rows)
        posterior = self._tracking.pose(window, posing_rng)
        samples = checked_sample(self._sampler, posterior, sampling_rng, self._carry)
        self._carry = {name: np.asarray(value) for name, value in samples.carry.items()}
        verdict = judge(self._sampler, posterior, samples)
        thetas = samples.draws.reshape(-1, posterior.size)
        values, changes = self._tracking.conclude(posterior, thetas, rng)
        seconds = perf_counter() - began

        fit = _central_fit(posterior, samples)
        usual_process_noise = pick(posterior.table.median, posterior.observations.process_slots)
        misfit = check_fit(catalogue.likelihood, fit, usual_process_noise)
        predictions = self._predict(posterior, samples, values, fit, future, rng)
        warnings += verdict.warnings
        warnings += misfit.warnings(self._sensor_names)
        warnings += samples.warnings
        warnings += self._tracking.learn(posterior, thetas, values, misfit, predictions.next_states)

        estimates, draws = estimate_columns(
            posterior, self._tracking.reported, samples.draws, values
        )
        warnings += far_from_prior(posterior, self._tracking.reported, estimates)
        observed = self._by_output(rows.readings - self._offsets, np.nan)
        own = window.times >= start
        bands = {**predictions.reconstruction, "observed": observed}
        reconstruction = {name: each[own] for name, each in bands.items()}
        tracked = tracked[tracked >= window.times[0]]
        paths = self._tracking.paths(posterior, thetas, values, window.times.searchsorted(tracked))
        tables = {
            "estimates": estimates,
            "reconstructions": state_columns(catalogue.outputs, window.times[own], reconstruction),
            "forecasts": state_columns(catalogue.outputs, future.times[1:], predictions.forecast),
            **catalogue.model.extra_tables(catalogue.by_name(values), posterior.last_inputs),
            **self._tracks(rows, tracked, paths, estimates),
        }
        if changes := [change for change in changes if change.time >= start]:
            tables["changes"] = change_columns(catalogue, changes)
        result = StepResult(
            tables=tables,
            draws=draws,
            converged=verdict.converged,
            tail_ess=float(posterior.diagnose(samples.draws).tail_ess.min()),
            misfit=misfit,
            statistics=dict(samples.statistics),
            warnings=warnings,
            seconds=seconds,
        )
        return [result]

    def state(self) -> dict[str, Any]:
        return {
            "tracking": self._tracking.state(),
            "screen": self._screen.state(),
            "damping": self._damping.state(),
            "carry": self._carry,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._tracking.restore(state["tracking"])
        self._screen.restore(state["screen"])
        self._damping.restore(state["damping"])
        self._carry = state["carry"]
