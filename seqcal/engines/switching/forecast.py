"""A room's paths, carried on beyond its last reading by its habits and its regimes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from seqcal.building.quantities import evaluate
from seqcal.engines.switching.common_random_numbers import common_errors
from seqcal.engines.switching.model import SwitchingModel
from seqcal.engines.switching.paths import PATHS, ZonePaths
from seqcal.engines.switching.zone_model import PPM
from seqcal.util.arrays import Floats, Ints
from seqcal.util.times import HOUR

_LEAST_REMOVAL = 1e-6  # an hour
_MOST_ARRIVALS = 2.5  # likewise
_MOST_DEPARTURES = 1.5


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
    """Draw the (steps, paths) levels and regimes. `habits` are (steps, levels) chances."""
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

    The steps run from the model's last row. `inputs` (times, 1) and `habits` are those of each
    step. Until a room's habits are known, nobody is expected to come or go.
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
    source = people * each[:, None] * PPM * HOUR / model.volume
    airing = paths.airing[regimes, np.arange(PATHS)]
    rate = np.maximum(removal + airing, _LEAST_REMOVAL)
    kept = np.exp(-rate * hours[:, None, None])
    gained = (1 - kept) / rate * (supply + airing * outdoor + source)

    roughness = paths.each(model.terms["roughness"])
    removed = rate * (paths.concentrations[-1] - outdoor)
    errors = (tuning.mixing * removed) ** 2 + (tuning.scatter * source) ** 2
    errors += (tuning.draught * rate) ** 2
    wander = paths.each(model.terms["diffusion"]) ** 2 + roughness**2 * errors
    spread = np.sqrt(wander * (1 - kept**2) / (2 * rate))[:, 1]
    gained[:, 1] += spread * common_errors("balance", len(spread))
    co2 = np.empty_like(gained)
    latest = paths.concentrations[-1]
    for k in range(len(times)):
        latest = co2[k] = kept[k] * latest + gained[k]
    expected, possible = (PathForecast(co2[:, i], people[:, i], airing[:, i]) for i in range(2))
    return expected, possible
