"""From draws of the slow parameters to each zone's occupancy and air changes at every row."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from seqcal.building.quantities import total
from seqcal.building.rooms import OCCUPIED
from seqcal.core.intervals import interval
from seqcal.kernels.vector import LANES
from seqcal.switching.filtering import States, draw_states
from seqcal.switching.levels import NOBODY
from seqcal.switching.posing import PosedLog
from seqcal.switching.zone_model import ZoneModel
from seqcal.util.arrays import Columns, Floats
from seqcal.util.threads import thread_map
from seqcal.util.times import HOUR

DRAWS = 4 * LANES  # of the slow parameters, that the tracks are drawn under
PATHS = 8 * DRAWS
_BATCHES = DRAWS // LANES
_DRAW_OF_PATH = (np.arange(PATHS) // (PATHS // _BATCHES)) * LANES + np.arange(PATHS) % LANES
_STRETCH = 4096  # rows that are summarised at once


class Errors(NamedTuple):
    """What the readings cannot show, for each path: factors on its figures, and its delay."""

    people: Floats
    air: Floats
    seconds: Floats


def _spread(rng: np.random.Generator) -> Floats:
    """Draw evenly spaced probabilities in a random order, which is less noisy than chance."""
    return (rng.permutation(PATHS) + 0.5) / PATHS


def _of_paths(terms: Any, values: Mapping[str, Floats], inputs: Mapping[str, Floats]) -> Floats:
    return total(terms, values, inputs) + np.zeros((1, PATHS))


def _errors(
    posed: PosedLog, model: ZoneModel, values: Mapping[str, Floats], rng: np.random.Generator
) -> Errors:
    tuning = model.tuning
    roughness = _of_paths(model.terms["roughness"], values, {})[0]
    unmixed = roughness**2 * ndtri(_spread(rng))
    late = roughness * (tuning.delay + tuning.delay_sd * ndtri(_spread(rng)))
    people = np.ones(PATHS)
    if model.levels is not NOBODY and model.name not in posed.counts:
        people = np.exp(tuning.unmixed * unmixed)
        # The readings show the CO2 given off, not how many share it. A fit of each person's part
        # only puts the levels where they match best, so the count takes it from its prior.
        if (person := posed.unknowns.get(f"person_co2[{model.name}]")) is not None:
            people = people * values[person.name] / person.prior.quantile(_spread(rng))
    return Errors(people, np.exp(tuning.unmixed_air * unmixed), posed.grid.step * _spread(rng) + HOUR * late)


def fresh_air(
    posed: PosedLog, name: str, values: Mapping[str, Floats], inputs: Mapping[str, Floats]
) -> Any:
    """Return the air changes an hour that reach a zone from outside, leaving out its regimes."""
    from_outside = [inflow for inflow in posed.inflows[name] if inflow.origin in posed.boundaries]
    flow = sum((inflow.flow(values, inputs) for inflow in from_outside), np.zeros((1, PATHS)))
    return flow * HOUR / posed.building.zones[name].volume


def leading_draws(draws: Floats, correlated: bool) -> Floats:
    """Join (chains, draws, size) draws so that the first `DRAWS` stand for all of them."""
    joined = draws.reshape(draws.shape[0] * draws.shape[1], draws.shape[2])
    if len(joined) >= DRAWS and not correlated:
        return joined
    chosen = np.linspace(0, len(joined) - 1, DRAWS).round().astype(int)
    return np.vstack([joined[chosen], np.delete(joined, chosen, axis=0)])


def path_values(posed: PosedLog, z: Mapping[str, Floats]) -> dict[str, Floats]:
    """Map `DRAWS` standard coordinates of each parameter to its value on each path."""
    return {name: posed.unknowns[name].value(each)[_DRAW_OF_PATH] for name, each in z.items()}


def summarise(people: Floats, air: Floats) -> Columns:
    """Turn (rows, paths) draws into the columns of `tracks.csv`."""
    columns = {"occupied": (people >= OCCUPIED).mean(axis=1)}
    for name, draws in (("occupancy", people), ("air_changes", air)):
        lower, upper = interval(draws.T)
        columns |= {name: draws.mean(axis=1), f"{name}_lower": lower, f"{name}_upper": upper}
    return columns


def _draw(model: ZoneModel, z: Mapping[str, Floats], rng: np.random.Generator) -> States:
    points = np.array([z[unknown.name] for unknown in model.unknowns]).T
    batches = list(zip(np.split(points, _BATCHES), rng.spawn(_BATCHES), strict=True))
    return np.hstack(
        thread_map(lambda batch: draw_states(model, batch[0], PATHS // _BATCHES, batch[1]), batches)
    )


def zone_track(
    posed: PosedLog, model: ZoneModel, z: Mapping[str, Floats], rng: np.random.Generator
) -> Columns:
    """Draw a sensed zone's paths, and summarise them at each row's label."""
    grid = posed.grid
    values = path_values(posed, {unknown.name: z[unknown.name] for unknown in model.unknowns})
    states = _draw(model, z, rng)
    errors = _errors(posed, model, values, rng)
    steps = [_of_paths(terms, values, {})[0] for terms in [(), *model.airing]]
    airing = np.cumsum(steps, axis=0) * HOUR / model.volume
    paths = np.arange(PATHS)
    bridged = posed.sensed[model.name].known & ~posed.unbridged(model.name)
    own = np.minimum(np.arange(len(grid)) + ~bridged, len(grid) - 1)
    parts = []
    for first in range(0, len(grid), _STRETCH):
        labels = grid.labels[first : first + _STRETCH] - model.averaged * grid.step
        rows = grid.row_at(labels + errors.seconds[:, None]).T
        rows = np.where(bridged[rows], rows, own[first : first + _STRETCH, None])
        regime, level = np.divmod(states[rows, paths], model.chain.levels)
        following = grid.row_at(labels + grid.step / 2)
        inputs = {name: series[following] for name, series in model.inputs.items()}
        people = model.levels.people[level] * errors.people
        people = np.where(level > 0, np.maximum(people, OCCUPIED), people)
        people += total(model.terms["people"], values, inputs)
        air = fresh_air(posed, model.name, values, inputs) + airing[regime, paths]
        parts.append(summarise(people, air * errors.air))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
