"""From draws of the static parameters to a zone's occupancy and air changes at every row."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
from scipy import linalg, ndimage
from scipy.special import ndtri

from seqcal.building.mass_balance import source_rate
from seqcal.building.quantities import Expression, evaluate
from seqcal.building.rooms import REGIME_AIR, summarise
from seqcal.core.intervals import ENDS, interval
from seqcal.core.readings import SpotCounts
from seqcal.core.series import RowGrid
from seqcal.engines.switching.filtering import States, draw_states
from seqcal.engines.switching.model import SwitchingModel
from seqcal.engines.switching.zone_model import NOBODY, Values, ZoneModel
from seqcal.kernels.vector import LANES
from seqcal.util.arrays import Columns, Floats, Ints
from seqcal.util.threads import thread_map
from seqcal.util.times import HOUR, MINUTE

# Standard deviations of the error's parts in the roughest room, as shares of the count.
_BY_REGIME = 0.25  # a factor for each level of ventilation
_REGIME_WIDTH = 0.5  # in the logarithm of the air changes
_BY_EXCESS = 0.5  # people follow the CO2 itself more closely than the track has it
_BY_SLOPE = 0.8  # the track is early or late
_SLOPE_TIME = HOUR / 4
_BY_RISE = 0.12  # of the typical crowd: the air that stores CO2 is not quite the room's
_PASSING = 0.45  # of the typical crowd
_PASSING_TIME = 1.5 * HOUR
# The variance of a count about its row's mean: people come and go, and are miscounted.
_LEAST_VARIANCE = 0.03
_VARIANCE_A_PERSON = 0.15
_COUNT_SHARE = 0.15

_MOST_COUNTS = 400
_TINY = 1e-9

Draws = Mapping[str, Floats]
"""Draws of each static parameter, in standard coordinates."""

DRAWS = 4 * LANES  # of the static parameters, that the tracks are drawn under
PATHS = 8 * DRAWS
AHEAD_STEP = 3 * MINUTE
_EQUALLY_BLIND = 15 * MINUTE  # before the last time that is asked for
_STRETCH = 4096  # rows that are worked on at once

# Air takes time to mix, so a sensor sees a slower decay than the airflow would give. The log of the
# shortfall is about the air changes times that time, which is longer where the sensor lags.
_MIXING_HOURS = 0.025
_MIXING_IN_LAGS = 0.5
_MIXING_SKEW = 0.5  # a shortfall is likelier than a surplus
_MOST_UNMIXED = 5.0  # air changes, beyond which the error grows no more
_LEAST_AIR_ERROR = 0.02
_PEOPLE_SHARE = 0.5  # of that error, which carries over to the count

_DEGREES = 3  # of Student's t, as in the filter


class Rescaling(NamedTuple):
    """What counts say of a track.

    Attributes
    ----------
    factor : (rows,)
        On its people.
    scale
        The part of that which is common to all rows, and so is put down to each person's CO2.
    narrowing
        The share of that scale's standard deviation that is left.
    """

    factor: Floats
    scale: float = 1.0
    narrowing: float = 1.0


class _Error:
    """The covariance of a track's error between rows."""

    def __init__(
        self, grid: RowGrid, people: Floats, air: Floats, excess: Floats, roughness: float
    ) -> None:
        self._times = grid.times
        self._log_air = np.log(air + _TINY)
        present = np.minimum(people, 1)
        crowd = people @ people / (people.sum() + _TINY)
        following = excess * (excess @ people) / (excess @ excess + _TINY) - people
        slope = np.clip(np.gradient(people, grid.times) * _SLOPE_TIME, -crowd, crowd)
        rise = np.gradient(ndimage.gaussian_filter1d(excess, 1.0))
        rise *= crowd / np.sqrt(rise**2 @ people / (people.sum() + _TINY) + _TINY)
        shapes = np.column_stack([_BY_EXCESS * following, _BY_SLOPE * slope, _BY_RISE * rise])
        self._shapes = roughness * present[:, None] * shapes
        self._by_regime = roughness * _BY_REGIME * people
        self._passing = roughness * _PASSING * crowd * present

    def between(self, rows: Ints, others: Ints) -> Floats:
        apart = np.abs(self._times[rows, None] - self._times[others]) / _PASSING_TIME
        unlike = (self._log_air[rows, None] - self._log_air[others]) / _REGIME_WIDTH
        covariance = self._shapes[rows] @ self._shapes[others].T
        covariance += np.outer(self._passing[rows], self._passing[others]) * np.exp(-apart)
        by_regime = np.outer(self._by_regime[rows], self._by_regime[others])
        return np.asarray(covariance + by_regime * np.exp(-0.5 * unlike**2))


def _by_row(grid: RowGrid, counts: SpotCounts) -> tuple[Ints, Floats]:
    """Average the counts of each row, and thin them if they are many."""
    rows, place = np.unique(grid.row_of(counts.times), return_inverse=True)
    people = np.bincount(place, counts.people) / np.bincount(place)
    kept = np.unique(np.linspace(0, len(rows) - 1, _MOST_COUNTS).astype(int))
    return rows[kept], people[kept]


def rescale(
    grid: RowGrid,
    counts: SpotCounts,
    people: Floats,
    air: Floats,
    excess: Floats,
    roughness: float,
    scale_sd: float,
) -> Rescaling:
    """Condition a track's mean `people` on counts. `scale_sd` is the prior's, of a person's CO2."""
    rows, counted = _by_row(grid, counts)
    error = _Error(grid, people, air, np.maximum(excess, 0), roughness)
    size = np.maximum(people[rows], counted)
    noise = _VARIANCE_A_PERSON * np.maximum(people[rows], 1) + (_COUNT_SHARE * size) ** 2
    common = scale_sd * people[rows]
    covariance = error.between(rows, rows) + np.outer(common, common)
    root = linalg.cho_factor(covariance + np.diag(_LEAST_VARIANCE + roughness**2 * noise))
    weights = linalg.cho_solve(root, counted - people[rows])
    scale = 1 + scale_sd * float(common @ weights)
    stretches = np.split(np.arange(len(people)), range(_STRETCH, len(people), _STRETCH))
    correction = np.concatenate([error.between(some, rows) @ weights for some in stretches])
    factor = np.maximum(scale + correction / (people + _TINY), 0)
    left = 1 - common @ linalg.cho_solve(root, common)
    return Rescaling(factor, scale, float(np.sqrt(max(left, 0))))


class Drawn(NamedTuple):
    """Each (times, paths): the people, the air changes an hour, and the regime."""

    people: Floats
    air: Floats
    regime: Ints


def leading_draws(draws: Floats, correlated: bool) -> Floats:
    """Join (chains, draws, size) draws so that the first `DRAWS` stand for all of them."""
    joined = draws.reshape(draws.shape[0] * draws.shape[1], draws.shape[2])
    if len(joined) >= DRAWS and not correlated:
        return joined
    chosen = np.linspace(0, len(joined) - 1, DRAWS).round().astype(int)
    return np.vstack([joined[chosen], np.delete(joined, chosen, axis=0)])


def path_values(rooms: SwitchingModel, z: Draws, draws: int = DRAWS) -> Values:
    """Map so many leading draws of each parameter to its value on each path."""
    paths = np.arange(PATHS)
    draw_of_path = paths // (PATHS * LANES // draws) * LANES + paths % LANES
    return {
        name: rooms.parameters[name].value(each[:draws])[draw_of_path] for name, each in z.items()
    }


def fresh_air(
    rooms: SwitchingModel, name: str, values: Values, inputs: Mapping[str, Floats]
) -> Any:
    """Return the air changes an hour that reach a zone from outside, leaving out its regimes."""
    from_outside = [inflow for inflow in rooms.inflows[name] if inflow.origin in rooms.boundaries]
    flow = sum((inflow.flow(values, inputs) for inflow in from_outside), np.zeros((1, PATHS)))
    return flow * HOUR / rooms.building.zones[name].volume


def _spread(rng: np.random.Generator) -> Floats:
    """Draw evenly spaced probabilities in a random order, which is less noisy than chance."""
    return (rng.permutation(PATHS) + 0.5) / PATHS


def _draw(
    model: ZoneModel, points: Floats, rng: np.random.Generator, latest: Floats | None
) -> States:
    """Draw all paths, in a batch for each eight of the (draws, parameters) points."""
    batches = range(len(points) // LANES)
    rngs = rng.spawn(len(batches))
    each = PATHS // len(batches)

    def batch(b: int) -> States:
        own = None if latest is None else latest[:, b * each : (b + 1) * each]
        return draw_states(model, points[b * LANES : (b + 1) * LANES], each, rngs[b], own)

    if latest is not None:  # too few rows to be worth threads
        return np.hstack([batch(b) for b in batches])
    return np.hstack(thread_map(batch, batches))


class ZonePaths:
    """Draws of what happened in a sensed zone, with the errors that its readings cannot show.

    Parameters
    ----------
    latest
        How many of the last rows to draw, with their `concentrations`; by default all, without.
    draws
        How many of the leading draws of the static parameters to use.

    Attributes
    ----------
    states : (rows, paths)
    ahead : (steps, paths)
        States for each `AHEAD_STEP` after the last row, if the caller draws any. People show
        late, so some paths are read there.
    values
        Of the static parameters, on each path.
    airing : (regimes, paths)
        What each regime adds, in air changes an hour.
    """

    def __init__(
        self,
        rooms: SwitchingModel,
        model: ZoneModel,
        z: Draws,
        rng: np.random.Generator,
        latest: int | None = None,
        draws: int = DRAWS,
    ) -> None:
        self._rooms = rooms
        self.model = model
        self.values = path_values(rooms, {u.name: z[u.name] for u in model.parameters}, draws)
        self._first = 0 if latest is None else len(model) - latest
        self.concentrations = np.empty((latest or 0, PATHS))
        points = np.array([z[parameter.name][:draws] for parameter in model.parameters]).T
        self.states = _draw(model, points, rng, self.concentrations if latest else None)
        self.ahead = self.states[:0]
        steps = [self.each(terms) for terms in [(), *model.airing]]
        self.airing = np.cumsum(steps, axis=0) * (HOUR / model.volume)
        self._draw_errors(rng)
        self.rescaling = Rescaling(np.ones(len(model)))
        if model.name in rooms.counts:
            self.rescaling = self._by_counts()

    def each(self, terms: Expression) -> Floats:
        """Evaluate, on each path, a sum that has no column."""
        return evaluate(terms, self.values, {}) + np.zeros(PATHS)

    def _draw_errors(self, rng: np.random.Generator) -> None:
        model = self.model
        tuning = model.tuning
        inferred = model.levels is not NOBODY
        roughness = self.each(model.terms["roughness"])
        # The volume that takes part in the balance is not quite the room's.
        volume = roughness**2 * ndtri(_spread(rng))
        self._people_factor = np.exp(tuning.people_error * volume)
        self._people_factor /= self._people_factor.mean()
        # Whoever states that a room is empty is making a test, in which the air is stirred.
        normal = ndtri(_spread(rng)) * inferred
        self._air_factor = np.exp(tuning.air_error * volume + _LEAST_AIR_ERROR * normal)
        hours = _MIXING_HOURS + _MIXING_IN_LAGS * self.each(model.terms["lag"])
        self._mixing = hours * (normal + _MIXING_SKEW * np.abs(normal))
        exhaled = np.mean(evaluate(model.terms["person"], self.values, model.inputs))
        baseline = roughness**2 * tuning.baseline_error * ndtri(_spread(rng))
        self._people_an_air_change = baseline / source_rate(exhaled, model.volume)
        self._late = roughness * tuning.timing_error * HOUR * ndtri(_spread(rng))
        self._delay = self._rooms.grid.step * (_spread(rng) - model.averaged) + self._late
        # The readings show the CO2 given off, not how many share it. Fitting a person's part only
        # puts the levels where they match best, so the count takes that part from its prior.
        self._person_error = np.zeros(PATHS)
        if (person := self._rooms.own_person(model.name)) is not None:
            usual = person.prior.summary_statistics.median
            self._people_factor *= self.values[person.name] / usual
            self._person_error = np.log(usual / person.prior.quantile(_spread(rng)))

    @property
    def people_a_level(self) -> float:
        """The mean count for each person of a level."""
        return float(self._people_factor.mean() * self.rescaling.scale)

    def mean_airing(self) -> Floats:
        """Return the air changes an hour that the regimes add in each row's step."""
        regimes = self.states // self.model.chain.levels
        sizes = self.airing.mean(axis=1)
        return np.asarray(sum(size * (regimes == r).mean(axis=1) for r, size in enumerate(sizes)))

    def _by_counts(self) -> Rescaling:
        model = self.model
        drawn = (self.at(*stretch) for stretch in self._stretches())
        means = [(each.people.mean(axis=1), each.air.mean(axis=1)) for each in drawn]
        people, air = np.hstack(means)
        typical = {name: values.mean() for name, values in self.values.items()}
        return rescale(
            self._rooms.grid,
            self._rooms.counts[model.name],
            people,
            air,
            model.excess(typical),
            float(self.each(model.terms["roughness"]).mean()),
            float(self._person_error.std()),
        )

    def _unmixed(self, air: Floats) -> Floats:
        """Return the log of the factor by which the sensor sees too few of these air changes."""
        return np.asarray(self._mixing * np.minimum(air, _MOST_UNMIXED))

    def at(self, times: Floats, inputs: Mapping[str, Floats]) -> Drawn:
        """Read the paths at some times. `inputs` are (times, 1)."""
        rooms = self._rooms
        model = self.model
        grid = rooms.grid
        paths = np.arange(PATHS)
        own = grid.row_of(times)
        bridged = rooms.sensed[model.name].known & ~rooms.unbridged(model.name)
        nearest = np.minimum(own + ~bridged[own], len(grid) - 1)
        rows = np.maximum(grid.step_at(times[:, None] + self._delay), self._first)
        rows = np.where(bridged[rows], rows, nearest[:, None])
        states = self.states[rows, paths]
        if len(self.ahead):
            # Else the count would rise at every window's end, where less of the future is seen.
            as_if = np.where(times[-1] - times <= _EQUALLY_BLIND, times[-1], times)
            beyond = as_if[:, None] + self._late - grid.times[-1]
            steps = np.round(beyond / AHEAD_STEP).astype(int) - 1
            later = self.ahead[np.clip(steps, 0, len(self.ahead) - 1), paths]
            # Arrivals too rare for an interval would only put a ripple in an empty room's mean.
            levels = model.chain.levels
            arrives = (steps >= 0) & (states % levels == 0) & (later % levels > 0)
            negligible = arrives & (arrives.mean(axis=1, keepdims=True) < ENDS[0])
            states = np.where((steps >= 0) & ~negligible, later, states)
        regime, level = np.divmod(states, model.chain.levels)
        air = fresh_air(rooms, model.name, self.values, inputs) + self.airing[regime, paths]
        unmixed = self._unmixed(air)
        each = self._people_factor * np.exp(self.rescaling.narrowing * self._person_error)
        people = model.levels.people[level] * each * np.exp(_PEOPLE_SHARE * unmixed)
        people += (level > 0) * air * self._people_an_air_change
        people *= self.rescaling.factor[own, None]
        people = np.clip(people, level > 0, rooms.most_people(model.name))
        people += evaluate(model.terms["people"], self.values, inputs)
        return Drawn(people, air * self._air_factor * np.exp(unmixed), regime)

    def summary(self, drawn: Drawn, inputs: Mapping[str, Floats]) -> Columns:
        """Return the tracks' columns of people and air. The regime is the one most paths are in."""
        columns = summarise(drawn.people, drawn.air)
        if len(self.airing) == 1:
            return columns
        votes = [(drawn.regime == regime).sum(axis=1) for regime in range(len(self.airing))]
        sizes = []
        for added in self.airing:
            air = fresh_air(self._rooms, self.model.name, self.values, inputs) + added
            air = air * self._air_factor * np.exp(self._unmixed(air))
            sizes.append(np.array([air.mean(axis=1), *interval(air.T)]))
        likeliest = np.choose(np.argmax(votes, axis=0), sizes)
        return columns | dict(zip(REGIME_AIR, likeliest, strict=True))

    def _stretches(self) -> Iterator[tuple[Floats, Mapping[str, Floats]]]:
        """Yield the labels and the inputs of a few rows at a time."""
        grid = self._rooms.grid
        for first in range(0, len(grid), _STRETCH):
            some = slice(first, first + _STRETCH)
            inputs = {name: each[grid.following[some]] for name, each in self.model.inputs.items()}
            yield grid.labels[some], inputs

    def track(self) -> Columns:
        """Summarise the paths at each row's label."""
        parts = [self.summary(self.at(t, inputs), inputs) for t, inputs in self._stretches()]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _rng(name: str) -> np.random.Generator:
    return np.random.default_rng(crc32(name.encode(errors="replace")))


@lru_cache(maxsize=4096)
def common_normals(name: str) -> Floats:
    """Return `PATHS` standard normal draws. The first `LANES` and `DRAWS` are evenly spread."""
    rng = _rng(name)
    counts = (LANES, DRAWS - LANES, PATHS - DRAWS)
    blocks = [ndtri((rng.permutation(count) + 0.5) / count) for count in counts]
    return np.concatenate([block / block.std() for block in blocks])


@lru_cache(maxsize=16)
def common_errors(name: str, rows: int) -> Floats:
    """Return (rows, paths) errors with heavy tails."""
    return _rng(name).standard_t(_DEGREES, (rows, PATHS))


class DrawsOrPrior(dict[str, Floats]):
    """Standard coordinates by name. What no refit has is drawn from its prior."""

    def __missing__(self, name: str) -> Floats:
        return common_normals(name)
