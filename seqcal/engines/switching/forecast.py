"""A room's paths, carried on after its last reading by its weekly prior and its regimes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from seqcal.building.mass_balance import LEAST_AIR, balance_step, co2_trajectory, source_rate
from seqcal.building.quantities import evaluate
from seqcal.core.readings import Readings
from seqcal.core.series import RowGrid
from seqcal.engines.switching.model import SwitchingModel
from seqcal.engines.switching.paths import PATHS, ZonePaths, common_errors
from seqcal.engines.switching.refitting import weekly_prior_of
from seqcal.engines.switching.smoother import Smoother
from seqcal.engines.switching.tables import Use
from seqcal.engines.switching.zone_model import ZoneModel
from seqcal.results.summaries import state_bands
from seqcal.util.arrays import Columns, Floats, Ints
from seqcal.util.times import HOUR

_MOST_ARRIVALS = 2.5  # an hour
_MOST_DEPARTURES = 1.5
_LATEST_ROWS = 2  # that the paths are drawn for, after a fit


class PathForecast(NamedTuple):
    """Each (times, paths): the CO2, the people, and the air changes that a regime adds."""

    co2: Floats
    people: Floats
    airing: Floats


def _chosen(weights: Floats, shares: Floats) -> Ints:
    """Pick, for each uniform share, a column of its row of weights."""
    cumulative = weights.cumsum(axis=1)
    return np.asarray((cumulative < shares[:, None] * cumulative[:, -1:]).sum(axis=1))


def states_ahead(
    paths: ZonePaths, hours: Floats, weekly_chances: Floats | None, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Draw the (steps, paths) levels and regimes. `weekly_chances` is (steps, levels)."""
    chain = paths.model.chain
    tuning = paths.model.tuning
    landing = np.tile(chain.fresh, (len(hours), 1))
    arriving, leaving = np.outer([tuning.arrive, tuning.leave], np.ones(len(hours)))
    if weekly_chances is not None:
        # These rates draw a room towards its use at that time on other days.
        landing = weekly_chances * (chain.people > 0)
        odds = landing.sum(axis=1) / weekly_chances[:, 0] * tuning.leave / tuning.arrive
        arriving = np.minimum(arriving * odds, _MOST_ARRIVALS)
        leaving = np.minimum(leaving / np.sqrt(odds), _MOST_DEPARTURES)
    arrive = -np.expm1(-arriving * hours) * (chain.levels > 1)
    leave = -np.expm1(-leaving * hours)
    redraw = leave + (1 - leave) * -np.expm1(-tuning.redraw * hours)
    switch = -np.expm1(-tuning.switch * hours)
    chance, where, airs = rng.random((3, len(hours), PATHS))
    # Most steps of most paths have no event, so only the candidates are visited.
    regime, level = np.divmod(paths.states[-1].astype(np.int64), chain.levels)
    levels = np.tile(level, (len(hours), 1))
    regimes = np.tile(regime, (len(hours), 1))
    steps, movers = np.nonzero(chance < np.maximum(arrive, redraw)[:, None])
    landed = _chosen(landing[steps], where[steps, movers])
    for k, path, new in zip(steps.tolist(), movers.tolist(), landed.tolist(), strict=True):
        if levels[k, path] and chance[k, path] < redraw[k]:
            levels[k:, path] = 0 if chance[k, path] < leave[k] else new
        elif not levels[k, path] and chance[k, path] < arrive[k]:
            levels[k:, path] = new
    steps, movers = np.nonzero(airs < switch[:, None])
    landed = _chosen(chain.regime_share.T[levels[steps, movers]], where[steps, movers])
    for k, path, new in zip(steps.tolist(), movers.tolist(), landed.tolist(), strict=True):
        regimes[k:, path] = new
    return levels, regimes


def _balance(
    rooms: SwitchingModel, paths: ZonePaths, inputs: Mapping[str, Floats]
) -> tuple[Floats, Floats, Floats]:
    """Return the outdoor CO2, and the removal and supply an hour. Neighbours stay as they are."""
    model = paths.model
    values = paths.values
    cycle = model.rows.daily[-1] @ [paths.each(model.terms[k]) for k in ("cosine", "sine")]
    outdoor = evaluate(model.terms["outdoor"], values, inputs) + cycle
    removal = supply = np.zeros((1, PATHS))
    for inflow in model.inflows:
        rate = inflow.flow(values, inputs) * HOUR / model.volume
        air = outdoor
        if reading := model.readings.get(inflow.origin):
            air = reading.values[-1] - paths.each(reading.offset)
        elif inflow.origin in model.boundaries:
            air = evaluate(model.boundaries[inflow.origin], values, inputs) + cycle
        removal = removal + rate
        supply = supply + rate * air
    return outdoor, removal, supply


def forecast_paths(
    rooms: SwitchingModel,
    paths: ZonePaths,
    times: Floats,
    inputs: Mapping[str, Floats],
    weekly_chances: Floats | None,
    rng: np.random.Generator,
) -> tuple[PathForecast, PathForecast]:
    """Return what is expected at these times, and what may happen.

    The steps run from the model's last row. `inputs` (times, 1) and `weekly_chances` are those of
    each step. Until a room's habits are known, nobody is expected to come or go.
    """
    model = paths.model
    values = paths.values
    tuning = model.tuning
    hours = np.diff(times, prepend=rooms.grid.times[-1]) / HOUR
    moved = states_ahead(paths, hours, weekly_chances, rng)
    regime, level = np.divmod(paths.states[-1].astype(np.int64), model.chain.levels)
    still = (np.tile(level, (len(times), 1)), np.tile(regime, (len(times), 1)))
    levels, regimes = np.stack([still if weekly_chances is None else moved, moved], axis=2)

    outdoor, removal, supply = (x[..., None, :] for x in _balance(rooms, paths, inputs))
    known = evaluate(model.terms["people"], values, inputs) + np.zeros((len(times), PATHS))
    people = model.levels.people[levels] + known[:, None]
    each = evaluate(model.terms["person"], values, inputs) + np.zeros((len(times), PATHS))
    source = source_rate(people * each[:, None], model.volume)
    airing = paths.airing[regimes, np.arange(PATHS)]
    rate = np.maximum(removal + airing, LEAST_AIR)
    kept, gained = balance_step(rate, hours[:, None, None], supply + airing * outdoor + source)

    roughness = paths.each(model.terms["roughness"])
    removed = rate * (paths.concentrations[-1] - outdoor)
    errors = (tuning.mixing * removed) ** 2 + (tuning.scatter * source) ** 2
    errors += (tuning.draught * rate) ** 2
    variance_rate = paths.each(model.terms["diffusion"]) ** 2 + roughness**2 * errors
    spread = np.sqrt(variance_rate * (1 - kept**2) / (2 * rate))[:, 1]
    gained[:, 1] += spread * common_errors("balance", len(spread))
    co2 = co2_trajectory(paths.concentrations[-1], kept, gained)
    expected, possible = (PathForecast(co2[:, i], people[:, i], airing[:, i]) for i in range(2))
    return expected, possible


def reading_bands(mean: Floats, states: Floats, sensed: Floats, noise: Floats) -> Columns:
    """Summarise (times, paths) draws of the CO2, and of readings of what the sensor senses."""
    return state_bands(mean, states, sensed + noise * common_errors("sensor", len(sensed)))


class RoomForecast(NamedTuple):
    """A room's bands, and the use that is expected up to each of their times."""

    bands: Columns
    use: Use


def forecast_after_fit(
    smoother: Smoother, model: ZoneModel, log: Readings, times: Floats, rng: np.random.Generator
) -> RoomForecast:
    """Forecast a fitted room at some times after its last row."""
    rooms = smoother.rooms
    paths = ZonePaths(rooms, model, smoother.z, rng, _LATEST_ROWS)
    weekly = weekly_prior_of(rooms, model, smoother.best.point)
    chances = weekly.at(rooms.clock.wall(times)) if weekly else None
    steps = RowGrid(np.append(rooms.grid.times[-1], times), np.arange(len(times) + 1), 0.0)
    inputs = {n: steps.held_means(*log.with_future(n))[1:, None] for n in model.inputs}
    _, possible = forecast_paths(rooms, paths, times, inputs, chances, rng)
    states = possible.co2 + inferred_offset(rooms, paths)
    columns = reading_bands(states.mean(axis=1), states, states, paths.each(model.terms["noise"]))
    people = possible.people.mean(axis=1) * paths.people_a_level
    return RoomForecast(columns, Use(people, possible.airing.mean(axis=1)))


def inferred_offset(rooms: SwitchingModel, paths: ZonePaths) -> Floats:
    """Return what the sensor reads above the model's air, on each path; zero if that is stated."""
    name = paths.model.name
    if isinstance(rooms.building.zones[name].offset.get("co2"), int | float):
        return np.zeros(PATHS)
    return paths.each(rooms.readings[name].offset) + rooms.drift[name]
