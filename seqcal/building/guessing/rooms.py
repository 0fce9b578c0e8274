"""Guess from a log's series which rooms it covers."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import count, pairwise
from typing import TypeAlias

import attrs

from seqcal.building.guessing.roles import (
    AVERAGED,
    ESTIMATED,
    MOST_COMPARED,
    ROOMS,
    UNCORRECTED,
    Roles,
    find_roles,
    is_labelled_outdoor,
    place_words,
    says,
)
from seqcal.logs.headers import words
from seqcal.logs.log import Log, quoted
from seqcal.logs.naming import file_stems
from seqcal.util.text import listed

Sensors: TypeAlias = dict[str, list[str]]  # the columns of each quantity

_UNNAMED = "room"
_SPARSE = 0.5  # of the readings that the fullest sensor in a place has


@attrs.frozen
class RoomColumns:
    """The sensors of each room and of the air outside, best first.

    Attributes
    ----------
    passed_over
        Why each other CO2 or temperature series is not used.
    notes
        What was taken for the outdoors, and doubts.
    """

    inside: dict[str, Sensors]
    outside: Sensors
    passed_over: dict[str, str]
    notes: list[str]


def find_rooms(log: Log, one_room: bool | None = None) -> RoomColumns:
    """Group the sensors into rooms: all into one, each apart, or as their readings suggest."""
    roles = find_roles(log)
    passed_over = dict(roles.passed_over)
    stations: list[_Station] = []
    for place, sensors in _by_place(log, roles).items():
        for quantity, names in sensors.items():
            passed_over |= _second_best(log, names, quantity, roles)
        kept = {key: [n for n in names if n not in passed_over] for key, names in sensors.items()}
        for rank in range(max(map(len, kept.values()))):
            own = {key: names[rank] for key, names in kept.items() if rank < len(names)}
            stations.append(_Station(place, own))
    groups: list[list[_Station]] = []
    for station in stations:
        fitting = (group for group in groups if _joins(station, group[0], one_room, roles))
        if (group := next(fitting, None)) is None:
            groups.append([station])
        else:
            group.append(station)
    inside: dict[str, Sensors] = {}
    for group in groups:
        inside[_free_name(_shared_name(group), inside)] = {
            quantity: [s.columns[quantity] for s in group if quantity in s.columns]
            for quantity in sorted({key for station in group for key in station.columns})
        }
    # One room's CO2 and one room's temperature belong together, whatever they are called.
    if sorted(map(list, inside.values())) == [["co2"], ["temperature"]]:
        with_co2, other = sorted(inside, key=lambda name: "co2" not in inside[name])
        inside = {with_co2: inside[with_co2] | inside[other]}
    outside: Sensors = defaultdict(list)
    for name in sorted(roles.outside, key=lambda name: _rank(log, name)):
        outside[roles.quantities[name]].append(name)
    notes = _notes(log, roles, inside, outside)
    return RoomColumns(inside, dict(outside), passed_over, notes)


@attrs.frozen
class _Station:
    """At most one sensor of each quantity, which are taken to hang together."""

    place: str
    columns: dict[str, str]


def _by_place(log: Log, roles: Roles) -> dict[str, Sensors]:
    """Sort the sensors by place, best first. With no place in its name, that is a sensor's file."""
    stems = file_stems([log.series[name].source for name in roles.inside])
    places: dict[str, Sensors] = defaultdict(lambda: defaultdict(list))
    spelling: dict[str, str] = {}
    for name, tokens in roles.inside.items():
        source = log.series[name].source
        if not tokens and len(stems) > 1 and ", " not in source:
            tokens = place_words(stems[source])
        place = "_".join(tokens)
        places[spelling.setdefault(place.casefold(), place)][roles.quantities[name]].append(name)
    for sensors in places.values():
        for names in sensors.values():
            names.sort(key=lambda name: _rank(log, name))
    return places


def _rank(log: Log, name: str) -> tuple[bool, int, bool, bool]:
    """Put real sensors before estimates, full before sparse, then averages and raw last."""
    fullness = int(log.table[name].count()).bit_length()
    return says(name, ESTIMATED), -fullness, says(name, AVERAGED), says(name, UNCORRECTED)


def _second_best(log: Log, names: list[str], quantity: str, roles: Roles) -> dict[str, str]:
    """Say why series of one place add nothing to the first."""
    best, *others = names
    kinds = {"an estimate": ESTIMATED, "uncorrected": UNCORRECTED, "an average": AVERAGED}
    reasons = {}
    for name in others:
        lesser = [why for why, marks in kinds.items() if says(name, marks) > says(best, marks)]
        if log.table[name].count() < _SPARSE * log.table[best].count():
            reasons[name] = f"has far fewer readings than {quoted(best)}"
        elif lesser:
            reasons[name] = f"{lesser[0]}, unlike {quoted(best)}"
        elif says(best, UNCORRECTED) > says(name, UNCORRECTED):
            reasons[name] = f"corrected, but has fewer readings than {quoted(best)}"
        elif roles.likeness.is_copy(name, best, quantity):
            reasons[name] = f"repeats {quoted(best)}"
    return reasons


def _joins(station: _Station, first: _Station, one_room: bool | None, roles: Roles) -> bool:
    if one_room is not None:
        return one_room
    same_place = station.place == first.place
    if "co2" not in station.columns or "co2" not in first.columns:
        return same_place
    if len(roles.inside) > MOST_COMPARED or _name_two_rooms(station.place, first.place):
        return False
    return roles.likeness.share_air(station.columns["co2"], first.columns["co2"])


def _name_two_rooms(place: str, other: str) -> bool:
    """Tell "kitchen" and "office", or 203 and 211, from "office desk" and "office wall"."""

    def room(name: str) -> list[str]:
        marks = "|".join(ROOMS)
        spaced = " ".join(words(name))
        return re.findall(rf"\b(?:(?:{marks})(?: \w\b| \d+)*|\d{{3}})\b", spaced)

    return bool(room(place) and room(other)) and room(place) != room(other)


def are_named_after_rooms(files: Sequence[str]) -> bool:
    """Say whether the names of some files are those of different rooms, and not of weeks."""
    return any(_name_two_rooms(*pair) for pair in pairwise(file_stems(files).values()))


def _shared_name(group: list[_Station]) -> str:
    first, *others = (station.place.split("_") for station in group)
    return "_".join(token for token in first if all(token in other for other in others))


def _free_name(name: str, taken: dict[str, Sensors]) -> str:
    name = name or _UNNAMED
    numbered = (f"{name}_{number}" for number in count(2))
    return name if name not in taken else next(each for each in numbered if each not in taken)


def _notes(log: Log, roles: Roles, inside: dict[str, Sensors], outside: Sensors) -> list[str]:
    notes = [
        f"Took {quoted(names[0])} for the air outside: it is {roles.outside[names[0]]}."
        for names in outside.values()
    ]
    used = [name for sensors in inside.values() for names in sensors.values() for name in names]
    if doubtful := [name for name in used if is_labelled_outdoor(log, name)]:
        notes.append(outdoor_doubt(doubtful))
    return notes


def outdoor_doubt(columns: list[str]) -> str:
    """Return the warning for a room's sensors that the log places outdoors."""
    return (
        f"The log labels {listed([quoted(name) for name in columns])} as outdoors. If that is "
        "right, it shows no room, and figures for one mean nothing."
    )
