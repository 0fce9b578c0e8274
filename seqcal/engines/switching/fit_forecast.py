"""A fitted room's CO2 after the readings that were fitted, from its habits and the inputs alone."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from seqcal.building.columns import pressure_ratio
from seqcal.core.series import RowGrid
from seqcal.engines.switching.forecast import forecast_paths
from seqcal.engines.switching.model import LogRows
from seqcal.engines.switching.paths import PATHS, ZonePaths
from seqcal.engines.switching.refitting import weekly_prior_of
from seqcal.engines.switching.smoother import Smoother
from seqcal.engines.switching.tables import Use
from seqcal.engines.switching.zone_model import ZoneModel
from seqcal.results.bands import bands
from seqcal.util.arrays import Columns, Floats

_MOST_ROWS = 5000
_LATEST_ROWS = 2  # that the paths are drawn for


class Beyond(NamedTuple):
    """A room's columns of `forecasts.csv`, and the use that is expected up to each row."""

    columns: Columns
    use: Use


def later_times(log: LogRows, until: float) -> Floats:
    """Choose the times from `until` on at which to forecast."""
    times = log.seconds[log.seconds >= until]
    times = RowGrid.of(times).labels if len(times) > 1 else times
    return np.asarray(times[:: max(1, math.ceil(len(times) / _MOST_ROWS))])


def _step_means(
    air: Smoother, log: LogRows, times: Floats, model: ZoneModel
) -> Mapping[str, Floats]:
    edges = np.append(air.rooms.grid.times[-1], times)
    rows = RowGrid(edges, np.arange(len(edges)), 0.0)
    return {n: rows.held_means(log.seconds, log.columns[n])[1:, None] for n in model.inputs}


def beyond(
    air: Smoother, model: ZoneModel, log: LogRows, times: Floats, rng: np.random.Generator
) -> Beyond:
    """Forecast one room at some times after its last row."""
    rooms = air.rooms
    name = model.name
    paths = ZonePaths(rooms, model, air.z, rng, _LATEST_ROWS)
    weekly = weekly_prior_of(rooms, model, air.best.point)
    weekly_chances = weekly.at(rooms.clock.wall(times)) if weekly else None
    _, possible = forecast_paths(
        rooms, paths, times, _step_means(air, log, times, model), weekly_chances, rng
    )
    states = possible.co2 + paths.each(rooms.readings[name].offset) + rooms.drift[name]
    noise = paths.each(model.terms["noise"]) * rng.standard_normal((len(times), PATHS))
    columns = bands(states.mean(axis=1), states, states + noise)
    sensor = rooms.building.zones[name].columns("co2")[0]
    observed = log.columns[sensor][np.searchsorted(log.seconds, times)]
    columns["observed"] = observed / pressure_ratio(rooms.building.altitude)
    people = possible.people.mean(axis=1) * paths.people_a_level
    return Beyond(columns, Use(people, possible.airing.mean(axis=1)))
