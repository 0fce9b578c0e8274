"""Mistakes in a building's names and structure, each named by its place in the file."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import attrs

from seqcal.building.defaults import ACTIVITIES, EVIDENCE, USES
from seqcal.building.hours import week_in_use
from seqcal.building.spec import (
    AMBIENT,
    Air,
    Boundary,
    Building,
    Column,
    Exchange,
    Mass,
    Opening,
    Person,
    Shared,
    Wall,
    Zone,
)
from seqcal.building.standards import Standard, get_standard
from seqcal.core.priors import Prior
from seqcal.util.errors import InputError, unknown
from seqcal.util.units import STANDARD

_LEAST_CO2 = {"ambient": 150.0, "other": 10.0}  # ppm; less is a percentage or a fraction
_HOTTEST = {"ambient": 70.0, "other": 200.0}  # °C; more is °F or K
_MOST_EXHALED = 1e-3  # m³/s
_HEIGHTS = (1.5, 40.0)  # m, of a room
_WEAKEST_CLEANER = 5.0  # m³ an hour
_ALTITUDES = (-500.0, 6000.0)  # m, between which people live
_ENTRIES: dict[str, Any] = {
    "zones": Zone,
    "masses": Mass,
    "boundaries": Boundary,
    "parameters": Prior,
    "standards": Standard,
}
_ENTRIES |= {"openings": Opening, "exchanges": Exchange, "walls": Wall}
_BY_QUANTITY = {
    "sensors": (str | list | tuple, "a column's name, or a list of them"),
    "noise": (Real | Prior, "a number or a prior"),
    "offset": (Real | Prior, "a number or a prior"),
    "initial": (Prior, "a prior"),
}


def link_place(table: str, link: Opening | Exchange | Wall) -> str:
    return f"[[{table}]] between {link.between[0]} and {link.between[1]}"


def _is(value: Any, kind: Any, label: str, place: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{place} must be {label}, not {repr(value)[:60]}")


def _positive(value: float, place: str) -> None:
    _is(value, Real, "a number", place)
    if not 0 < value < math.inf:
        raise InputError(f"{place} must be positive, not {value:g}")


def _check_types(building: Building) -> None:
    """Catch what only a building made in Python can get wrong."""
    for key, kind in (("ambient", Boundary), ("person", Person), ("air", Air)):
        _is(getattr(building, key), kind, f"a seqcal.{kind.__name__}", key)
    for key, kind in _ENTRIES.items():
        entries = getattr(building, key)
        if kind not in (Opening, Exchange, Wall):
            _is(entries, Mapping, "a dict by name", key)
        for entry in entries.values() if isinstance(entries, Mapping) else entries:
            _is(entry, kind, f"a seqcal.{kind.__name__}", f"each of the {key}")


def _within(value: Any) -> Iterator[Any]:
    """Yield a part of a building and everything in it."""
    yield value
    if attrs.has(type(value)) and not isinstance(value, Prior):
        value = attrs.astuple(value, recurse=False)
    if isinstance(value, Mapping | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _within(item)


def _typical(value: Any, building: Building) -> float:
    """Return a known value or a prior's median; NaN for anything else."""
    if isinstance(value, Shared):
        return value.scale * _typical(building.parameters.get(value.shared), building)
    if isinstance(value, Prior):
        return value.summary_statistics.median
    return value if isinstance(value, float | int) else math.nan


def _check_units(building: Building) -> None:
    places = {f"[boundaries.{name}]": air for name, air in building.boundaries.items()}
    for place, air in {"[ambient]": building.ambient, **places}.items():
        kind = "other" if place in places else "ambient"
        if (co2 := _typical(air.co2, building)) < _LEAST_CO2[kind]:
            about = "about " if isinstance(air.co2, Prior | Shared) else ""
            raise InputError(f"{place} co2 is {about}{co2:g}, but outdoor air holds about 420 ppm")
        temperature = _typical(air.temperature, building)
        if temperature > _HOTTEST[kind] or temperature < -100:
            raise InputError(f"{place} temperature is {temperature:g}; give it in °C")
    _is(building.altitude, Real, "a number", "altitude")
    _is(building.compensated, bool | None, "true or false", "compensated")
    if not _ALTITUDES[0] <= building.altitude <= _ALTITUDES[1]:
        raise InputError(f"altitude is {building.altitude:g}; give it in metres above the sea")
    if _typical(building.person.co2, building) > _MOST_EXHALED:
        raise InputError("[person] co2 is pure CO2 in m³/s, about 5e-6; is it in L/s?")


def _check_activity(activity: str | None, place: str) -> None:
    if activity is not None and activity not in list(ACTIVITIES):
        raise unknown("activity", activity, ACTIVITIES, place)


def _check_people(building: Building) -> None:
    _check_activity(building.person.activity, "[person]")
    if building.person.activity is not None and building.person.co2 is not None:
        raise InputError("[person] has both co2 and an activity, which stands for it; keep one")
    for name, zone in building.zones.items():
        place = f"[zones.{name}]"
        _check_activity(zone.activity, place)
        if zone.use is not None and zone.use not in list(USES):
            raise unknown("use", zone.use, USES, place)
        if zone.hours is not None:
            _is(zone.hours, str, "text", f"{place} hours")
            try:
                week_in_use(zone.hours)
            except InputError as error:
                raise InputError(f"{place} hours: {error}") from None
        _is(zone.evidence, Mapping, 'a dict, as in {"motion": ...}', f"{place} evidence")
        for kind, column in zone.evidence.items():
            if kind not in EVIDENCE:
                raise unknown("key", kind, EVIDENCE, f"{place} evidence")
            _is(column, str, "a column's name", f"{place} evidence {kind}")


def _check_judged(zone: Zone, building: Building, place: str) -> None:
    """Check what only a zone's answers depend on."""
    if zone.area is not None:
        _positive(zone.area, f"{place} area (m²)")
        if not _HEIGHTS[0] <= (height := zone.volume / zone.area) <= _HEIGHTS[1]:
            raise InputError(
                f"{place} would be {height:.2g} m high; give its volume in m³ and its area in m²"
            )
    if zone.air_cleaner is not None:
        _is(zone.air_cleaner, Real, "a number", f"{place} air_cleaner")
        if zone.air_cleaner != 0 and not _WEAKEST_CLEANER <= zone.air_cleaner < math.inf:
            raise InputError(
                f"{place} air_cleaner is {zone.air_cleaner:g}; give its clean air in m³ an hour"
            )
    if zone.standard is not None:
        try:
            get_standard(zone.standard, building.standards)
        except InputError as error:
            raise InputError(f"{place} standard: {error}") from None


def _check_sensors(node: Mass, place: str) -> None:
    for quantity in node.sensors:
        if not (columns := node.columns(quantity)):
            raise InputError(f"{place} sensors {quantity}: the list is empty")
        for column in columns:
            _is(column, str, "a column's name", f"{place} sensors {quantity}")
            if not column.strip():
                raise InputError(f"{place} sensors: a column's name is empty")


def _check_nodes(building: Building) -> None:
    for name, node in {**building.zones, **building.masses}.items():
        is_zone = isinstance(node, Zone)
        place = f"[{'zones' if is_zone else 'masses'}.{name}]"
        if isinstance(node, Zone):
            _positive(node.volume, f"{place} volume (m³)")
            if node.seats is not None:
                _positive(node.seats, f"{place} seats")
            _check_judged(node, building, place)
        for key, (kind, label) in _BY_QUANTITY.items():
            _is(getattr(node, key), Mapping, 'a dict, as in {"co2": ...}', f"{place} {key}")
            for quantity, value in getattr(node, key).items():
                if quantity not in (known := STANDARD if is_zone else ["temperature"]):
                    raise unknown("key", quantity, known, f"{place} {key}")
                _is(value, kind, label, f"{place} {key} {quantity}")
                if isinstance(value, float) and not math.isfinite(value):
                    raise InputError(f"{place} {key} {quantity} must be finite, not {value:g}")
        _check_sensors(node, place)
    columns = Counter(
        column
        for node in (*building.zones.values(), *building.masses.values())
        for quantity in node.sensors
        for column in node.columns(quantity)
    )
    if not columns:
        raise InputError('no zone has a sensor; add one, as in sensors = { co2 = "its column" }')
    for column, uses in columns.items():
        if uses > 1:
            raise InputError(f"column '{column}' is given for {uses} sensors; each needs its own")
    for part in _within(building):
        if isinstance(part, Column) and part.column in columns:
            raise InputError(
                f"column '{part.column}' is both a sensor and a measured quantity, so its readings "
                "would explain themselves; join the zones with a wall or an exchange instead"
            )


def check(building: Building) -> None:
    """Raise InputError for the first mistake."""
    _check_types(building)
    if not building.zones:
        raise InputError("the building has no zones; add a [zones.NAME] table with a volume")
    outside = [AMBIENT, *building.boundaries]
    names = [*outside, *building.zones, *building.masses]
    for name, uses in Counter(names).items():
        if uses > 1 or not isinstance(name, str) or not name.strip() or "\0" in name:
            raise InputError(
                f"zones, masses and boundaries each need a name of their own, and {name!r} is not "
                f"one ({AMBIENT} is the [ambient])"
            )
    _positive(building.air.density, "[air] density")
    _positive(building.air.specific_heat, "[air] specific_heat")
    _check_nodes(building)
    _check_people(building)
    _check_units(building)
    known = set(names)
    for table in ("openings", "exchanges", "walls"):
        for link in getattr(building, table):
            place = link_place(table, link)
            for end in link.between:
                if end not in known:
                    raise unknown("zone", end, names, place)
                if end in building.masses and table != "walls":
                    raise InputError(f"{place}: '{end}' is a mass and holds no air; use a wall")
            if link.between[0] == link.between[1] or set(link.between) <= set(outside):
                raise InputError(f"{place}: it must join a zone to something else")
    walled = {end for wall in building.walls for end in wall.between}
    for name in building.masses:
        if name not in walled:
            raise InputError(
                f"[masses.{name}]: no wall joins it to anything; add a [[walls]] entry"
            )


def check_all_used(building: Building) -> None:
    """Refuse what would be ignored. In a file, that is a slip of the pen."""
    used = {part.shared for part in _within(building) if isinstance(part, Shared)}
    for name in (name for name in building.parameters if name not in used):
        raise InputError(
            f'[parameters] {name} is not used; refer to it with {{ shared = "{name}" }}, '
            "or remove it"
        )
    links = (part for part in _within(building) if isinstance(part, Opening | Exchange | Wall))
    ends = {end for link in links for end in link.between}
    for name in (name for name in building.boundaries if name not in ends):
        raise InputError(
            f"[boundaries.{name}]: no opening, exchange or wall joins it to anything; add one, "
            "or remove it"
        )
    for table in ("zones", "masses"):
        for name, node in getattr(building, table).items():
            for quantity in sorted({*node.noise, *node.offset} - {*node.sensors}):
                raise InputError(
                    f"[{table}.{name}]: a noise or offset is given for {quantity}, but no sensor"
                )
