"""The posterior of some rooms' static parameters, refitted as their history grows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve, frozen

from seqcal.core.diagnostic import NOT_CONVERGED, Diagnostic, has_kind
from seqcal.core.likelihoods import covariance_root
from seqcal.core.sampler import Sampler
from seqcal.core.series import logged_time
from seqcal.engines.switching.diagnostics import parameter_diagnostics
from seqcal.engines.switching.model import SwitchingModel
from seqcal.engines.switching.model_selection import (
    SelectedModel,
    draw_static,
    flow_parameters,
    select_model,
)
from seqcal.engines.switching.objective import MapEstimate, Objective, Point, maximise
from seqcal.engines.switching.paths import DRAWS, Draws, DrawsOrPrior, common_normals
from seqcal.engines.switching.tables import FAINT, knows_air
from seqcal.engines.switching.weekly_prior import WeeklyPrior, level_shares, with_weekly_prior
from seqcal.engines.switching.zone_model import NOBODY, ZoneModel
from seqcal.kernels.switching import EXACT
from seqcal.kernels.vector import LANES
from seqcal.util.times import DAY, MINUTE

LITTLE_DATA = 2 * DAY  # of readings, before which a room has shown no habits, and maybe no use
_FIRST_RISE = 45 * MINUTE
# Starts for a lower regime, in standard coordinates.
_STILL = -1.5
_LOWER = -0.35
_SMALL_STEP = -1.0
_PLACINGS = np.linspace(-1.5, 1.5, 3 * LANES)
_BETTER = 1.0  # in log posterior, for a fresh search to replace the mode that was followed


Shapes = Mapping[str, tuple[int, bool]]
"""For each sensed zone, its number of regimes and whether its readings are means."""


def has_little_data(rooms: SwitchingModel) -> bool:
    return logged_time(rooms.grid.times) < LITTLE_DATA


def weekly_prior_of(rooms: SwitchingModel, model: ZoneModel, point: Point) -> WeeklyPrior | None:
    """Return a room's habits, if its people are inferred and there are days enough."""
    if has_little_data(rooms) or model.levels is NOBODY:
        return None
    shares = level_shares(model, point, rooms.sensed[model.name].known)
    weekly = WeeklyPrior.after(rooms.local_seconds, shares)
    return weekly._replace(chances=weekly.chances.copy())  # a view would keep every row


def _lacks_excitation(rooms: SwitchingModel, name: str) -> bool:
    """Say whether, in a room's first two days, its CO2 has varied by less than 150 ppm.

    Ventilation is then not identifiable, and a fit would explain sensor noise by a high air-change
    rate. Callers keep its prior.
    """
    has_people = rooms.levels[name] is not NOBODY
    return has_people and has_little_data(rooms) and bool(np.ptp(rooms.sensed[name].values) < FAINT)


def _is_first_rise(rooms: SwitchingModel, name: str) -> bool:
    """Say whether a new room's CO2 has been up too briefly to tell its air from its people."""
    sensed = rooms.sensed[name]
    raised = (sensed.values > sensed.values.min() + FAINT) & (sensed.kind == EXACT)
    both_inferred = rooms.levels[name] is not NOBODY and rooms.may_switch(name)
    return (
        both_inferred
        and has_little_data(rooms)
        and bool(raised.sum() * rooms.grid.step < _FIRST_RISE)
    )


def _model(rooms: SwitchingModel, name: str, regimes: int, averaged: bool) -> ZoneModel:
    model = rooms.model(name, regimes)
    return evolve(model, averaged=True) if averaged else model


def _most_regimes(rooms: SwitchingModel, name: str) -> int:
    """A room in use may be aired in a way not yet seen. One that is under test is not."""
    choices = rooms.regime_choices(name)
    return choices[0] if rooms.levels[name] is NOBODY else choices[-1]


@frozen(eq=False, kw_only=True)
class Refit:
    """The static parameters of some rooms, and what else their readings have shown.

    Attributes
    ----------
    rooms
        The rooms and their parameters, without the readings.
    point, z
        The mode and the sampler's draws, in standard coordinates.
    converged
        Whether the search for the mode and the sampler converged.
    weekly_priors
        That of each room whose people are inferred, once there are days enough.
    logged
        The seconds that the readings cover.
    unexcited
        Whether no room has yet shown anything of its ventilation.
    aired
        The zones whose ventilation is known.
    """

    rooms: SwitchingModel
    shapes: Shapes
    point: Point
    z: Draws
    converged: bool
    weekly_priors: Mapping[str, WeeklyPrior]
    logged: float
    unexcited: bool
    diagnostics: list[Diagnostic]
    aired: set[str]

    @classmethod
    def of(
        cls, rooms: SwitchingModel, shapes: Shapes, point: Point, z: Draws, converged: bool
    ) -> "Refit":
        """Work out all that needs the readings in `rooms`, so that they need not be kept."""
        models = [_model(rooms, name, *shape) for name, shape in shapes.items()]
        weekly_priors = {model.name: weekly_prior_of(rooms, model, point) for model in models}
        draws = DrawsOrPrior(z)
        return cls(
            rooms=rooms.without_rows(),
            shapes=shapes,
            point=point,
            z=z,
            converged=converged,
            weekly_priors={name: each for name, each in weekly_priors.items() if each is not None},
            logged=logged_time(rooms.grid.readings),
            unexcited=all(_lacks_excitation(rooms, name) for name in shapes),
            diagnostics=[each for model in models for each in parameter_diagnostics(model, draws)],
            aired={n for n in shapes if knows_air(rooms, n, z) and not _is_first_rise(rooms, n)},
        )

    @property
    def draws(self) -> int:
        """How many draws stand for the rest: fewer, once days of readings have narrowed them."""
        return LANES if self.weekly_priors else DRAWS

    def model(self, later: SwitchingModel, name: str) -> ZoneModel:
        """Build a zone's model of later readings."""
        model = _model(later, name, *self.shapes[name])
        if (weekly := self.weekly_priors.get(name)) is None:
            return model
        return with_weekly_prior(model, weekly.at(later.local_seconds) / weekly.overall)

    def state(self) -> dict[str, Any]:
        return {
            "shapes": [[name, *shape] for name, shape in self.shapes.items()],
            "names": list(self.point),
            "point": np.array(list(self.point.values())),
            "z": np.array(list(self.z.values())),
            "converged": self.converged,
        }

    @classmethod
    def restored(cls, rooms: SwitchingModel, state: Mapping[str, Any]) -> "Refit":
        """Invert `state`, given the same readings."""
        shapes = {name: (regimes, averaged) for name, regimes, averaged in state["shapes"]}
        point = dict(zip(state["names"], state["point"].tolist(), strict=True))
        z = dict(zip(state["names"], state["z"], strict=True))
        return cls.of(rooms, shapes, point, z, state["converged"])


def _objective(rooms: SwitchingModel, shapes: Shapes) -> Objective:
    models = [_model(rooms, name, *shape) for name, shape in shapes.items()]
    names = dict.fromkeys(parameter.name for model in models for parameter in model.parameters)
    for model in models:
        if _lacks_excitation(rooms, model.name):
            for parameter in [*flow_parameters(model), *rooms.parameters.used_by(model.airing)]:
                names.pop(parameter.name, None)  # and so it keeps its prior
    return Objective(models, names, {})


class _Trial(NamedTuple):
    shapes: Shapes
    objective: Objective
    estimate: MapEstimate


def _trial(rooms: SwitchingModel, shapes: Shapes, start: Point) -> _Trial:
    objective = _objective(rooms, shapes)
    return _Trial(shapes, objective, maximise(objective, start))


def _fresh_starts(rooms: SwitchingModel, known: Shapes | None) -> tuple[Shapes, list[Point]]:
    """Choose the zones' shapes, unless they are `known` from days of readings, and some starts."""
    if all(_lacks_excitation(rooms, name) for name in rooms.sensed):
        usual = {name: (_most_regimes(rooms, name), False) for name in rooms.sensed}
        return (known, []) if known else (usual, [{}])
    starts: list[Point] = [{}]
    unused = any(each is NOBODY for each in rooms.levels.values())
    if known is None or has_little_data(rooms) or unused:
        best = select_model(rooms, lambda: None)
        starts = [best.point]
        known = {
            model.name: (max(model.chain.regimes, _most_regimes(rooms, model.name)), model.averaged)
            for model in best.models
        }
    # A search seldom finds a regime below the lowest. A night's slow decay then passes for people.
    switching = [rooms.model(name, 1) for name, (regimes, _) in known.items() if regimes > 1]
    flows = [parameter.name for model in switching for parameter in flow_parameters(model)]
    if flows and rooms.is_long:
        starts.append(dict.fromkeys(flows, _STILL))
    elif flows:
        lower = {name: starts[0].get(name, 0.0) + _LOWER for name in flows}
        steps = {f"airing[{model.name}#2]": _SMALL_STEP for model in switching}
        starts.append({**starts[0], **lower, **steps})
    return known, starts


def _better_placed(rooms: SwitchingModel, trial: _Trial) -> _Trial:
    """Scan each room's CO2 a person. It has a narrow peak wherever levels match the crowds."""
    names = trial.objective.names
    point = np.array(list(trial.estimate.point.values()))
    best = trial.estimate.log_posterior
    moved = False
    for person in filter(None, map(rooms.own_person, trial.shapes)):
        points = np.tile(point, (len(_PLACINGS), 1))
        points[:, names.index(person.name)] = _PLACINGS
        values = trial.objective.at(points)
        if values.max() > best:
            point, best, moved = points[values.argmax()], values.max(), True
    return _trial(rooms, trial.shapes, dict(zip(names, point, strict=True))) if moved else trial


def _draws(trial: _Trial, sampler: Sampler, seed: int) -> tuple[Draws, bool]:
    """Return `PATHS` draws of each parameter, and whether they have converged.

    They have the mean and the covariance of the sampler's draws, but are made of common random
    numbers. A window uses only the first few, which must stand for the rest.
    """
    point = trial.estimate.point
    if not point:
        return {}, True
    best = SelectedModel(list(trial.objective.models), point, [], [])
    samples, diagnostics = draw_static(best, sampler, np.random.default_rng(seed))
    draws = samples.draws.reshape(-1, len(point))
    root = covariance_root(np.atleast_2d(np.cov(draws.T)))  # symmetric, so it changes smoothly
    normals = np.array([common_normals(name) for name in point])
    z = dict(zip(point, draws.mean(axis=0)[:, None] + root @ normals, strict=True))
    return z, trial.estimate.converged and not has_kind(diagnostics, NOT_CONVERGED)


def refit_rooms(
    rooms: SwitchingModel, earlier: Refit | None, afresh: bool, sampler: Sampler, seed: int
) -> Refit:
    """Follow the mode of an `earlier` refit. If `afresh`, search from other starts as well."""
    if earlier is not None and earlier.shapes.keys() != rooms.sensed.keys():
        earlier = None
    trials = [_trial(rooms, earlier.shapes, earlier.point)] if earlier else []
    if afresh or earlier is None:
        shapes, starts = _fresh_starts(rooms, earlier.shapes if earlier else None)
        trials += [_trial(rooms, shapes, start) for start in starts]
        if starts and has_little_data(rooms):
            trials += [_better_placed(rooms, trial) for trial in trials[-len(starts) :]]
    best = max(trials, key=lambda trial: trial.estimate.log_posterior)
    if earlier and best.estimate.log_posterior < trials[0].estimate.log_posterior + _BETTER:
        best = trials[0]
    return Refit.of(rooms, best.shapes, best.estimate.point, *_draws(best, sampler, seed))
