"""What is slow about some rooms, learned from their history, and learned again as that grows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve, frozen
from scipy import linalg

from seqcal.following.chance import DrawsOrPrior, steady_normals
from seqcal.following.history import logged_time
from seqcal.kernels.switching_filter import EXACT
from seqcal.kernels.vector import LANES
from seqcal.switching.best_fit import find_best_fit, flow_unknowns
from seqcal.switching.doubts import Caveat, parameter_doubts
from seqcal.switching.habits import Timetable, level_shares, with_habits
from seqcal.switching.levels import NOBODY
from seqcal.switching.posing import PosedLog
from seqcal.switching.search import Objective, Point, Summit, maximise
from seqcal.switching.tables import FAINT, knows_air
from seqcal.switching.tracks import DRAWS, Draws
from seqcal.switching.zone_model import ZoneModel
from seqcal.util.times import DAY, MINUTE

YOUNG = 2 * DAY  # of readings, before which a room has shown no habits, and maybe no use
_FIRST_RISE = 45 * MINUTE
# Starts for a lower regime, in standard coordinates.
_STILL = -1.5
_LOWER = -0.35
_SMALL_STEP = -1.0
_PLACINGS = np.linspace(-1.5, 1.5, 3 * LANES)
_BETTER = 1.0  # in log posterior, for a fresh search to replace the mode that was followed


Shapes = Mapping[str, tuple[int, bool]]
"""For each sensed zone, its number of regimes and whether its readings are means."""


def is_young(posed: PosedLog) -> bool:
    return logged_time(posed.grid.times) < YOUNG


def timetable_of(posed: PosedLog, model: ZoneModel, point: Point) -> Timetable | None:
    """Return a room's habits, if its people are inferred and there are days enough."""
    if is_young(posed) or model.levels is NOBODY:
        return None
    shares = level_shares(model, point, posed.sensed[model.name].known)
    timetable = Timetable.after(posed.local_seconds, shares)
    return timetable._replace(chances=timetable.chances.copy())  # a view would keep every row


def _unstirred(posed: PosedLog, name: str) -> bool:
    """Say whether a new room has yet to show a rise. Its noise would pass for a strong draught."""
    has_people = posed.levels[name] is not NOBODY
    return has_people and is_young(posed) and bool(np.ptp(posed.sensed[name].values) < FAINT)


def _is_first_rise(posed: PosedLog, name: str) -> bool:
    """Say whether a new room's CO2 has been up too briefly to tell its air from its people."""
    sensed = posed.sensed[name]
    raised = (sensed.values > sensed.values.min() + FAINT) & (sensed.kind == EXACT)
    both_inferred = posed.levels[name] is not NOBODY and posed.may_switch(name)
    return both_inferred and is_young(posed) and bool(raised.sum() * posed.grid.step < _FIRST_RISE)


def _model(posed: PosedLog, name: str, regimes: int, averaged: bool) -> ZoneModel:
    model = posed.model(name, regimes)
    return evolve(model, averaged=True) if averaged else model


def _most_regimes(posed: PosedLog, name: str) -> int:
    """A room in use may be aired in a way not yet seen. One that is under test is not."""
    choices = posed.regime_choices(name)
    return choices[0] if posed.levels[name] is NOBODY else choices[-1]


@frozen(eq=False, kw_only=True)
class Lesson:
    """The slow parameters of some rooms, and what else their readings have shown.

    Attributes
    ----------
    posed
        The rooms and their unknowns, without the readings.
    point, z
        The mode and draws of Laplace's approximation, in standard coordinates.
    settled
        Whether the search for the mode came to rest.
    timetables
        The habits of each room whose people are inferred, once there are days enough.
    logged
        The seconds that the readings cover.
    unstirred
        Whether no room has yet shown anything of its ventilation.
    aired
        The zones whose ventilation is known.
    """

    posed: PosedLog
    shapes: Shapes
    point: Point
    z: Draws
    settled: bool
    timetables: Mapping[str, Timetable]
    logged: float
    unstirred: bool
    caveats: list[Caveat]
    aired: set[str]

    @classmethod
    def of(cls, posed: PosedLog, shapes: Shapes, point: Point, z: Draws, settled: bool) -> "Lesson":
        """Work out all that needs the readings in `posed`, so that they need not be kept."""
        models = [_model(posed, name, *shape) for name, shape in shapes.items()]
        timetables = {model.name: timetable_of(posed, model, point) for model in models}
        draws = DrawsOrPrior(z)
        return cls(
            posed=posed.without_rows(),
            shapes=shapes,
            point=point,
            z=z,
            settled=settled,
            timetables={name: each for name, each in timetables.items() if each is not None},
            logged=logged_time(posed.grid.readings),
            unstirred=all(_unstirred(posed, name) for name in shapes),
            caveats=[caveat for model in models for caveat in parameter_doubts(model, draws)],
            aired={n for n in shapes if knows_air(posed, n, z) and not _is_first_rise(posed, n)},
        )

    @property
    def draws(self) -> int:
        """How many draws stand for the rest: fewer, once days of readings have narrowed them."""
        return LANES if self.timetables else DRAWS

    def model(self, later: PosedLog, name: str) -> ZoneModel:
        """Build a zone's model of later readings."""
        model = _model(later, name, *self.shapes[name])
        if (timetable := self.timetables.get(name)) is None:
            return model
        return with_habits(model, timetable.at(later.local_seconds) / timetable.overall)

    def state(self) -> dict[str, Any]:
        return {
            "shapes": [[name, *shape] for name, shape in self.shapes.items()],
            "names": list(self.point),
            "point": np.array(list(self.point.values())),
            "z": np.array(list(self.z.values())),
            "settled": self.settled,
        }

    @classmethod
    def restored(cls, posed: PosedLog, state: Mapping[str, Any]) -> "Lesson":
        """Invert `state`, given the same readings."""
        shapes = {name: (regimes, averaged) for name, regimes, averaged in state["shapes"]}
        point = dict(zip(state["names"], state["point"].tolist(), strict=True))
        z = dict(zip(state["names"], state["z"], strict=True))
        return cls.of(posed, shapes, point, z, state["settled"])


def _objective(posed: PosedLog, shapes: Shapes) -> Objective:
    models = [_model(posed, name, *shape) for name, shape in shapes.items()]
    names = dict.fromkeys(unknown.name for model in models for unknown in model.unknowns)
    for model in models:
        if _unstirred(posed, model.name):
            for unknown in [*flow_unknowns(model), *posed.unknowns.used_by(model.airing)]:
                names.pop(unknown.name, None)  # and so it keeps its prior
    return Objective(models, names, {})


def _laplace(objective: Objective, point: Point) -> Draws:
    mode = np.array(list(point.values()))
    variances, axes = linalg.eigh(objective.curvature(mode).toarray())
    root = axes / np.sqrt(variances) @ axes.T  # the symmetric one, which changes smoothly
    normals = np.array([steady_normals(name) for name in point])
    return dict(zip(point, mode[:, None] + root @ normals, strict=True))


class _Trial(NamedTuple):
    shapes: Shapes
    objective: Objective
    summit: Summit


def _trial(posed: PosedLog, shapes: Shapes, start: Point) -> _Trial:
    objective = _objective(posed, shapes)
    return _Trial(shapes, objective, maximise(objective, start))


def _fresh_starts(posed: PosedLog, known: Shapes | None) -> tuple[Shapes, list[Point]]:
    """Choose the zones' shapes, unless they are `known` from days of readings, and some starts."""
    if all(_unstirred(posed, name) for name in posed.sensed):
        usual = {name: (_most_regimes(posed, name), False) for name in posed.sensed}
        return (known, []) if known else (usual, [{}])
    starts: list[Point] = [{}]
    if known is None or is_young(posed) or any(each is NOBODY for each in posed.levels.values()):
        best = find_best_fit(posed, lambda: None)
        starts = [best.point]
        known = {
            model.name: (max(model.chain.regimes, _most_regimes(posed, model.name)), model.averaged)
            for model in best.models
        }
    # A search seldom finds a regime below the lowest. A night's slow decay then passes for people.
    switching = [posed.model(name, 1) for name, (regimes, _) in known.items() if regimes > 1]
    flows = [unknown.name for model in switching for unknown in flow_unknowns(model)]
    if flows and posed.is_long:
        starts.append(dict.fromkeys(flows, _STILL))
    elif flows:
        lower = {name: starts[0].get(name, 0.0) + _LOWER for name in flows}
        steps = {f"airing[{model.name}#2]": _SMALL_STEP for model in switching}
        starts.append({**starts[0], **lower, **steps})
    return known, starts


def _better_placed(posed: PosedLog, trial: _Trial) -> _Trial:
    """Scan each room's CO2 a person. It has a narrow peak wherever levels match the crowds."""
    names = trial.objective.names
    point = np.array(list(trial.summit.point.values()))
    best = trial.summit.log_posterior
    moved = False
    for person in filter(None, map(posed.own_person, trial.shapes)):
        points = np.tile(point, (len(_PLACINGS), 1))
        points[:, names.index(person.name)] = _PLACINGS
        values = trial.objective.at(points)
        if values.max() > best:
            point, best, moved = points[values.argmax()], values.max(), True
    return _trial(posed, trial.shapes, dict(zip(names, point, strict=True))) if moved else trial


def learn(posed: PosedLog, earlier: Lesson | None, afresh: bool) -> Lesson:
    """Follow the mode of an `earlier` lesson. If `afresh`, search from other starts as well."""
    if earlier is not None and earlier.shapes.keys() != posed.sensed.keys():
        earlier = None
    trials = [_trial(posed, earlier.shapes, earlier.point)] if earlier else []
    if afresh or earlier is None:
        shapes, starts = _fresh_starts(posed, earlier.shapes if earlier else None)
        trials += [_trial(posed, shapes, start) for start in starts]
        if starts and is_young(posed):
            trials += [_better_placed(posed, trial) for trial in trials[-len(starts) :]]
    best = max(trials, key=lambda trial: trial.summit.log_posterior)
    if earlier and best.summit.log_posterior < trials[0].summit.log_posterior + _BETTER:
        best = trials[0]
    point = best.summit.point
    z = _laplace(best.objective, point)
    return Lesson.of(posed, best.shapes, point, z, best.summit.settled)
