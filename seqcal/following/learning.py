"""What is slow about some rooms, learned from their history, and learned again as that grows."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve, frozen
from scipy import linalg

from seqcal.following.chance import DrawsOrPrior, steady_normals
from seqcal.following.history import logged_time
from seqcal.switching.best_fit import find_best_fit, flow_unknowns
from seqcal.switching.doubts import Caveat, parameter_doubts
from seqcal.switching.habits import Timetable, level_shares, with_habits
from seqcal.switching.levels import NOBODY
from seqcal.switching.posing import PosedLog
from seqcal.switching.search import Objective, Point, maximise
from seqcal.switching.tables import FAINT, knows_air
from seqcal.switching.tracks import DRAWS, Draws
from seqcal.switching.zone_model import ZoneModel
from seqcal.util.times import DAY

_YOUNG = 2 * DAY  # of readings, before which a room has shown no habits, and maybe no use
_BETTER = 1.0  # in log posterior, for a fresh search to replace the mode that was followed


def is_young(posed: PosedLog) -> bool:
    return logged_time(posed.grid.times) < _YOUNG


def _unstirred(posed: PosedLog, name: str) -> bool:
    """Say whether a new room has yet to show a rise. Its noise would pass for a strong draught."""
    has_people = posed.levels[name] is not NOBODY
    return has_people and is_young(posed) and bool(np.ptp(posed.sensed[name].values) < FAINT)


def _model(posed: PosedLog, name: str, regimes: int, averaged: bool) -> ZoneModel:
    model = posed.model(name, regimes)
    return evolve(model, averaged=True) if averaged else model


def _most_regimes(posed: PosedLog, name: str) -> int:
    """A room in use may be aired in a way not yet seen. One that is under test is not."""
    choices = posed.regime_choices(name)
    return choices[0] if posed.levels[name] is NOBODY else choices[-1]


@frozen(eq=False, slots=False)
class Lesson:
    """The slow parameters of some rooms, given the readings in `posed`.

    Attributes
    ----------
    shapes
        For each sensed zone, its number of regimes and whether its readings are means.
    point, z
        The mode and draws of Laplace's approximation, in standard coordinates.
    settled
        Whether the search for the mode came to rest.
    """

    posed: PosedLog
    shapes: Mapping[str, tuple[int, bool]]
    point: Point
    z: Draws
    settled: bool

    @cached_property
    def _models(self) -> list[ZoneModel]:
        return [_model(self.posed, name, *shape) for name, shape in self.shapes.items()]

    @cached_property
    def timetables(self) -> dict[str, Timetable]:
        """The habits of each room whose people are inferred, once there are days enough."""
        posed = self.posed
        if is_young(posed):
            return {}
        return {
            model.name: Timetable.after(
                posed.local_seconds, level_shares(model, self.point, posed.sensed[model.name].known)
            )
            for model in self._models
            if model.levels is not NOBODY
        }

    @property
    def draws(self) -> int:
        """How many draws stand for the rest: fewer, once days of readings have narrowed them."""
        return DRAWS // 2 if self.timetables else DRAWS

    @cached_property
    def caveats(self) -> list[Caveat]:
        z = DrawsOrPrior(self.z)
        return [caveat for model in self._models for caveat in parameter_doubts(model, z)]

    @cached_property
    def aired(self) -> set[str]:
        """The zones whose ventilation is known."""
        return {name for name in self.shapes if knows_air(self.posed, name, self.z)}

    def model(self, later: PosedLog, name: str) -> ZoneModel:
        """Build a zone's model of later readings."""
        model = _model(later, name, *self.shapes[name])
        timetable = self.timetables.get(name)
        return with_habits(model, timetable.at(later.local_seconds)) if timetable else model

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
        lesson = cls(posed, shapes, point, z, state["settled"])
        _ = lesson._models  # which adds their unknowns to `posed`
        return lesson


def _objective(posed: PosedLog, shapes: Mapping[str, tuple[int, bool]]) -> Objective:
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


def learn(posed: PosedLog, earlier: Lesson | None, afresh: bool) -> Lesson:
    """Follow the mode of an `earlier` lesson. If `afresh`, search from other starts as well."""
    trials = []
    if earlier is not None and earlier.shapes.keys() == posed.sensed.keys():
        objective = _objective(posed, earlier.shapes)
        trials.append((earlier.shapes, objective, maximise(objective, earlier.point)))
    if all(_unstirred(posed, name) for name in posed.sensed):
        if not trials:
            shapes = {name: (_most_regimes(posed, name), False) for name in posed.sensed}
            objective = _objective(posed, shapes)
            trials.append((shapes, objective, maximise(objective, {})))
    elif afresh or not trials:
        best = find_best_fit(posed, lambda: None)
        shapes = {
            model.name: (max(model.chain.regimes, _most_regimes(posed, model.name)), model.averaged)
            for model in best.models
        }
        objective = _objective(posed, shapes)
        trials.append((shapes, objective, maximise(objective, best.point)))
    gain = trials[-1][2].log_posterior - trials[0][2].log_posterior
    chosen, objective, summit = trials[-1 if gain > _BETTER else 0]
    return Lesson(posed, chosen, summit.point, _laplace(objective, summit.point), summit.settled)
