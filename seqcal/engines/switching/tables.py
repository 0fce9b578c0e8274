"""A fit's two tables: the tracks of every zone, and the static parameters."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from seqcal.building.quantities import evaluate
from seqcal.building.rooms import AIR, PEOPLE, blank, summarise, unread
from seqcal.core.intervals import ENDS, interval
from seqcal.core.priors import Prior
from seqcal.engines.switching.model import SwitchingModel
from seqcal.engines.switching.paths import (
    DRAWS,
    PATHS,
    Draws,
    Rescaling,
    ZonePaths,
    fresh_air,
    path_values,
)
from seqcal.engines.switching.zone_model import NOBODY, ZoneModel
from seqcal.kernels.switching import MISSING
from seqcal.results.tables import COLUMNS, PARAMETERS
from seqcal.util.arrays import Bools, Columns, Floats
from seqcal.util.threads import thread_map
from seqcal.util.times import HOUR

_INFORMED = 0.8  # a posterior must be narrower than this share of its prior
FAINT = 150.0  # ppm by which unlogged outdoor air can rise and fall in a day
_PEAK = 0.995  # the quantile that stands for a log's peak
_VISIBLE = 40.0  # ppm above outdoor air, from which a decay can be told from the baseline's drift
_STEADY_FOR = HOUR  # over which that is judged, so that noise does not make the track flicker


class Use(NamedTuple):
    """At each row, with no blanks: the mean count, and the air changes an hour that regimes add."""

    people: Floats
    airing: Floats


class ZoneTrack(NamedTuple):
    """A zone's columns of `tracks.csv`, what spot counts did to them, and its use if sensed."""

    columns: Columns
    rescaling: Rescaling | None = None
    use: Use | None = None


def is_faint(rooms: SwitchingModel, name: str) -> bool:
    """Say whether a zone's CO2 never rises by more than outdoor air's can, unseen."""
    if rooms.building.ambient.co2 is not None or not rooms.is_long:
        return False
    lowest, highest = np.quantile(rooms.readings[name].values, [1 - _PEAK, _PEAK])
    return bool(highest - lowest < FAINT)


def knows_air(rooms: SwitchingModel, name: str, z: Draws) -> bool:
    """Say whether a zone's outside air was given, or the log informed some of it."""
    inflows = [inflow for inflow in rooms.inflows[name] if inflow.origin in rooms.boundaries]
    names = [u.name for u in rooms.parameters.used_by(inflow.amount for inflow in inflows)]
    measured = any(t.column and not t.parameter for inflow in inflows for t in inflow.amount)
    if not all(each in z for each in names):
        return False
    if measured or not names:
        return True
    informed = any(z[each].std() < _INFORMED for each in [*names, f"airing[{name}#2]"] if each in z)
    return informed and name in rooms.sensed and not is_faint(rooms, name)


def sensor_columns(rooms: SwitchingModel, model: ZoneModel, z: Draws) -> Columns:
    """Return each row's reading, and what the sensor would then have read in outdoor air."""
    sensed = rooms.sensed[model.name]
    excess = model.excess({each.name: each.value(z[each.name].mean()) for each in model.parameters})
    return {
        "co2": np.where(sensed.kind == MISSING, np.nan, sensed.values),
        "outdoor_co2": sensed.values - excess,
    }


def shows_air(rooms: SwitchingModel, model: ZoneModel, outdoor_co2: Floats) -> Bools:
    """Mark the rows whose CO2 would show a change of the ventilation, were the room empty."""
    if model.levels is NOBODY or not rooms.may_switch(model.name):
        return np.ones(len(model), bool)
    return np.asarray(rooms.sensed[model.name].values - outdoor_co2 > _VISIBLE)


def _at_rest(rooms: SwitchingModel, model: ZoneModel, track: Columns) -> Bools:
    """Mark where an empty room holds outdoor air, and so shows nothing of a window or a fan."""
    occupied = track["occupied"]
    active = shows_air(rooms, model, track["outdoor_co2"]) | (occupied >= 0.5)
    width = 2 * int(_STEADY_FOR / rooms.grid.step / 2) + 1
    share = pd.Series(active).rolling(width, center=True, min_periods=1).mean().to_numpy()
    return np.asarray((share < 0.5) & (occupied < 0.5))


def _unsensed_track(rooms: SwitchingModel, name: str, z: Draws) -> ZoneTrack:
    """Give what is stated of a zone, and leave the rest blank."""
    people = rooms.known_people(name)
    sums = [people, *(inflow.amount for inflow in rooms.inflows[name])]
    parameters = rooms.parameters.used_by(sums)
    values = path_values(rooms, {u.name: z.get(u.name, np.zeros(DRAWS)) for u in parameters})
    used = {term.column for terms in sums for term in terms if term.column}
    inputs = {column: rooms.inputs[column][rooms.grid.following] for column in used}
    draws = evaluate(people, values, inputs) + np.zeros((1, PATHS))
    summary = summarise(draws, fresh_air(rooms, name, values, inputs))
    rows = np.zeros(len(rooms.grid))
    columns = {key: series + rows for key, series in summary.items()}
    blank(columns, PEOPLE, not rooms.states_people(name))
    blank(columns, AIR, not knows_air(rooms, name, z))
    return ZoneTrack(columns | unread(len(rows)))


def _sensed_track(
    rooms: SwitchingModel, model: ZoneModel, z: Draws, rng: np.random.Generator
) -> ZoneTrack:
    name = model.name
    sensed = rooms.sensed[name]
    paths = ZonePaths(rooms, model, z, rng)
    columns = paths.track() | sensor_columns(rooms, model, z)
    use = Use(columns["occupancy"].copy(), paths.mean_airing()[rooms.grid.following])
    columns["other_source"] = np.append(rooms.released[name][1:], False)
    unseen = ~sensed.known | _at_rest(rooms, model, columns)
    blank(columns, AIR, unseen | (not knows_air(rooms, name, z)))
    blank(columns, PEOPLE, ~sensed.known & (not rooms.states_people(name)))
    return ZoneTrack(columns, paths.rescaling if name in rooms.counts else None, use)


def zone_tracks(
    rooms: SwitchingModel,
    models: Mapping[str, ZoneModel],
    z: Draws,
    rng: np.random.Generator,
    done: Callable[[], None],
) -> dict[str, ZoneTrack]:
    """Return each zone's track. `done` is called after each."""
    zones = list(rooms.building.zones)
    generators = dict(zip(zones, rng.spawn(len(zones)), strict=True))

    def track(name: str) -> ZoneTrack:
        if name in models:
            found = _sensed_track(rooms, models[name], z, generators[name])
        else:
            found = _unsensed_track(rooms, name, z)
        done()
        return found

    return dict(zip(zones, thread_map(track, zones), strict=True))


def tracks_table(rooms: SwitchingModel, tracks: Mapping[str, ZoneTrack]) -> pd.DataFrame:
    """Return a row for each zone at each row of the grid."""
    table = {
        "time": rooms.clock.times(np.repeat(rooms.grid.labels, len(tracks))),
        "zone": np.tile(np.array(list(tracks), dtype=object), len(rooms.grid)),
    }
    for column in COLUMNS["tracks"][len(table) :]:
        table[column] = np.column_stack([each.columns[column] for each in tracks.values()]).ravel()
    return pd.DataFrame(table).astype({"zone": str})


def _row(
    name: str, unit: str, draws: Floats, informed: bool, prior: Prior | None = None
) -> tuple[object, ...]:
    ends = [*map(float, interval(draws)), informed]
    prior_ends = ENDS * np.nan if prior is None else prior.quantile(ENDS)
    return name, unit, draws.mean(), draws.std(ddof=1), *ends, *prior_ends


def parameters_table(
    rooms: SwitchingModel, z: Draws, tracks: Mapping[str, ZoneTrack], rng: np.random.Generator
) -> pd.DataFrame:
    """Summarise each static parameter, and the offsets of further sensors."""
    rows = {}
    for name, draws in z.items():
        parameter = rooms.parameters[name]
        rows[name] = _row(
            name, parameter.unit, parameter.value(draws), draws.std() < _INFORMED, parameter.prior
        )
    count = len(next(iter(z.values())))
    for zone, sensed in rooms.sensed.items():
        if (person := rooms.own_person(zone)) is not None:
            # Only spot counts tell how much each person gives off.
            _, scale, narrowing = tracks[zone].rescaling or Rescaling(np.zeros(0))
            draws = person.value(narrowing * rng.standard_normal(count)) / scale
            rows[person.name] = _row(
                person.name, person.unit, draws, narrowing < _INFORMED, person.prior
            )
        first = rooms.readings[zone].offset
        values = {u.name: u.value(z[u.name]) for u in rooms.parameters.used_by([first])}
        for column, mean, sd in sensed.offsets:
            name = f"offset_co2[{zone}:{column}]"
            draws = evaluate(first, values, {}) + mean + sd * rng.standard_normal(count)
            rows[name] = _row(name, "ppm", draws, bool(np.isfinite(sd)))
    return pd.DataFrame(list(rows.values()), columns=PARAMETERS)
