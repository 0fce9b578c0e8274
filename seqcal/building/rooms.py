"""What an engineer asks of each room: is it occupied, and how much fresh air does it get?"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from seqcal.building.quantities import Expression, evaluate
from seqcal.building.resolved import ResolvedBuilding
from seqcal.building.spec import AMBIENT
from seqcal.core.intervals import interval
from seqcal.core.model import Moment
from seqcal.util.arrays import Bools, Columns, Floats
from seqcal.util.times import HOUR

OCCUPIED = 0.5  # people
PEOPLE = ("occupancy", "occupancy_lower", "occupancy_upper", "occupied")
MEAN_AIR = ("air_changes", "air_changes_lower", "air_changes_upper")
REGIME_AIR = tuple(f"regime_{name}" for name in MEAN_AIR)
AIR = MEAN_AIR + REGIME_AIR
SECOND_HAND = "second_hand_share"
OUTDOOR = ("outdoor_co2", "outdoor_co2_lower", "outdoor_co2_upper")


class RoomDraws(NamedTuple):
    """Each (zones, draws): people, and the air changes an hour from outside and from anywhere."""

    people: Floats
    fresh: Floats
    entering: Floats


class RoomPaths(NamedTuple):
    """Joint draws of one room, on rows of five minutes. Each obeys the mass balance.

    Attributes
    ----------
    times : (rows,)
        The second at which each row begins. Gaps in the log have no rows.
    people, air_changes : (draws, rows)
        The head count, and the outdoor air changes an hour.
    outdoor_co2, excess_co2 : (draws, rows)
        At the row's start, in ppm: what the sensor would read in outdoor air, and the room's CO2
        above that.
    door_air_changes, door_gain : (draws, rows)
        The air changes an hour from other rooms, and the ppm an hour by which those raise the CO2.
        A room without doors has one row of zeros.
    person_co2 : (draws,)
        What one person gives off, in m³/s.
    """

    times: Floats
    people: Any
    air_changes: Any
    outdoor_co2: Any
    excess_co2: Any
    door_air_changes: Any
    door_gain: Any
    person_co2: Floats


def room_draws(
    resolved: ResolvedBuilding,
    opening_flows: Sequence[Any],
    values: Mapping[str, Floats],
    inputs: Mapping[str, float],
) -> RoomDraws:
    """Work out each room's people and air under draws of the parameters."""
    zones = resolved.building.zones
    column = {name: i for i, name in enumerate(zones)}
    people, fresh, entering = np.zeros((3, len(zones), len(next(iter(values.values())))))
    for name, terms in resolved.occupancy.items():
        people[column[name]] = evaluate(terms, values, inputs)
    ways = [
        (link.ends, flow, -flow)
        for link, flow in zip(resolved.openings, opening_flows, strict=True)
    ]
    for link in resolved.exchanges:
        each_way = evaluate(link.amount, values, inputs)
        ways.append((link.ends, each_way, each_way))
    for ends, *flows in ways:
        for (origin, to), flow in zip((ends, ends[::-1]), flows, strict=True):
            if to in zones:
                entering[column[to]] += np.maximum(flow, 0)
                fresh[column[to]] += np.maximum(flow, 0) * (origin not in zones)
    per_hour = HOUR / np.array([[zone.volume] for zone in zones.values()])
    return RoomDraws(people, per_hour * fresh, per_hour * entering)


def summarise(people: Floats, air: Floats) -> Columns:
    """Turn (rows, draws) arrays into their columns of `tracks.csv`, as if of one regime."""
    columns = {"occupied": np.heaviside(people - OCCUPIED, 1).mean(axis=1)}  # NaN stays NaN
    for name, draws in (("occupancy", people), ("air_changes", air)):
        lower, upper = interval(draws.T)
        columns |= {name: draws.mean(axis=1), f"{name}_lower": lower, f"{name}_upper": upper}
    return columns | {f"regime_{name}": columns[name] for name in MEAN_AIR}


def unread(count: int) -> Columns:
    """Return the columns of `tracks.csv` that come from a sensor, for a zone without one."""
    blanks = {name: np.full(count, np.nan) for name in ("co2", *OUTDOOR)}
    return {**blanks, "other_source": np.zeros(count, bool)}


def blank(columns: Columns, names: Sequence[str], rows: Bools | bool) -> None:
    """Mark what is not known."""
    for name in names:
        columns[name] = np.where(rows, np.nan, columns[name])


def room_figures(resolved: ResolvedBuilding, draws: RoomDraws) -> Columns:
    """Return the columns of the `rooms` table."""
    zones = resolved.building.zones
    columns = summarise(draws.people, draws.fresh)
    each = np.full(len(zones), np.nan)
    for i, zone in enumerate(zones.values()):
        if columns["occupied"][i] >= 0.5:
            present = draws.people[i] >= OCCUPIED
            litres = 1e3 * draws.fresh[i, present] * zone.volume / HOUR
            each[i] = np.median(litres / draws.people[i, present])
    blank(columns, ["occupied"], np.array([not terms for terms in resolved.occupancy.values()]))
    return columns | {
        "zone": list(zones),
        "total_air_changes": draws.entering.mean(axis=1),
        "litres_per_person": each,
    }


def _untold(sums: Iterable[Expression], uninformed: Collection[str]) -> bool:
    """Say whether something is inferred here, and none of it was informed."""
    names = [term.parameter for terms in sums for term in terms if term.parameter]
    return bool(names) and all(name in uninformed for name in names)


def _air_untold(resolved: ResolvedBuilding, zone: str, uninformed: Collection[str]) -> bool:
    inlets = [link for link in resolved.links("co2") if resolved.inside(link.ends) == [zone]]
    sums = [link.amount for link in inlets]
    if not all(sums):  # a flow that follows from the others
        sums += [link.amount for link in resolved.openings]
    return _untold(sums, uninformed)


def _outdoor_readings(resolved: ResolvedBuilding, moment: Moment) -> list[float]:
    """Return what each zone's CO2 sensor would read in outdoor air; NaN if it has none."""
    readings = dict.fromkeys(resolved.building.zones, np.nan)
    if (ambient := resolved.boundary.get((AMBIENT, "co2"))) is not None:
        outdoor = np.mean(evaluate(ambient, moment.values, moment.inputs))
        for output in resolved.outputs:
            if output.quantity == "co2" and output.column:
                inferred = np.mean(moment.values.get(output.named("offset"), 0.0))
                readings[output.zone] = float(outdoor + inferred + output.known_offset)
    return list(readings.values())


def track_columns(
    resolved: ResolvedBuilding,
    moments: Sequence[Moment],
    draws: Sequence[RoomDraws],
    uninformed: Collection[str],
) -> Columns:
    """Return a row of the `tracks` table for each zone at each moment."""
    zones = resolved.building.zones
    summaries = [summarise(each.people, each.fresh) for each in draws]
    columns = {name: np.concatenate([s[name] for s in summaries]) for name in summaries[0]}
    uncounted = [not terms or _untold([terms], uninformed) for terms in resolved.occupancy.values()]
    blank(columns, PEOPLE, np.tile(uncounted, len(moments)))
    blank(
        columns, AIR, np.tile([_air_untold(resolved, z, uninformed) for z in zones], len(moments))
    )
    sensors = [next(iter(zone.columns("co2")), "") for zone in zones.values()]
    columns |= unread(len(zones) * len(moments))
    shares = [
        np.median(1 - each.fresh / np.maximum(each.entering, 1e-12), axis=1)
        * each.entering.any(axis=1)
        for each in draws
    ]
    return columns | {
        SECOND_HAND: np.concatenate(shares),
        "time": np.repeat([moment.time for moment in moments], len(zones)),
        "zone": list(zones) * len(moments),
        "co2": np.array([m.readings.get(sensor, np.nan) for m in moments for sensor in sensors]),
        "outdoor_co2": np.ravel([_outdoor_readings(resolved, moment) for moment in moments]),
    }
