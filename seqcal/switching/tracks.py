"""From draws of the slow parameters to a zone's occupancy and air changes at every row."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from seqcal.building.quantities import Sum, total
from seqcal.building.rooms import OCCUPIED
from seqcal.core.intervals import interval
from seqcal.kernels.vector import LANES
from seqcal.switching.filtering import States, draw_states
from seqcal.switching.levels import NOBODY
from seqcal.switching.posing import PosedLog
from seqcal.switching.rescaling import Rescaling, rescale
from seqcal.switching.zone_model import PPM, Values, ZoneModel
from seqcal.util.arrays import Columns, Floats
from seqcal.util.threads import thread_map
from seqcal.util.times import HOUR

Draws = Mapping[str, Floats]
"""Draws of each slow parameter, in standard coordinates."""

DRAWS = 4 * LANES  # of the slow parameters, that the tracks are drawn under
PATHS = 8 * DRAWS
_BATCHES = DRAWS // LANES
_DRAW_OF_PATH = (np.arange(PATHS) // (PATHS // _BATCHES)) * LANES + np.arange(PATHS) % LANES
_STRETCH = 4096  # rows that are summarised at once

# Air takes time to mix, so a sensor sees a slower decay than the airflow would give. The log of the
# shortfall is about the air changes times that time, which is longer where the sensor lags.
_MIXING_HOURS = 0.025
_MIXING_IN_LAGS = 0.5
_MIXING_SKEW = 0.5  # a shortfall is likelier than a surplus
_MOST_UNMIXED = 5.0  # air changes, beyond which the error grows no more
_LEAST_AIR_ERROR = 0.02
_PEOPLE_SHARE = 0.5  # of that error, which carries over to the count


def leading_draws(draws: Floats, correlated: bool) -> Floats:
    """Join (chains, draws, size) draws so that the first `DRAWS` stand for all of them."""
    joined = draws.reshape(draws.shape[0] * draws.shape[1], draws.shape[2])
    if len(joined) >= DRAWS and not correlated:
        return joined
    chosen = np.linspace(0, len(joined) - 1, DRAWS).round().astype(int)
    return np.vstack([joined[chosen], np.delete(joined, chosen, axis=0)])


def path_values(posed: PosedLog, z: Draws) -> Values:
    """Map the leading draws of each parameter to its value on each path."""
    return {name: posed.unknowns[name].value(each[_DRAW_OF_PATH]) for name, each in z.items()}


def fresh_air(posed: PosedLog, name: str, values: Values, inputs: Mapping[str, Floats]) -> Any:
    """Return the air changes an hour that reach a zone from outside, leaving out its regimes."""
    from_outside = [inflow for inflow in posed.inflows[name] if inflow.origin in posed.boundaries]
    flow = sum((inflow.flow(values, inputs) for inflow in from_outside), np.zeros((1, PATHS)))
    return flow * HOUR / posed.building.zones[name].volume


def summarise(people: Floats, air: Floats) -> Columns:
    """Turn (rows, paths) draws into the columns of `tracks.csv`."""
    columns = {"occupied": (people >= OCCUPIED).mean(axis=1)}
    for name, draws in (("occupancy", people), ("air_changes", air)):
        lower, upper = interval(draws.T)
        columns |= {name: draws.mean(axis=1), f"{name}_lower": lower, f"{name}_upper": upper}
    return columns


def _spread(rng: np.random.Generator) -> Floats:
    """Draw evenly spaced probabilities in a random order, which is less noisy than chance."""
    return (rng.permutation(PATHS) + 0.5) / PATHS


def _draw(model: ZoneModel, z: Draws, rng: np.random.Generator) -> States:
    points = np.array([z[unknown.name][:DRAWS] for unknown in model.unknowns]).T
    batches = list(zip(np.split(points, _BATCHES), rng.spawn(_BATCHES), strict=True))
    return np.hstack(
        thread_map(lambda batch: draw_states(model, batch[0], PATHS // _BATCHES, batch[1]), batches)
    )


class ZonePaths:
    """Draws of what happened in a sensed zone, with the errors that its readings cannot show."""

    def __init__(self, posed: PosedLog, model: ZoneModel, z: Draws, rng: np.random.Generator):
        self._posed = posed
        self._model = model
        self._values = path_values(posed, {u.name: z[u.name] for u in model.unknowns})
        self._states = _draw(model, z, rng)
        self._airing = np.cumsum([self._each(terms) for terms in [(), *model.airing]], axis=0)
        self._draw_errors(rng)
        self.rescaling = Rescaling(np.ones(len(model)))
        if model.name in posed.counts:
            self.rescaling = self._by_counts()

    def _each(self, terms: Sum) -> Floats:
        return total(terms, self._values, {}) + np.zeros(PATHS)

    def _draw_errors(self, rng: np.random.Generator) -> None:
        model = self._model
        tuning = model.tuning
        inferred = model.levels is not NOBODY
        roughness = self._each(model.terms["roughness"])
        # The volume that takes part in the balance is not quite the room's.
        volume = roughness**2 * ndtri(_spread(rng))
        self._people_factor = np.exp(tuning.people_error * volume)
        self._people_factor /= self._people_factor.mean()
        # Whoever states that a room is empty is making a test, in which the air is stirred.
        normal = ndtri(_spread(rng)) * inferred
        self._air_factor = np.exp(tuning.air_error * volume + _LEAST_AIR_ERROR * normal)
        hours = _MIXING_HOURS + _MIXING_IN_LAGS * self._each(model.terms["lag"])
        self._mixing = hours * (normal + _MIXING_SKEW * np.abs(normal))
        exhaled = np.mean(total(model.terms["person"], self._values, model.inputs)) * PPM * HOUR
        baseline = roughness**2 * tuning.baseline_error * ndtri(_spread(rng))
        self._people_an_air_change = baseline * model.volume / exhaled
        late = roughness * tuning.timing_error * HOUR * ndtri(_spread(rng))
        self._delay = self._posed.grid.step * (_spread(rng) - model.averaged) + late
        # The readings show the CO2 given off, not how many share it. Fitting a person's part only
        # puts the levels where they match best, so the count takes that part from its prior.
        self._person_error = np.zeros(PATHS)
        if (person := self._posed.own_person(model.name)) is not None:
            usual = person.prior.summary_statistics.median
            self._people_factor *= self._values[person.name] / usual
            self._person_error = np.log(usual / person.prior.quantile(_spread(rng)))

    def _by_counts(self) -> Rescaling:
        model = self._model
        means = [(people.mean(axis=1), air.mean(axis=1)) for people, air in self._stretches()]
        people, air = np.hstack(means)
        typical = {name: values.mean() for name, values in self._values.items()}
        return rescale(
            self._posed.grid,
            self._posed.counts[model.name],
            people,
            air,
            model.excess(typical),
            float(self._each(model.terms["roughness"]).mean()),
            float(self._person_error.std()),
        )

    def _stretches(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield the (rows, paths) people and air changes at the labels of a few rows at a time."""
        posed = self._posed
        model = self._model
        grid = posed.grid
        paths = np.arange(PATHS)
        bridged = posed.sensed[model.name].known & ~posed.unbridged(model.name)
        nearest = np.minimum(np.arange(len(grid)) + ~bridged, len(grid) - 1)
        each = self._people_factor * np.exp(self.rescaling.narrowing * self._person_error)
        for first in range(0, len(grid), _STRETCH):
            some = slice(first, first + _STRETCH)
            rows = grid.step_at(grid.labels[some] + self._delay[:, None]).T
            rows = np.where(bridged[rows], rows, nearest[some, None])
            regime, level = np.divmod(self._states[rows, paths], model.chain.levels)
            inputs = {name: series[grid.following[some]] for name, series in model.inputs.items()}
            air = fresh_air(posed, model.name, self._values, inputs)
            air = air + self._airing[regime, paths] * (HOUR / model.volume)
            unmixed = self._mixing * np.minimum(air, _MOST_UNMIXED)
            people = model.levels.people[level] * each * np.exp(_PEOPLE_SHARE * unmixed)
            people += (level > 0) * air * self._people_an_air_change
            people *= self.rescaling.factor[some, None]
            people = np.clip(people, level > 0, posed.most_people(model.name))
            people += total(model.terms["people"], self._values, inputs)
            yield people, air * self._air_factor * np.exp(unmixed)

    def track(self) -> Columns:
        """Summarise the paths at each row's label."""
        parts = [summarise(people, air) for people, air in self._stretches()]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
