"""Write a first building file for a log."""

import json
import os
import re
from collections.abc import Sequence
from pathlib import Path

import attrs
import pandas as pd

from seqcal.logs.headers import vocabulary, words
from seqcal.logs.log import Log
from seqcal.logs.options import ReadOptions, unit_setting
from seqcal.logs.remarks import quoted
from seqcal.logs.rooms import RoomColumns, find_rooms
from seqcal.util.errors import InputError
from seqcal.util.text import listed

_DAMPER = vocabulary("damper dpos vav fan ventilation vent valve")
_HEATING = vocabulary("radiator heater heating heat hea vpos trv")
_SUN = vocabulary("sol solar solrad sun irradiance ghi")


def starter_file(log: Log, files: Sequence[str | os.PathLike[str]], options: ReadOptions) -> str:
    """Return a commented building file that runs once its volumes are filled in."""
    rooms = find_rooms(log)
    if not rooms.inside:
        first = next(iter(log.series))
        raise InputError(
            f"{listed([str(file) for file in files])}: none of "
            f"{listed([quoted(name) for name in log.series])} looks like a room's CO2 or "
            f"temperature. If one is, give its unit, ppm or C, as in {unit_setting(first, 'ppm')}."
        )
    lines = [
        "# Fill in each volume, check the sensors, then: seqcal run THIS_FILE",
        "# A quantity is a number (known), { mean, sd } (inferred) or { column } (measured).",
        "# Whatever is left out gets a default for ordinary rooms.",
        f"name = {_value(Path(files[0]).stem)}",
        *_data(files, options, _needs_grid(log, rooms)),
        *_ambient(rooms),
    ]
    for name in rooms.inside:
        lines += _zone(name, rooms, log)
    lines += _exchange(next(iter(rooms.inside)), log)
    candidates = [rooms.outside, *rooms.inside.values()]
    used = {name for sensors in candidates for names in sensors.values() for name in names}
    if others := [f"#   {_value(name)}" for name in log.series if name not in used]:
        lines += ["", "# Other columns in the log:", *others]
    return "\n".join(lines).encode(errors="replace").decode() + "\n"


def _value(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {_value(v)}" for k, v in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _needs_grid(log: Log, rooms: RoomColumns) -> bool:
    """Tell whether the sensors, over hours, log on change or mostly at different times."""
    sensors = [names[0] for room in rooms.inside.values() for names in room.values()]
    filled = log.table[sensors].notna()
    scattered = filled.sum().max() < 0.7 * filled.any(axis=1).sum()
    span = log.table.index[-1] - log.table.index[0]
    seconds = span.total_seconds() if isinstance(span, pd.Timedelta) else span
    return bool(seconds >= 3 * 3600 and (scattered or any(log.series[n].held for n in sensors)))


def _data(files: Sequence[str | os.PathLike[str]], options: ReadOptions, grid: bool) -> list[str]:
    settings = attrs.asdict(options) | {"units": dict(options.units) or None}
    lines = ["", "[data]", f"files = {_value([os.path.abspath(file) for file in files])}"]
    lines += [f"{key} = {_value(value)}" for key, value in settings.items() if value is not None]
    if options.interval is None:
        lines.append(f'{"" if grid else "# "}interval = "5min"  # average readings over this step')
    return lines


def _ambient(rooms: RoomColumns) -> list[str]:
    lines = [
        "",
        "[ambient]  # the air outside",
    ]
    for quantity, typical in (("co2", "420  # ppm"), ("temperature", "10  # °C")):
        if quantity in rooms.outside:
            lines.append(f"{quantity} = {_value({'column': rooms.outside[quantity][0]})}")
        else:
            lines.append(f"# {quantity} = {typical}, if you know it")
    return lines


def _column(log: Log, kinds: frozenset[str], room: str, unless: frozenset[str]) -> str | None:
    """Return an input column of one of these kinds, preferably one named after the room."""
    found = [
        name
        for name, series in log.series.items()
        if series.quantity is None and kinds & set(words(name)) and not unless & set(words(name))
    ]
    own = [name for name in found if set(words(room)) <= set(words(name))]
    return next(iter(own + found), None)


def _zone(name: str, rooms: RoomColumns, log: Log) -> list[str]:
    sensors = rooms.inside[name]
    lines = [
        "",
        f"[zones.{_key(name)}]",
        "volume = 0  # m³: fill in",
        f"sensors = {_value({quantity: names[0] for quantity, names in sensors.items()})}",
    ]
    for quantity, names in sensors.items():
        if names[1:]:
            lines.append(f"# Also logged for {quantity}: {', '.join(map(_value, names[1:]))}")
    lines.append("# seats = 20  # how many people the room is meant for")
    inputs = [_column(log, kinds, name, frozenset()) for kinds in (_HEATING, _SUN)]
    gains = [
        {"column": column, "gain": {"mean": 1, "sd": 10, "min": 0}}
        for column in [column for column in inputs if column] or ["radiator"]
    ]
    lines.append(f"# heat = [{', '.join(map(_value, gains))}]  # gain: W per unit of the column")
    return lines


def _exchange(room: str, log: Log) -> list[str]:
    damper = _column(log, _DAMPER, room, _HEATING)
    full = 1 if damper is not None and log.table[damper].max() <= 1 else 100
    gain = {"mean": 0.1 / full, "sd": 0.1 / full, "min": 0}
    return [
        "",
        "# Ventilation that follows a damper. The gain is in m³/s per unit of the column:",
        f"# the flow at full opening in m³/h, divided by 3600 and by {full}.",
        "# [[exchanges]]",
        f"# between = {_value(['Atm', room])}",
        f"# airflow = {_value({'column': damper or 'damper', 'gain': gain})}",
    ]
