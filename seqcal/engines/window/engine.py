"""One window of one model, from its readings to the rows of the result tables."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve

from seqcal.app.buffer import Rows
from seqcal.app.intake import Intake
from seqcal.app.settings import Settings
from seqcal.app.step import StepResult
from seqcal.core.likelihoods import Fit, Gaussian
from seqcal.core.model import Moment
from seqcal.core.residuals import check_fit
from seqcal.core.sampler import Samples, checked_sample, judge
from seqcal.core.screening import Screen
from seqcal.engines.posterior.observations import Window, pick
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.engines.window.adaptive import AdaptiveTracking
from seqcal.engines.window.predictive import Damping, Future, Predictor
from seqcal.engines.window.settings import Adaptive
from seqcal.engines.window.tables import (
    change_columns,
    estimate_columns,
    far_from_prior,
    state_columns,
)
from seqcal.engines.window.tracking import Tracking
from seqcal.util.arrays import Columns, Floats
from seqcal.util.clock import Clock
from seqcal.util.errors import InputError, unknown

# Draws behind the bands. A large building gets as many as make up so many simulated states.
_SIMULATED = (120, 400)
_SIMULATED_STATES = 2**21
_CENTRAL_CANDIDATES = 50  # draws


def _check_filter(settings: Settings, spaces: list[ParameterSpace]) -> None:
    name = type(settings.sampler).__name__
    if type(settings.likelihood) is not Gaussian:
        raise InputError(
            f"{name} is a filter, so it cannot use the {type(settings.likelihood).__name__} "
            "likelihood; use Gaussian, or another sampler"
        )
    if any((space.initial < 0).any() for space in spaces):
        raise InputError(
            f"{name} is a filter, so it cannot use {type(settings.model).__name__}: "
            "every output must be a state that names its `initial` parameter"
        )


def checked_catalogues(settings: Settings) -> list[ParameterSpace]:
    """List the unknowns of each independent part of the model."""
    parts = settings.model.parts(exact=settings.released)
    spaces = [ParameterSpace(part, settings.likelihood, settings.priors) for part in parts]
    known = {name for space in spaces for name in space.index}
    for name in settings.priors.keys() - known:
        raise unknown("parameter", name, known, "priors")
    if settings.sampler.sequential:
        _check_filter(settings, spaces)
    return spaces


def ignored_declarations(space: ParameterSpace, settings: Settings) -> Iterator[str]:
    """Say where a declared `process_noise` is not used as it was meant."""
    if settings.likelihood.needs_dynamics:
        return
    for output in space.model.declared_noise():
        subject = f"The process_noise of {output.quantity} in {output.zone}"
        if not settings.likelihood.needs_process_noise:
            kind = type(settings.likelihood).__name__
            yield f"{subject} is not used by the {kind} likelihood; ProcessNoise uses it."
        elif output.column is None:
            yield f"{subject} is not used, because that state has no sensor."
        elif output.initial is None:
            yield f"{subject} never fades, because that output names no `initial` parameter."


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
    return evolve(fit, predicted=samples.filtered[:, 0, posterior.space.sensors])


def _tracking(settings: Settings, space: ParameterSpace) -> Tracking:
    # A filter does its own tracking.
    if isinstance(settings.tracking, Adaptive) and not settings.sampler.sequential:
        return AdaptiveTracking(space, settings.tracking)
    return Tracking(space)


class WindowStep:
    """Samples the posterior of each window, for one part of a model.

    Parameters
    ----------
    extra_inputs
        Columns that the caller adds to `Rows.inputs`, after those that the intake holds.
    """

    def __init__(
        self,
        space: ParameterSpace,
        settings: Settings,
        intake: Intake,
        extra_inputs: Sequence[str] = (),
    ) -> None:
        self.space = space
        self.names = list(space.index)
        self.filtered: list[str] = []
        self.sampled = True
        self.notes = list(ignored_declarations(space, settings))
        self._intake = intake
        self._tracking = _tracking(settings, space)
        self._sampler = settings.sampler
        self._carry: dict[str, Floats] = {}
        sensors = [space.outputs[i] for i in space.sensors]
        self._screen = Screen(space.model, sensors, isinstance(settings.tracking, Adaptive))
        self._damping = Damping(len(sensors))
        self._sensor_names = [str(sensor.column) for sensor in sensors]
        self._offsets = np.array([sensor.known_offset for sensor in sensors])
        place = {name: i for i, name in enumerate(intake.measured)}
        input_columns = [*intake.held, *extra_inputs]
        self._sensor_places = [place[name] for name in self._sensor_names]
        self._input_places = {name: input_columns.index(name) for name in space.model.inputs}

    def _by_output(self, values: Floats, fill: float) -> Floats:
        """Spread (..., sensors) values over (..., outputs)."""
        spread = np.full((*values.shape[:-1], len(self.space.outputs)), fill)
        spread[..., self.space.sensors] = values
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
        states = len(posterior.window.times) * len(self.space.outputs)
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
                self.space.by_name(values),
                {name: rows.inputs[row, place] for name, place in self._input_places.items()},
                dict(zip(self._sensor_names, rows.readings[row], strict=True)),
            )
            for time, row, values in zip(times, rows.times.searchsorted(times), paths, strict=True)
        ]
        uninformed = set(compress(estimates["parameter"], ~estimates["informed"]))
        return {"tracks": self.space.model.track_rows(moments, uninformed)}

    def estimate(
        self, rows: Rows, future: Future, clock: Clock, rng: np.random.Generator
    ) -> list[StepResult]:
        """Pose the window's posterior, draw from it, judge it, predict, and learn from it."""
        space = self.space
        posing_rng, sampling_rng, rng = rng.spawn(3)

        began = perf_counter()
        tracked = rows.times[rows.tracked()]
        start = rows.times[rows.first]
        # The readings since the memory's end are taken in too, so that none is lost to it.
        rows = self._own(rows.starting_at(self._tracking.first_row(rows.times, rows.first)))
        window, warnings = self._window(rows)
        posterior = self._tracking.posterior(window, posing_rng)
        samples = checked_sample(self._sampler, posterior, sampling_rng, self._carry)
        self._carry = {name: np.asarray(value) for name, value in samples.carry.items()}
        verdict = judge(self._sampler, posterior, samples)
        thetas = samples.draws.reshape(-1, posterior.size)
        values, changes = self._tracking.final_values(posterior, thetas, rng)
        seconds = perf_counter() - began

        fit = _central_fit(posterior, samples)
        usual_process_noise = pick(posterior.table.median, posterior.observations.process_slots)
        misfit = check_fit(space.likelihood, fit, usual_process_noise)
        predictions = self._predict(posterior, samples, values, fit, future, rng)
        warnings += verdict.warnings
        warnings += misfit.warnings(self._sensor_names)
        warnings += samples.warnings
        warnings += self._tracking.update_memory(
            posterior, thetas, values, misfit, predictions.next_states
        )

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
            "reconstructions": state_columns(space.outputs, window.times[own], reconstruction),
            "forecasts": state_columns(space.outputs, future.times[1:], predictions.forecast),
            **space.model.extra_tables(space.by_name(values), posterior.last_inputs),
            **self._tracks(rows, tracked, paths, estimates),
        }
        if changes := [change for change in changes if change.time >= start]:
            tables["changes"] = change_columns(space, changes)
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
