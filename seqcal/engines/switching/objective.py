"""The marginal posterior of some zones' static parameters, and the search for its mode."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from seqcal.engines.switching.filtering import log_likelihoods
from seqcal.engines.switching.zone_model import FARTHEST, StaticParameter, ZoneModel
from seqcal.util.arrays import Floats, Ints
from seqcal.util.threads import thread_map

Point = Mapping[str, float]
"""Standard coordinates by name. One that is left out is at its prior's median."""

_DIFFERENCE = 1e-5
_LENGTHS = np.array([0.03, 0.12, 0.3, 0.6, 1.0, 1.7, 3.0, 6.0])  # of a step, tried side by side
_LONGEST = 1.0  # standard deviations of its prior that a parameter moves in a step of length one
_ITERATIONS = 60
_TRIAL_ITERATIONS = 5
_TOLERANCE = 0.03  # in log posterior
_TOLERANCE_PER_ROW = 2e-5
_SPARSE_ABOVE = 100  # parameters; a few rooms are not worth building a sparse matrix for
_SECANT = 1.5  # standard deviations over which the curvature is measured

_RIVAL = 10.0  # in log posterior; a real room's misfit moves it by as much

_FACTORS = (1 / 3, 3.0)
_FACTORS_IF_SMALL = (1 / 5, 1 / 2.5, 2.5, 5.0)
_SMALL = 30_000  # rows times states; such a log is cheap, and leaves more open
_RIDGE_ITERATIONS = 4


class MapEstimate(NamedTuple):
    """Where a search ended, and whether it had come to rest."""

    point: Point
    log_posterior: float
    converged: bool


class Objective:
    """The log posterior of some zones, in the parameters called `names`; the rest are `held`."""

    def __init__(self, models: Sequence[ZoneModel], names: Iterable[str], held: Point) -> None:
        self.models = models
        self.names = list(names)
        place = {name: i for i, name in enumerate(self.names)}
        self._held = [np.array([held.get(u.name, 0.0) for u in m.parameters]) for m in models]
        self._free = [np.array([u.name in place for u in m.parameters], bool) for m in models]
        self._places: list[Ints] = [
            np.array([place[u.name] for u in model.parameters if u.name in place], np.int64)
            for model in models
        ]

    def _rows(self, zone: int, free: Floats) -> Floats:
        z = np.tile(self._held[zone], (len(free), 1))
        z[:, self._free[zone]] = free
        return log_likelihoods(self.models[zone], z)

    def at(self, points: Floats) -> Floats:
        """Evaluate (points, names) standard coordinates."""
        values = -0.5 * (points**2).sum(axis=1)
        for zone, places in enumerate(self._places):
            values += self._rows(zone, points[:, places]).sum(axis=0)
        return np.asarray(np.nan_to_num(values, nan=-np.inf))

    def _scores(self, zone: int, z: Floats) -> tuple[float, Floats]:
        """Return a zone's log likelihood, and the (rows, its free parameters) scores."""
        centre = z[self._places[zone]]
        rows = self._rows(zone, centre + _DIFFERENCE * np.eye(len(centre) + 1, len(centre), -1))
        return float(rows[:, 0].sum()), (rows[:, 1:] - rows[:, :1]) / _DIFFERENCE

    def precision(self, blocks: Sequence[Floats]) -> Any:
        """Add the zones' blocks to the priors' identity."""
        size = len(self.names)
        rows = np.concatenate([np.repeat(places, len(places)) for places in self._places])
        columns = np.concatenate([np.tile(places, len(places)) for places in self._places])
        entries = np.concatenate([block.ravel() for block in blocks])
        return sparse.csc_array((entries, (rows, columns)), (size, size)) + sparse.eye_array(size)

    def newton_step(self, blocks: Sequence[Floats], gradient: Floats) -> Floats:
        """Solve the `precision` of these blocks for a gradient."""
        if len(gradient) > _SPARSE_ABOVE:
            return np.asarray(spsolve(self.precision(blocks), gradient))
        precision = np.eye(len(gradient))
        for places, block in zip(self._places, blocks, strict=True):
            precision[places[:, None], places] += block
        return np.asarray(np.linalg.solve(precision, gradient))

    def slope(self, z: Floats) -> tuple[float, Floats, list[Floats]]:
        """Return the log posterior, its gradient, and each zone's outer product of scores."""
        value = -0.5 * float(z @ z)
        gradient = -z
        blocks = []
        for zone, places in enumerate(self._places):
            likelihood, scores = self._scores(zone, z)
            value += likelihood
            gradient[places] += scores.sum(axis=0)
            blocks.append(scores.T @ scores)
        return value, gradient, blocks

    def curvature(self, z: Floats) -> Any:
        """Return minus the Hessian, sparse, from secants along each zone's principal axes."""
        blocks = []
        for zone, places in enumerate(self._places):
            likelihood, scores = self._scores(zone, z)
            sizes, axes = np.linalg.eigh(scores.T @ scores)
            reach = _SECANT / np.sqrt(1 + np.abs(sizes))
            steps = (axes * reach).T
            ends = self._rows(zone, z[places] + np.vstack([steps, -steps])).sum(axis=0)
            bends = (2 * likelihood - ends.reshape(2, -1).sum(axis=0)) / reach**2
            blocks.append(axes * np.maximum(bends, 0) @ axes.T)
        return self.precision(blocks)


def maximise(objective: Objective, start: Point, iterations: int = _ITERATIONS) -> MapEstimate:
    """Go uphill from a point."""
    z = np.array([start.get(name, 0.0) for name in objective.names])
    if not len(z):
        return MapEstimate({}, float(objective.at(z[None])[0]), True)
    tolerance = _TOLERANCE + _TOLERANCE_PER_ROW * sum(map(len, objective.models))
    direction = earlier = np.zeros(len(z))
    earlier_slope = np.inf  # which makes the next step a plain one
    converged = False
    for _ in range(iterations):
        value, gradient, blocks = objective.slope(z)
        newton = objective.newton_step(blocks, gradient)
        bend = max(0.0, float(newton @ (gradient - earlier)) / earlier_slope)  # Polak and Ribière
        direction = newton + bend * direction
        direction /= max(1.0, np.abs(direction).max() / _LONGEST)
        tried = np.clip(z + _LENGTHS[:, None] * direction, -FARTHEST, FARTHEST)
        values = objective.at(tried)
        gain = values.max() - value
        if gain > 0:
            z, value = tried[values.argmax()], float(values.max())
        if converged := gain < tolerance and not bend:
            break
        earlier = gradient
        earlier_slope = float(newton @ gradient) if gain >= tolerance else np.inf
    return MapEstimate(dict(zip(objective.names, z.tolist(), strict=True)), value, bool(converged))


def maximise_from_best(objective: Objective, starts: Sequence[Point]) -> MapEstimate:
    """Search a little from each start, then further from the best third, until one is left."""
    while len(starts) > 1:
        trials = thread_map(lambda start: maximise(objective, start, _TRIAL_ITERATIONS), starts)
        trials.sort(key=lambda trial: -trial.log_posterior)
        starts = [trial.point for trial in trials[: max(1, len(trials) // 3)]]
    return maximise(objective, starts[0])


def _with_flow_held(
    model: ZoneModel, start: Point, flow: StaticParameter, factor: float
) -> MapEstimate:
    """Multiply a flow, and let the rest adapt. If free, it would fall back to the mode it left."""
    z = flow.standard(factor * float(flow.value(start[flow.name])))
    rest = Objective([model], [name for name in start if name != flow.name], {flow.name: z})
    point, log_posterior, _ = maximise(rest, start, _RIDGE_ITERATIONS)
    return MapEstimate({**point, flow.name: z}, log_posterior - z**2 / 2, converged=False)


def along_ridges(
    model: ZoneModel, flows: Sequence[StaticParameter], start: Point
) -> list[MapEstimate]:
    """Return the best mode found, then the other points on the ridges that are nearly as good."""
    objective = Objective([model], start, {})
    found = [maximise(objective, start)]
    factors = _FACTORS_IF_SMALL if len(model) * model.states <= _SMALL else _FACTORS
    moves = list(product(flows, factors))
    trials = thread_map(lambda move: _with_flow_held(model, found[0].point, *move), moves)
    if near := [each for each in trials if each.log_posterior > found[0].log_posterior - _RIVAL]:
        found.append(maximise_from_best(objective, [each.point for each in near]))
    return sorted(found, key=lambda estimate: -estimate.log_posterior) + near
