"""Summarise a room's draws as rows of the result tables."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from seqcal.building import defaults
from seqcal.building.quantities import evaluate
from seqcal.building.rooms import AIR, MEAN_AIR, PEOPLE, SECOND_HAND, blank, unread
from seqcal.core.intervals import ENDS, NORMAL_HALF_WIDTH, interval, shortest_interval
from seqcal.core.priors import LogNormal, Prior
from seqcal.engines.rooms.copula import DRAWS, Scores
from seqcal.engines.rooms.description import Room
from seqcal.engines.rooms.doorways import Doorway
from seqcal.engines.rooms.inference import Inferred
from seqcal.engines.rooms.links import DoorTrack
from seqcal.engines.rooms.observations import ROW
from seqcal.engines.rooms.observing import centre_and_spread
from seqcal.engines.rooms.sensors import Sensed
from seqcal.results.summaries import bands, summary_columns
from seqcal.util.arrays import Bools, Columns, Floats, Ints, Singles, as_singles
from seqcal.util.times import HOUR

_UNTOLD = 25.0  # upper over lower end, from which an interval of the air says nothing
_CLEAR = 25.0  # ppm above outdoor air, below which the CO2 shows nothing of the air
_PUFF = 150.0  # ppm by which a reading must pass the room's CO2, to be someone's breath
_PUFF_SHARE = 0.3  # of that CO2 above outdoor air, likewise
_PUFF_ROWS = 7
_LEAST_AIR = 0.01  # air changes an hour
_OFFSET_SD = 45.0  # ppm, over the population


def _mean_over(draws: Singles, first: Ints, end: Ints) -> Singles:
    """Average (draws, rows) over some spans of rows."""
    if (end - first == 1).all():
        return draws[:, first]
    sums = np.cumsum(np.pad(draws, [(0, 0), (1, 0)]), axis=1, dtype=float)
    return np.asarray((sums[:, end] - sums[:, first]) / (end - first), np.float32)


def _estimate(
    name: str, draws: Singles, ends: Callable[[Floats], tuple[Floats, Floats]] = interval
) -> Columns:
    ordered = np.sort(draws.T, axis=1)
    lower, upper = ends(ordered.T.astype(float))
    return {
        name: ordered[:, DRAWS // 2 - 1 : DRAWS // 2 + 1].mean(axis=1, dtype=float),
        f"{name}_lower": lower,
        f"{name}_upper": upper,
    }


def stated_track(room: Room, inputs: Mapping[str, Floats], count: int) -> Columns:
    """Give what is stated of a room's people, where no sensor says more."""
    columns: Columns = {name: np.full(count, np.nan) for name in (*PEOPLE, *AIR, SECOND_HAND)}
    if room.people is not None:
        people = evaluate(room.people, {}, inputs) + np.zeros(count)
        columns |= dict.fromkeys(PEOPLE, people) | {"occupied": np.heaviside(people - 0.5, 1)}
    return columns | unread(count)


def track(found: Inferred, times: Floats, ends: Floats, co2: Floats) -> Columns:
    """Summarise the rows from each of some times to its end. `co2` is what was read then."""
    paths = found.paths
    first = np.searchsorted(found.starts, times + ROW / 2, "right") - 1
    end = np.maximum(np.searchsorted(found.starts, ends - ROW / 2), first + 1)
    columns = {
        "occupied": _mean_over(as_singles(paths.people > 0), first, end).mean(axis=0, dtype=float)
    }
    columns |= _estimate("occupancy", _mean_over(paths.people, first, end), shortest_interval)
    columns |= _estimate("air_changes", _mean_over(paths.air, first, end))
    columns[SECOND_HAND] = np.zeros(len(times))
    if paths.door.any():
        door, air = (_mean_over(each, first, end) for each in (paths.door, paths.air))
        columns[SECOND_HAND] = np.median(door / (door + air + 1e-9), axis=0).astype(float)
    columns |= _estimate("outdoor_co2", paths.outdoor[:, first])
    columns |= {f"regime_{name}": columns[name] for name in MEAN_AIR}
    is_untold = columns["air_changes_upper"] > _UNTOLD * columns["air_changes_lower"]
    is_clear = np.median(paths.excess[:, first], axis=0) < _CLEAR
    blank(columns, AIR, is_untold & is_clear & (columns["occupied"] < 0.5))
    columns["other_source"] = _mean_over(as_singles(paths.released[None]), first, end)[0] > 0
    nearby = maximum_filter1d(paths.excess.mean(axis=0), _PUFF_ROWS, origin=1)[first]
    is_puff = co2 > columns["outdoor_co2"] + _PUFF + (1 + _PUFF_SHARE) * nearby
    return columns | {"co2": np.where(is_puff, np.nan, co2)}


def estimated_co2(found: Inferred, times: Floats) -> Floats:
    """Return the median CO2 at some times, which stands for the readings of an annex."""
    usual = np.median(found.paths.outdoor + found.paths.excess, axis=0)
    return np.asarray(np.interp(times, found.starts, usual))


def is_logged(found: Inferred, times: Floats) -> Bools:
    """Mark the times at which the sensor was working."""
    row = np.searchsorted(found.starts, times, "right") - 1
    return np.asarray((row >= 0) & found.log.logged()[row] & (times < found.starts[row] + ROW))


def co2_bands(room: Room, found: Inferred, times: Floats, noise: float, scores: Scores) -> Columns:
    """Return the bands of a room's CO2 at some times, and those of new readings."""
    paths = found.paths
    stated = room.of_sensor("offset")
    known_offset = stated if isinstance(stated, int | float) else 0.0
    sensed = state = paths.outdoor + paths.excess - np.float32(known_offset)
    if room.outdoor is not None:  # else the sensor's offset cannot be told from outdoor air
        state = paths.excess + found.log.series["outdoor"] - centre_and_spread(stated, 0.0)[0]
    read = sensed + noise * scores.lasting("reading")
    found_bands = bands(state.mean(axis=0, dtype=float), interval(state), interval(read))
    return {name: np.interp(times, found.starts, band) for name, band in found_bands.items()}


class Parameter(NamedTuple):
    """The draws of a parameter, and the ends of its prior's interval."""

    draws: Floats
    unit: str
    prior: Floats
    logarithmic: bool = False


def _log_normal_ends(mean: float, sd: float) -> Floats:
    return np.asarray(np.exp(mean + sd * NORMAL_HALF_WIDTH * np.array([-1.0, 1.0])))


def flow_parameters(
    room: Room,
    found: Inferred,
    air: Floats,
    population: Floats,
    inputs: Mapping[str, float],
) -> Iterator[tuple[str, Parameter]]:
    """Yield the parameters of a room's flows, given draws of its outdoor air.

    The ways that have no stated prior share what the stated ones leave. `population` has the mean
    and the sd of the logarithm of such air.
    """
    description = room.description
    stated = found.findings.stated
    for name, draws in stated.items():
        prior = description.priors[name]
        yield (
            name,
            Parameter(
                draws, description.units[name], prior.quantile(ENDS), isinstance(prior, LogNormal)
            ),
        )
    to_flow = room.volume / HOUR
    others = room.air_changes([way for way in room.outside if way not in room.free], stated, inputs)
    for way in room.free:
        each = (
            np.maximum(air - others, _LEAST_AIR) * to_flow / len(room.free) / way.amount[0].weight
        )
        yield way.link, Parameter(each, "m³/s", to_flow * _log_normal_ends(*population), True)


def door_parameters(door: Doorway, track: DoorTrack, rows: slice) -> dict[str, Parameter]:
    """Return the gain of a door's contact, or else its mean flow over some rows."""
    term, description = door.way.amount[0], door.room.description
    if term.parameter is None:
        return {}
    if term.column is None:
        flows = track.draws()[:, rows]
        if np.isnan(flows[0]).all():
            return {}
        draws = flows[:, np.isfinite(flows[0])].mean(axis=1, dtype=float)
    else:
        draws = track.when_open() / (door.when_open or 1.0)
    prior = description.priors[term.parameter]
    lowest, highest, *_ = prior.summary_statistics
    draws = np.clip(draws / term.weight, lowest, highest)
    return {
        term.parameter: Parameter(
            draws, description.units[term.parameter], prior.quantile(ENDS), True
        )
    }


def person_parameter(room: Room, found: Inferred) -> Parameter:
    """The CO2 of one person, as the room's sensor sees it."""
    facts = found.log.facts
    median = facts.person * facts.volume / 1e6 / HOUR
    draws = median * np.exp(found.findings.values.person[:, 0].astype(float))
    return Parameter(draws, "m³/s", median * _log_normal_ends(0, facts.person_spread), True)


def offset_parameter(room: Room, found: Inferred, rows: Bools | slice) -> Parameter:
    """How much more than the expected outdoor CO2 the sensor reads in outdoor air, on some rows."""
    centre, spread = centre_and_spread(room.of_sensor("offset"), 0.0)
    above = found.paths.outdoor[:, rows] - found.log.series["outdoor"][rows]
    reach = NORMAL_HALF_WIDTH * (spread if np.isfinite(spread) else _OFFSET_SD)
    return Parameter(centre + above.mean(axis=1), "ppm", centre + np.array([-reach, reach]))


def noise_parameter(room: Room, sensed: Sensed, scores: Scores) -> dict[str, Parameter]:
    """Return the noise of a room's readings, unless it is stated."""
    prior = room.of_sensor("noise")
    if not isinstance(prior := defaults.NOISE["co2"] if prior is None else prior, Prior):
        return {}
    draws = sensed.noise(prior, scores.shares("noise"))
    return {
        f"noise_co2[{room.name}]": Parameter(
            draws, "ppm", prior.quantile(ENDS), isinstance(prior, LogNormal)
        )
    }


def further_offsets(
    zone: str, first: Floats, sensed: Sensed, scores: Scores
) -> dict[str, Parameter]:
    """Return the offsets of a zone's further sensors, given draws of the first's."""
    return {
        f"offset_co2[{zone}:{column}]": Parameter(
            first + mean + sd * scores.lasting(column)[:, 0], "ppm", ENDS * np.nan
        )
        for column, mean, sd in sensed.offsets
    }


def outdoor_parameter(offset: Parameter) -> Parameter:
    """Where neither is stated, outdoor air is taken to be whatever the sensor reads in it."""
    return offset._replace(
        draws=offset.draws + defaults.OUTDOOR_CO2, prior=offset.prior + defaults.OUTDOOR_CO2
    )


def parameter_columns(parameters: Mapping[str, Parameter]) -> Columns:
    if not parameters:
        return {}
    draws, units, priors, logarithmic = zip(*parameters.values(), strict=True)
    table = np.column_stack(draws)
    columns = summary_columns(
        list(parameters), units, table, np.array(priors), np.array(logarithmic)
    )
    is_count = np.array(units) == "people"
    lower, upper = shortest_interval(table[:, is_count])
    columns["lower"][is_count], columns["upper"][is_count] = lower, upper
    return columns
