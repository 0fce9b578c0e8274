"""A fit's two tables: the tracks of every zone, and the slow parameters."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd

from seqcal.building.quantities import total
from seqcal.core.intervals import interval
from seqcal.kernels.switching_filter import MISSING
from seqcal.switching.levels import NOBODY
from seqcal.switching.posing import PosedLog
from seqcal.switching.tracks import DRAWS, PATHS, fresh_air, path_values, summarise, zone_track
from seqcal.switching.zone_model import ZoneModel
from seqcal.util.arrays import Columns, Floats
from seqcal.util.threads import thread_map

Draws = Mapping[str, Floats]
"""Draws of each slow parameter, in standard coordinates."""

_INFORMED = 0.8  # a posterior must be narrower than this share of its prior
_FAINT = 150.0  # ppm by which unlogged outdoor air can rise and fall in a day
_PEAK = 0.995  # the quantile that stands for a log's peak
_PEOPLE = ["occupancy", "occupancy_lower", "occupancy_upper", "occupied"]
_AIR = ["air_changes", "air_changes_lower", "air_changes_upper"]


def is_faint(posed: PosedLog, name: str) -> bool:
    """Say whether a zone's CO2 never rises by more than outdoor air's can, unseen."""
    if posed.building.ambient.co2 is not None or not posed.is_long:
        return False
    values = posed.readings[name].values
    return bool(np.quantile(values, _PEAK) - np.quantile(values, 1 - _PEAK) < _FAINT)


def knows_air(posed: PosedLog, name: str, z: Draws) -> bool:
    """Say whether a zone's outside air was given, or the log informed some of it."""
    inflows = [inflow for inflow in posed.inflows[name] if inflow.origin in posed.boundaries]
    names = [u.name for u in posed.unknowns.used_by(inflow.amount for inflow in inflows)]
    measured = any(t.column and not t.parameter for inflow in inflows for t in inflow.amount)
    if not set(names) <= z.keys():
        return False
    if measured or not names:
        return True
    informed = any(z[each].std() < _INFORMED for each in [*names, f"airing[{name}#2]"] if each in z)
    return informed and not (name in posed.sensed and is_faint(posed, name))


def _unsensed_track(posed: PosedLog, name: str, z: Draws) -> Columns:
    """Give what is stated of a zone, or follows from its neighbours' flows."""
    sums = [posed.known_people(name), *(inflow.amount for inflow in posed.inflows[name])]
    names = [unknown.name for unknown in posed.unknowns.used_by(sums)]
    prior = np.random.default_rng(0).standard_normal(DRAWS)
    values = path_values(posed, {each: z.get(each, prior) for each in names})
    following = posed.grid.row_at(posed.grid.labels + posed.grid.step / 2)
    used = {term.column for terms in sums for term in terms if term.column}
    inputs = {column: posed.inputs[column][following] for column in used}
    people = total(posed.known_people(name), values, inputs) + np.zeros((1, PATHS))
    columns = summarise(people, fresh_air(posed, name, values, inputs))
    return {key: series + np.zeros(len(posed.grid)) for key, series in columns.items()}


def _track(
    posed: PosedLog, name: str, model: ZoneModel | None, z: Draws, rng: np.random.Generator
) -> Columns:
    few = {u.name: z[u.name][:DRAWS] for u in model.unknowns} if model else {}
    rows = len(posed.grid)
    if model is None:
        wanted = posed.unknowns.used_by(inflow.amount for inflow in posed.inflows[name])
        track = _unsensed_track(posed, name, {u.name: z[u.name] for u in wanted if u.name in z})
        track |= {"co2": np.full(rows, np.nan), "other_source": np.zeros(rows, bool)}
        known = np.zeros(rows, bool)
    else:
        sensed = posed.sensed[name]
        track = zone_track(posed, model, few, rng)
        track["co2"] = np.where(sensed.kind == MISSING, np.nan, sensed.values)
        track["other_source"] = np.append(posed.released[name][1:], False)
        known = sensed.known
    stated = posed.levels[name] is NOBODY and not any(t.parameter for t in posed.known_people(name))
    for column in _PEOPLE:
        track[column][~(known | stated)] = np.nan
    for column in _AIR:
        track[column][~(known | (model is None)) | (not knows_air(posed, name, z))] = np.nan
    return track


def tracks_table(
    posed: PosedLog,
    models: Mapping[str, ZoneModel],
    z: Draws,
    rng: np.random.Generator,
    done: Callable[[], None],
) -> pd.DataFrame:
    """Return a row for each zone at each row of the grid. `done` is called for each zone."""
    zones = list(posed.building.zones)
    generators = dict(zip(zones, rng.spawn(len(zones)), strict=True))

    def track(name: str) -> Columns:
        columns = _track(posed, name, models.get(name), z, generators[name])
        done()
        return columns

    tracks = thread_map(track, zones)
    table = {
        "time": posed.clock.times(np.repeat(posed.grid.labels, len(zones))),
        "zone": np.tile(np.array(zones, dtype=object), len(posed.grid)),
    }
    for column in [*_PEOPLE, *_AIR, "co2", "other_source"]:
        table[column] = np.column_stack([each[column] for each in tracks]).ravel()
    return pd.DataFrame(table).astype({"zone": str})


def _row(name: str, unit: str, draws: Floats, informed: bool) -> tuple[object, ...]:
    lower, upper = interval(draws)
    return name, unit, draws.mean(), draws.std(ddof=1), float(lower), float(upper), informed


def _parameter_rows(posed: PosedLog, z: Draws, rng: np.random.Generator) -> Iterator[object]:
    for name, draws in z.items():
        if name in posed.uncounted:
            draws = rng.standard_normal(len(draws))
        unknown = posed.unknowns[name]
        informed = draws.std() < _INFORMED and name not in posed.uncounted
        yield _row(name, unknown.unit, unknown.value(draws), informed)


def parameters_table(posed: PosedLog, z: Draws, rng: np.random.Generator) -> pd.DataFrame:
    """Summarise each slow parameter, and the offsets of further sensors."""
    rows = list(_parameter_rows(posed, z, rng))
    count = len(next(iter(z.values())))
    for name, sensed in posed.sensed.items():
        first = posed.readings[name].offset
        values = {u.name: u.value(z[u.name]) for u in posed.unknowns.used_by([first])}
        for column, mean, sd in sensed.offsets:
            draws = total(first, values, {}) + mean + sd * rng.standard_normal(count)
            rows.append(_row(f"offset_co2[{name}:{column}]", "ppm", draws, bool(np.isfinite(sd))))
    header = ["parameter", "unit", "mean", "sd", "lower", "upper", "informed"]
    return pd.DataFrame(rows, columns=header)
