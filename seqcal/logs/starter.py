"""Write a first building file for a log."""

import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import attrs

from seqcal.logs.log import Log
from seqcal.logs.options import ReadOptions, unit_setting
from seqcal.logs.pace import suggest_interval
from seqcal.logs.rates import FLOW, POWER, RATES, rate_unit
from seqcal.logs.remarks import quoted
from seqcal.logs.roles import could_be_co2
from seqcal.logs.rooms import RoomColumns, Sensors, find_rooms
from seqcal.logs.signals import Signal, find_signals
from seqcal.util.errors import InputError
from seqcal.util.text import listed

_FULL_FLOW = 0.1  # m³/s through an open damper, as a first guess
_FULL_HEAT = 1000  # W from a heater that is fully on, likewise
_PER_CENT = 100
_APERTURE = {"mean": 1, "sd": 10, "min": 0}  # m²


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
