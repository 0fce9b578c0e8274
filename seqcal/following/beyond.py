"""A fitted room's CO2 after the readings that were fitted, from its habits and the inputs alone."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from seqcal.building.plausibility import pressure_ratio
from seqcal.following.bands import bands
from seqcal.following.forecast import look_ahead
from seqcal.following.learning import timetable_of
from seqcal.switching.air_fit import AirFit
from seqcal.switching.grid import RowGrid
from seqcal.switching.posing import LogRows
from seqcal.switching.tables import Use
from seqcal.switching.tracks import PATHS, ZonePaths
from seqcal.switching.zone_model import ZoneModel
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


def _step_means(air: AirFit, log: LogRows, times: Floats, model: ZoneModel) -> Mapping[str, Floats]:
    edges = np.append(air.posed.grid.times[-1], times)
    rows = RowGrid(edges, np.arange(len(edges)), 0.0)
    return {n: rows.held_means(log.seconds, log.columns[n])[1:, None] for n in model.inputs}


def beyond(
    air: AirFit, model: ZoneModel, log: LogRows, times: Floats, rng: np.random.Generator
) -> Beyond:
    """Forecast one room at some times after its last row."""
    posed = air.posed
    name = model.name
    paths = ZonePaths(posed, model, air.z, rng, _LATEST_ROWS)
    timetable = timetable_of(posed, model, air.best.point)
    habits = timetable.at(posed.clock.wall(times)) if timetable else None
    _, possible = look_ahead(posed, paths, times, _step_means(air, log, times, model), habits, rng)
    states = possible.co2 + paths.each(posed.readings[name].offset) + posed.drift[name]
    noise = paths.each(model.terms["noise"]) * rng.standard_normal((len(times), PATHS))
    columns = bands(states.mean(axis=1), states, states + noise)
    sensor = posed.building.zones[name].columns("co2")[0]
    observed = log.columns[sensor][np.searchsorted(log.seconds, times)]
    columns["observed"] = observed / pressure_ratio(posed.building.altitude)
    people = possible.people.mean(axis=1) * paths.people_a_level
    return Beyond(columns, Use(people, possible.airing.mean(axis=1)))
