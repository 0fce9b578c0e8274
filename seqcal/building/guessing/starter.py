"""Write a first building file for a log."""

import json
import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np

from seqcal.building.guessing.roles import ROOMS, could_be_co2, full_name, says
from seqcal.building.guessing.rooms import RoomColumns, Sensors, find_rooms
from seqcal.logs.headers import SET_POINT, vocabulary, words
from seqcal.logs.log import Log, quoted
from seqcal.logs.options import ReadOptions, unit_setting
from seqcal.logs.sheet import Values
from seqcal.util.errors import InputError
from seqcal.util.text import listed
from seqcal.util.times import HOUR, Clock, parse_duration
from seqcal.util.units import FLOW, POWER, RATES, rate_unit

_INTERVALS = ("5min", "10min", "15min", "20min", "30min", "1h", "2h", "3h", "6h", "12h", "1d")
_JITTER = 1.05
_SUSTAINED = 3  # steps in a row that make a pace, and not an outage
_MOST_THINNED = 3  # times the usual step
_SHORTEST_LOG = 3 * HOUR
_IN_STEP = 0.7  # share of the rows that the fullest sensor has, if all share a clock

# The first that a name has a word of decides: a "radiator valve" is a heater.
_KINDS = {
    "sun": vocabulary("sol solar solrad sun irradiance ghi shortwave"),
    "heater": vocabulary("radiator heater heating heat hea htg reheat vpos trv hvac heizung"),
    "damper": vocabulary("damper dpr dmp dpos vav fan ventilation vent airflow valve lüftung"),
    "window": vocabulary("window windows fenster"),
    "door": vocabulary("door tür"),
    "contact": vocabulary("contact magnet reed"),
    "motion": vocabulary("motion pir presence occupancy occupied movement bewegung"),
    "booking": vocabulary("booking booked reserved reservation"),
}
# What is named after such a thing without being its state.
_ASIDE = SET_POINT | vocabulary(
    "battery rssi lqi linkquality voltage signal energy kwh wh index tamper timeout duration "
    "humidity rh illuminance lux co2 temp temperature diffuse direct elevation azimuth"
)

_FULL_FLOW = 0.1  # m³/s through an open damper, as a first guess
_FULL_HEAT = 1000  # W from a heater that is fully on, likewise
_PER_CENT = 100
_APERTURE = {"mean": 1, "sd": 10, "min": 0}  # m²


def suggest_interval(log: Log, sensors: Sequence[str]) -> tuple[str | None, bool]:
    """Return the finest interval that all `sensors` fill throughout, and whether to set it.

    It is set if they log at different times, or often and on change, unless it would discard most
    of what a faster stretch or sensor holds.
    """
    seconds = Clock.of(log.table.index).seconds(log.table.index)
    steps = [own for name in sensors if len(own := _steps(log, name, seconds))]
    slowest = max(map(_slowest_pace, steps), default=0.0)
    interval = next((i for i in _INTERVALS if parse_duration(i) * _JITTER >= slowest), None)
    if interval is None or not steps or seconds[-1] - seconds[0] < _SHORTEST_LOG:
        return interval, False
    filled = log.table[list(sensors)].notna()
    scattered = bool(filled.sum().max() < _IN_STEP * filled.any(axis=1).sum())
    if interval == _INTERVALS[0]:
        return interval, scattered or any(log.series[name].held for name in sensors)
    usual = min(float(np.median(own)) for own in steps)
    return interval, scattered and parse_duration(interval) <= _MOST_THINNED * usual


def _steps(log: Log, name: str, seconds: Values) -> Values:
    """Return the seconds between a sensor's own readings."""
    values = log.table[name].to_numpy()
    own = ~np.isnan(values)
    if log.series[name].held:
        own &= np.diff(values, prepend=np.nan) != 0
    return np.diff(seconds[own])


def _slowest_pace(steps: Values) -> float:
    runs = np.lib.stride_tricks.sliding_window_view(steps, min(_SUSTAINED, len(steps)))
    return max(float(runs.min(axis=1).max()), float(np.median(steps)))


class Signal(NamedTuple):
    """A column, its kind, and the room that it tells of, if its name shows that."""

    column: str
    kind: str
    room: str | None


def find_signals(log: Log, rooms: Collection[str]) -> list[Signal]:
    """Return the signals, first those that are named after their room."""
    own_words = {room: set(words(room)) for room in rooms}
    signals = []
    for name, series in log.series.items():
        if series.quantity is not None or says(name, _ASIDE):
            continue
        label = full_name(log, name)
        found = set(words(label))
        matches = [room for room in rooms if own_words[room] <= found]
        room = max(matches, key=lambda room: len(own_words[room]), default=None)
        # In the room "front_door", that word does not make a contact of everything.
        found -= own_words[room] if room else set()
        kind = next((kind for kind, signs in _KINDS.items() if signs & found), None)
        if kind is None and room and _is_ecobee_motion(log, name, room):
            kind = "motion"
        elsewhere = room is None and found & ROOMS and list(rooms) != ["room"]
        if kind is not None and not elsewhere:
            signals.append(Signal(name, kind, room))
    return sorted(signals, key=lambda signal: signal.room is None)


def _is_ecobee_motion(log: Log, name: str, room: str) -> bool:
    """Beside the temperature "Bedroom", the motion is "Bedroom2"."""
    return words(name) == [*words(room), "2"] and bool(log.table[name].dropna().isin((0, 1)).all())


class Starter(NamedTuple):
    """A commented building file that runs once its volumes are filled in, and what it chose."""

    text: str
    choices: list[str]


def starter_file(
    log: Log,
    files: Sequence[str | os.PathLike[str]],
    options: ReadOptions,
    one_room: bool | None = None,
) -> Starter:
    """Describe the rooms of a log; see `find_rooms` for `one_room`."""
    rooms = find_rooms(log, one_room)
    if not rooms.inside:
        raise no_room(log, rooms, listed([str(file) for file in files]), "CO2 or temperature")
    signals = find_signals(log, rooms.inside)
    choices = [*_grouping(rooms, one_room), *rooms.notes]
    if one_room is None and any(", " in series.source for series in log.series.values()):
        choices.append(
            "Took the files for parts of one log. If the logger went from room to room, run init "
            "with --many-rooms."
        )
    lines = [
        "# Fill in each volume, check the sensors, then: seqcal run THIS_FILE",
        "# A quantity is a number (known), { mean, sd } (inferred) or { column } (measured).",
        "# Whatever is left out gets a default for ordinary rooms.",
        *(f"# {choice}" for choice in choices),
        f"name = {_value(Path(files[0]).stem)}",
        *_data(log, files, options, rooms),
    ]
    body = len(lines)
    first = next(iter(rooms.inside))
    lines += _ambient(rooms.outside)
    for name, sensors in rooms.inside.items():
        # A signal of no particular room is shown under the first, but the sun shines on all.
        anywhere = [s for s in signals if s.room is None and (s.kind == "sun" or name == first)]
        own = [s for s in signals if s.room == name] + anywhere
        lines += _zone(log, name, sensors, own)
        if len(rooms.inside) > 1 and (loose := [s.column for s in anywhere if s.kind != "sun"]):
            lines.append(f"# If {listed([_value(c) for c in loose])} is of another room, move it.")
        lines += [
            line for s in own if s.kind == "damper" for line in _exchange(log, name, s.column)
        ]
    lines += _unused(log, rooms, "\n".join(lines[body:]))
    if signals:
        names = listed([quoted(signal.column) for signal in signals])
        choices.append(f"Proposed {names} in comments. Remove the # from those that are right.")
    return Starter("\n".join(lines).encode(errors="replace").decode() + "\n", choices)


def no_room(log: Log, rooms: RoomColumns, source: str, wanted: str) -> InputError:
    """Build the question for a log in which no room's `wanted` quantity was found."""
    outdoor = [quoted(name) for names in rooms.outside.values() for name in names]
    if outdoor and not rooms.inside:
        return InputError(
            f"{source} holds only the air outside ({listed(outdoor)}). Which file has the room's "
            f"{wanted}? Give it too. If this is a room's, put 'indoor' in the column's header."
        )
    unknown = [n for n, s in log.series.items() if s.quantity is None and could_be_co2(log, n)]
    return InputError(
        f"{source}: none of {listed([quoted(name) for name in log.series])} looks like a room's "
        f"{wanted}. Which column or file has it? Give that file too, or the column's unit, as in "
        f"{unit_setting(unknown[0] if unknown else 'NAME', 'ppm')}."
    )


def _grouping(rooms: RoomColumns, one_room: bool | None) -> list[str]:
    """Say how several sensors were shared out among rooms, and how to get the other way."""
    sentences = []
    for name, sensors in rooms.inside.items():
        if len(several := max(sensors.values(), key=len)) > 1:
            evidence = "rise and fall together" if several is sensors.get("co2") else "share a name"
            why = "as asked" if one_room else f"as they {evidence}"
            sentences.append(
                f"Took {listed([quoted(column) for column in several])} for sensors in one room, "
                f"{quoted(name)}, {why}. For a room each, run init with --many-rooms."
            )
    if len(rooms.inside) > 1:
        sentences.append(
            f"Took the sensors for those of {len(rooms.inside):,} rooms: "
            f"{listed([quoted(name) for name in rooms.inside])}. If they are all in one, run init "
            "with --one-room."
        )
    return sentences


def _value(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {_value(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _data(
    log: Log, files: Sequence[str | os.PathLike[str]], options: ReadOptions, rooms: RoomColumns
) -> list[str]:
    settings = attrs.asdict(options) | {"units": dict(options.units) or None}
    lines = ["", "[data]", f"files = {_value([os.path.abspath(file) for file in files])}"]
    lines += [f"{key} = {_value(value)}" for key, value in settings.items() if value is not None]
    sensors = [name for room in rooms.inside.values() for names in room.values() for name in names]
    interval, needed = suggest_interval(log, sensors)
    if options.interval is None and interval is not None:
        mark = "" if needed else "# "
        lines.append(f"{mark}interval = {_value(interval)}  # average readings over this step")
    return lines


def _ambient(outside: Sensors) -> list[str]:
    lines = ["", "[ambient]  # the air outside"]
    for quantity, typical in (("co2", "420  # ppm"), ("temperature", "10  # °C")):
        if quantity in outside:
            lines.append(f"{quantity} = {_value({'column': outside[quantity][0]})}")
        else:
            lines.append(f"# {quantity} = {typical}, if you know it")
    return lines


def _zone(log: Log, name: str, sensors: Sensors, signals: list[Signal]) -> list[str]:
    columns = {quantity: names if names[1:] else names[0] for quantity, names in sensors.items()}
    lines = [
        "",
        f"[zones.{_key(name)}]",
        "volume = 0  # m³: fill in",
        f"sensors = {_value(columns)}",
        "# seats = 20  # how many people the room is meant for",
    ]

    def of_kind(*kinds: str) -> list[str]:
        return [signal.column for kind in kinds for signal in signals if signal.kind == kind]

    candidates = {
        "window": of_kind("window", "contact", "door"),
        "motion": of_kind("motion"),
        "booking": of_kind("booking"),
    }
    if evidence := {kind: names[0] for kind, names in candidates.items() if names}:
        lines.append(f"# evidence = {_value(evidence)}  # above zero must mean open, or in use")
    for kind, names in candidates.items():
        if names[1:]:
            lines.append(f"# For {kind} there is also {listed([_value(n) for n in names[1:]])}.")
    heat = [_input(log, column, POWER, _FULL_HEAT) for column in of_kind("heater")]
    heat += [{"column": column, "gain": _APERTURE} for column in of_kind("sun")]
    if heat:
        lines.append(f"# heat = {_value(heat)}  # W, or a gain in W per unit of the column")
    return lines


def _exchange(log: Log, room: str, damper: str) -> list[str]:
    return [
        "",
        "# Ventilation that follows a damper or fan. A gain is in m³/s per unit of the column.",
        "# [[exchanges]]",
        f"# between = {_value(['Atm', room])}",
        f"# airflow = {_value(_input(log, damper, FLOW, _FULL_FLOW))}",
    ]


def _input(log: Log, column: str, rate: str, at_full: float) -> dict[str, object]:
    """Describe a measured power or flow, or a signal whose gain is to be inferred."""
    if {log.series[column].unit, rate_unit(column)} & RATES[rate].keys():
        return {"column": column}
    highest = float(log.table[column].abs().max())
    if rate == POWER and highest > _PER_CENT and log.series[column].unit is None:
        at_full = highest  # most likely watts
    full = 1 if highest <= 1 else max(highest, _PER_CENT)
    gain = float(f"{at_full / full:.2g}")
    return {"column": column, "gain": {"mean": gain, "sd": gain, "min": 0}}


def _unused(log: Log, rooms: RoomColumns, written: str) -> list[str]:
    reasons = rooms.passed_over
    lines = [
        f"#   {_value(name)}{f': {reasons[name]}' if name in reasons else ''}"
        for name in log.series
        if _value(name) not in written
    ]
    return ["", "# Other columns in the log:", *lines] if lines else []
