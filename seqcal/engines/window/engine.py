"""The `window` engine, which is the paper's method and the reference for every sampler.

For each window it puts a `ForwardModel`, its `Prior`s and a `Likelihood` together as a `Problem`,
and has a `Sampler` draw from that. With `tracking="paper"`, parameters are constant in a window.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from datetime import timedelta
from itertools import compress
from time import perf_counter
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from attrs import asdict, evolve, field, frozen

from seqcal.building.model import BuildingModel
from seqcal.core.diagnostic import Diagnostic
from seqcal.core.intervals import NORMAL_HALF_WIDTH
from seqcal.core.likelihoods import Fit, Gaussian, Likelihood, ProcessNoise, as_likelihood
from seqcal.core.model import ForwardModel, Moment, by_output, sensors_of
from seqcal.core.priors import Prior
from seqcal.core.readings import Readings
from seqcal.core.residuals import check_fit
from seqcal.core.sampler import (
    Sampler,
    Samples,
    as_sampler,
    checked_sample,
    get_sampler,
    judge_draws,
    sampler_name,
)
from seqcal.core.screening import Screen, Sensor
from seqcal.engines.base import Engine, Job, State, method_of
from seqcal.engines.posterior.observations import Window, pick
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior, far_from_prior
from seqcal.engines.window.adaptive import AdaptiveTracking
from seqcal.engines.window.predictive import Damping, Predictor
from seqcal.engines.window.tracking import Adaptive, Change, Tracking, as_forgetting
from seqcal.results.result import Method, Result
from seqcal.results.summaries import state_columns, summary_columns
from seqcal.results.tables import Tables
from seqcal.util.arrays import Columns, Floats, Ints
from seqcal.util.errors import InputError, unknown
from seqcal.util.text import listed

TRACKINGS = ("adaptive", "paper")
_DEFAULT = Adaptive()

# Draws behind the bands. A large building gets as many as make up so many simulated states.
_SIMULATED = (120, 400)
_SIMULATED_STATES = 2**21
_CENTRAL_CANDIDATES = 50  # draws


def _prior_intervals(posterior: WindowPosterior, chosen: Ints) -> Floats:
    """Return the (chosen, 2) intervals. An initial state's is centred anew in each window."""
    space = posterior.space
    intervals = space.prior_interval[chosen]
    is_anchored = space.table.anchored[chosen]
    anchored = chosen[is_anchored]
    centre = posterior.table.mean[posterior.layout.slots[-1, anchored], None]
    reach = NORMAL_HALF_WIDTH * space.table.spread[anchored, None]
    intervals[is_anchored] = centre + reach * [-1, 1]
    return intervals


def _diagnosed_entries(posterior: WindowPosterior, chosen: Ints, sampled: Floats) -> Ints:
    """Locate each reported quantity among the diagnostics; -1 if the sampler held it fixed."""
    derived = posterior.derived(posterior.final(sampled)).values()
    moving = np.array([np.ptp(draws) > 0 for _, draws in derived], dtype=bool)
    after_theta = np.where(moving, posterior.size + np.cumsum(moving) - 1, -1)
    return np.append(posterior.layout.slots[-1, chosen], after_theta)


def estimate_columns(
    posterior: WindowPosterior, chosen: Ints, sampled: Floats, values: Floats
) -> tuple[Columns, dict[str, Floats]]:
    """Summarise the chosen parameters, and what the model derives from them.

    Parameters
    ----------
    sampled : (chains, draws, size)
        The sampler's draws.
    values : (chains * draws, parameters)
        The same at the window's end.

    Returns
    -------
    The columns of the `estimates` table, and the (chains, draws) draws by name.
    """
    parameters = [posterior.space.parameters[p] for p in chosen]
    derived = posterior.derived(values)
    names = [parameter.name for parameter in parameters] + list(derived)
    draws = np.column_stack([values[:, chosen], *(each for _, each in derived.values())])
    prior = np.vstack([_prior_intervals(posterior, chosen), np.full((len(derived), 2), np.nan)])
    logarithmic = np.pad(posterior.space.table.lognormal[chosen], (0, len(derived)))
    found = posterior.diagnose(sampled)
    entries = _diagnosed_entries(posterior, chosen, sampled)
    units = [p.unit for p in parameters] + [unit for unit, _ in derived.values()]
    columns = summary_columns(names, units, draws, prior, logarithmic)
    # What is fixed has nothing to converge.
    columns["ess"] = np.where(entries >= 0, found.bulk_ess[entries], len(draws))
    columns["r_hat"] = np.where(entries >= 0, found.r_hat[entries], 1.0)
    by_chain = draws.T.reshape(len(names), *sampled.shape[:2])
    return columns, dict(zip(names, by_chain, strict=True))


def change_columns(space: ParameterSpace, changes: Sequence[Change]) -> Columns:
    """Give each change a row."""
    parameters = [space.parameters[change.parameter] for change in changes]
    fields = ("time", "earliest", "latest", "before", "after", "probability")
    return {
        **{name: [getattr(change, name) for change in changes] for name in fields},
        "zone": [next(iter(parameter.zones), "") for parameter in parameters],
        "parameter": [parameter.name for parameter in parameters],
    }


def _central_fit(posterior: WindowPosterior, samples: Samples) -> Fit:
    """Fit at a typical point. The mean can lie off a curved ridge; a draw cannot."""
    thetas = samples.draws.reshape(-1, posterior.size)
    some = thetas[:: max(1, len(thetas) // _CENTRAL_CANDIDATES)]
    candidates = np.vstack([thetas.mean(axis=0), some])
    fit = posterior.observations.fit(candidates[np.argmax(posterior.log_densities(candidates))])
    if samples.filtered is None:
        return fit
    return evolve(fit, predicted=samples.filtered[:, 0, posterior.space.sensors])


@frozen(eq=False, kw_only=True)
class WindowState(State):
    """`carry` is the sampler's own. `tracking` is copied before a window changes it."""

    tracking: Tracking
    screen: Screen
    damping: Damping

    def to_checkpoint(self) -> dict[str, Any]:
        return {
            "parameters": list(self.tracking.space.index),
            "tracking": self.tracking.state(),
            "screen": asdict(self.screen),
            "damping": asdict(self.damping),
            "carry": self.carry,
        }

    def from_checkpoint(self, stored: Mapping[str, Any]) -> Self:
        if stored["parameters"] not in (None, list(self.tracking.space.index)):
            raise InputError("the model has other parameters")
        tracking = copy(self.tracking)
        tracking.restore(stored["tracking"])
        screen, damping = Screen(**stored["screen"]), Damping(**stored["damping"])
        return evolve(
            self, carry=stored["carry"], tracking=tracking, screen=screen, damping=damping
        )


@frozen(kw_only=True)
class MovingWindow(Engine):
    """Samples a posterior for each window. Its settings are those of `Estimator` and `Adaptive`."""

    purpose: ClassVar[str] = "It takes any model."

    sampler: Sampler = field(factory=lambda: get_sampler("nuts"), converter=as_sampler)
    likelihood: Likelihood | None = field(default=None, converter=as_likelihood)
    priors: Mapping[str, Prior] = field(factory=dict)
    tracking: str = "adaptive"
    memory: bool = _DEFAULT.memory
    forgetting: timedelta = field(default=_DEFAULT.forgetting, converter=as_forgetting)
    sweeps: int = _DEFAULT.sweeps

    def __attrs_post_init__(self) -> None:
        if self.tracking not in TRACKINGS:
            raise unknown("tracking", self.tracking, TRACKINGS)
        _ = self._adaptive  # which checks the rest

    @property
    def _adaptive(self) -> Adaptive:
        return Adaptive(memory=self.memory, forgetting=self.forgetting, sweeps=self.sweeps)

    @property
    def _finds_jumps(self) -> bool:
        """Whether adaptive tracking runs. A sampler that is a filter does its own tracking."""
        return self.tracking == "adaptive" and not self.sampler.sequential

    def _likelihood(self, model: ForwardModel) -> Likelihood:
        if self.likelihood is not None:
            return self.likelihood
        is_rough = any(parameter.jumps for parameter in model.parameters) or model.declared_noise()
        return ProcessNoise() if self._finds_jumps and is_rough else Gaussian()

    def with_defaults(self, model: ForwardModel) -> Self:
        return evolve(self, likelihood=self._likelihood(model))

    def unsupported(self, model: ForwardModel) -> list[str]:
        reasons = [*self._unused_settings(model), *self._filter_conflicts(model)]
        if self.priors:
            space = ParameterSpace(model, self._likelihood(model))
            held = [] if self._finds_jumps else compress(space.index, space.optional)
            for name in self.priors.keys() - (space.index.keys() - set(held)):
                reasons.append(f"{name} is not inferred under this likelihood and tracking")
        return reasons

    def _unused_settings(self, model: ForwardModel) -> Iterator[str]:
        without = {}
        if not self._finds_jumps:
            cause = (
                f"the filter {sampler_name(self.sampler)}"
                if self.sampler.sequential
                else "paper tracking"
            )
            without = dict.fromkeys(["memory", "forgetting", "sweeps"], f"under {cause}")
        elif not self.memory:
            without["forgetting"] = "without a memory"
        for name, circumstance in without.items():
            if getattr(self, name) != getattr(_DEFAULT, name):
                yield f"`{name}` has no effect {circumstance}"
        changed = self._finds_jumps and self.sweeps != _DEFAULT.sweeps
        if changed and not len(ParameterSpace(model, self._likelihood(model)).jumping):
            yield "`sweeps` has no effect where no parameter can jump"

    def _filter_conflicts(self, model: ForwardModel) -> Iterator[str]:
        if not self.sampler.sequential:
            return
        name = type(self.sampler).__name__
        if type(likelihood := self._likelihood(model)) is not Gaussian:
            yield (
                f"{name} is a filter, so it cannot use the {type(likelihood).__name__} "
                "likelihood; use Gaussian, or another sampler"
            )
        if any(output.initial is None for output in model.outputs):
            yield (
                f"{name} is a filter, so it cannot use {type(model).__name__}: "
                "every output must be a state that names its `initial` parameter"
            )

    def left_out(self, job: Job, model: ForwardModel) -> list[str]:
        zones = model.building.zones if isinstance(model, BuildingModel) else {}
        stating = {
            key: [n for n, zone in zones.items() if getattr(zone, key)]
            for key in ("evidence", "hours")
        }
        return [f"the `{key}` of {listed(names)}" for key, names in stating.items() if names]

    def notes(self, job: Job, model: ForwardModel) -> Iterator[str]:
        """Say where a declared `process_noise` is not used as it was meant."""
        likelihood = self._likelihood(model)
        for output in () if likelihood.needs_dynamics else model.declared_noise():
            subject = f"The process_noise of {output.quantity} in {output.zone}"
            if not likelihood.needs_process_noise:
                kind = type(likelihood).__name__
                yield f"{subject} is not used by the {kind} likelihood; ProcessNoise uses it."
            elif output.column is None:
                yield f"{subject} is not used, because that state has no sensor."
            elif output.initial is None:
                yield f"{subject} never fades, because that output names no `initial` parameter."

    def methods(self, model: ForwardModel) -> list[Method]:
        details = {"likelihood": type(self._likelihood(model)).__name__}
        if not self.sampler.sequential:
            details["tracking"] = self.tracking
        return [method_of(self, model.outputs, self.sampler, exact=self.sampler.exact, **details)]

    def init(self, model: ForwardModel, previous: Result | None) -> WindowState:
        space = ParameterSpace(model, self._likelihood(model), self.priors)
        tracking = AdaptiveTracking(space, self._adaptive) if self._finds_jumps else Tracking(space)
        screen, damping = Screen.blank(len(space.sensors)), Damping.blank(len(space.sensors))
        return WindowState(model=model, tracking=tracking, screen=screen, damping=damping)

    def update(
        self, state: State, readings: Readings, rng: np.random.Generator
    ) -> tuple[WindowState, Result]:
        """Build the window's posterior, draw from it, check it, predict, and pass it on."""
        assert isinstance(state, WindowState)
        model = state.model
        tracking = copy(state.tracking)
        space = tracking.space
        search_rng, sampling_rng, rng = rng.spawn(3)

        began = perf_counter()
        # The readings since the arrival cost's end are taken in too, so that it misses none.
        rows = readings.rows(slice(tracking.first_row(readings.times, readings.first), None))
        screen, window, diagnostics = self._screened(state, rows)
        posterior = tracking.posterior(window, search_rng)
        samples = checked_sample(self.sampler, posterior, sampling_rng, state.carry)
        diagnostics += judge_draws(self.sampler, posterior, samples)
        thetas = samples.draws.reshape(-1, posterior.size)
        values, changes = tracking.final_values(posterior, thetas, rng)
        seconds = perf_counter() - began

        fit = _central_fit(posterior, samples)
        usual_process_noise = pick(posterior.table.median, posterior.observations.process_slots)
        checks = check_fit(space.likelihood, fit, usual_process_noise)
        diagnostics += checks.diagnostics([str(sensor.column) for sensor in sensors_of(model)])
        future = readings.ahead(model.inputs)
        predicted = _predict(tracking, posterior, samples, values, fit, future, state.damping, rng)
        diagnostics += tracking.update_memory(
            posterior, thetas, values, checks, predicted.next_states
        )

        parameters, draws = estimate_columns(posterior, tracking.reported, samples.draws, values)
        diagnostics += far_from_prior(posterior, tracking.reported, parameters)
        start = readings.times[readings.first]
        own = rows.times >= start
        bands = {**predicted.reconstruction, "observed": rows.observed(model)}
        tracked = readings.times[readings.tracked()]
        tracked_rows = rows.times.searchsorted(tracked[tracked >= rows.times[0]])
        paths = tracking.paths(posterior, thetas, values, tracked_rows)
        tables = {
            "parameters": parameters,
            "reconstructions": state_columns(
                space.outputs, rows.times[own], {name: each[own] for name, each in bands.items()}
            ),
            "forecasts": state_columns(space.outputs, future.times[1:], predicted.forecast),
            "tracks": _tracks(space, rows, tracked_rows, paths, parameters),
            **model.extra_tables(space.by_name(values), posterior.last_inputs),
        }
        if changes := [change for change in changes if change.time >= start]:
            tables["changes"] = change_columns(space, changes)
        statistics = {
            **samples.statistics,
            "seconds": seconds,
            "min_tail_ess": float(posterior.diagnose(samples.draws).tail_ess.min()),
            "whiteness": float(np.fmin.reduce(checks.whiteness)),
            "residual_ratio": float(np.fmax.reduce(checks.ratio)),
        }
        tracking.release_window()
        carry = {name: np.asarray(value) for name, value in samples.carry.items()}
        after = WindowState(
            model=model, carry=carry, tracking=tracking, screen=screen, damping=predicted.damping
        )
        stored = Tables(tables, readings.clock)
        return after, Result(stored, diagnostics=diagnostics, chains=[draws], statistics=statistics)

    def _screened(
        self, state: WindowState, rows: Readings
    ) -> tuple[Screen, Window, list[Diagnostic]]:
        """Screen the readings, unless they are to be taken as the paper does, and arrange them."""
        model = state.model
        outputs = sensors_of(model)
        active = self.tracking != "paper"
        sensors = [
            Sensor(
                str(each.column),
                model.screening_rules(each) if active else None,
                each.typical_noise,
            )
            for each in outputs
        ]
        screen, screened = state.screen.apply(sensors, rows.times, rows.corrected(model))
        offsets = [each.known_offset for each in outputs]
        window = Window(
            times=rows.times,
            readings=by_output(model, screened.readings - offsets, np.nan),
            inputs={name: rows.inputs[name] for name in model.inputs},
            resolution=by_output(model, screened.resolution, 0.0),
            baseline=by_output(model, screen.lowest - offsets, 0.0),
        )
        return screen, window, screened.diagnostics


class _Predictions(NamedTuple):
    """Bands inside and after the window, and draws of the states one step after it."""

    reconstruction: dict[str, Floats]
    forecast: dict[str, Floats]
    next_states: Floats
    damping: Damping


def _predict(
    tracking: Tracking,
    posterior: WindowPosterior,
    samples: Samples,
    values: Floats,
    fit: Fit,
    future: Readings,
    damping: Damping,
    rng: np.random.Generator,
) -> _Predictions:
    states = len(posterior.window.times) * len(posterior.space.outputs)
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
    paths = tracking.futures(values[some], future.times, rng)
    expected = tracking.expected(posterior.final(thetas), future.times)
    return _Predictions(reconstruction, *predictor.forecast(future, last, expected, paths, damping))


def _tracks(
    space: ParameterSpace,
    readings: Readings,
    rows: Ints,
    paths: Iterable[Floats],
    parameters: Columns,
) -> Columns:
    """Give the tracks some rows, from the (draws, parameters) values at each."""
    model = space.model
    columns = [str(sensor.column) for sensor in sensors_of(model)]
    corrected = readings.corrected(model)
    moments = [
        Moment(
            readings.times[row],
            space.by_name(values),
            {name: readings.inputs[name][row] for name in model.inputs},
            dict(zip(columns, corrected[row], strict=True)),
        )
        for row, values in zip(rows, paths, strict=True)
    ]
    return model.track_rows(
        moments, set(compress(parameters["parameter"], ~parameters["informed"]))
    )
