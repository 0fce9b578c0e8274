"""A target that needs no building file: a logger's export, and a few facts about its room."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from attrs import asdict, evolve, frozen

from seqcal.building.run_settings import RunSettings
from seqcal.building.scenario import is_scenario
from seqcal.building.spec import Boundary, Building, Column, Zone
from seqcal.logs import Log, ReadOptions, read_log
from seqcal.logs.remarks import quoted
from seqcal.logs.roles import is_labelled_outdoor
from seqcal.logs.rooms import find_rooms, outdoor_doubt
from seqcal.logs.starter import no_room
from seqcal.util.errors import InputError
from seqcal.util.text import listed
from seqcal.workflows.target import Target, load_target


@frozen(kw_only=True)
class Room:
    """What the command line can say of a room. None leaves it as it is."""

    volume: float | None = None
    seats: float | None = None
    activity: str | None = None
    altitude: float | None = None

    def applied(self, building: Building) -> Building:
        """Lay these facts over a building."""
        sizes = {k: v for k in ("volume", "seats") if (v := getattr(self, k)) is not None}
        if sizes and len(building.zones) > 1:
            raise InputError(
                f"--{next(iter(sizes))} is for one room, and this building has several; "
                "give each its own in the building file"
            )
        own: dict[str, Any] = sizes | ({"activity": self.activity} if self.activity else {})
        zones = {name: evolve(zone, **own) for name, zone in building.zones.items()}
        altitude = building.altitude if self.altitude is None else self.altitude
        return evolve(building, zones=zones, altitude=altitude)


def _is_log(target: str) -> bool:
    path = Path(target)
    if path.suffix.lower() == ".toml" or (is_scenario(target) and not path.is_file()):
        return False
    if not path.is_file():
        return bool(path.suffix) or os.path.exists(path)
    try:
        with path.open("rb") as file:
            return b"[zones" not in file.read(1 << 16).replace(b"\0", b"")
    except OSError:
        return True  # the reader says why


def _building(log: Log, target: str, volume: float | None) -> tuple[Building, list[str]]:
    """Describe the log's one room, and say what was chosen."""
    found = find_rooms(log)
    rooms = {name: room["co2"] for name, room in found.inside.items() if "co2" in room}
    if not rooms and found.inside:
        thermometers = [name for room in found.inside.values() for name in room["temperature"]]
        raise InputError(
            f"{target} has temperatures ({listed([quoted(name) for name in thermometers])}) but "
            "no CO2, which tells of air and people. Which file has the room's CO2? Add it with "
            f"--data FILE. To fit heat alone, start a building file with `seqcal init {target}`."
        )
    if not rooms:
        raise no_room(log, found, target, "CO2")
    if len(rooms) > 1:
        raise InputError(
            f"{target} has CO2 for {listed([quoted(name) for name in rooms])}. Are they one room "
            f"or several? Start a building file with `seqcal init {target}` and --one-room or "
            "--many-rooms, and fit that."
        )
    if volume is None:
        raise InputError(f"{target} is a log, so add the room's volume in m³, as in --volume 120")
    ((name, columns),) = rooms.items()
    outdoor = found.outside.get("co2", [])[:1]
    building = Building(
        name=Path(target).stem,
        ambient=Boundary(co2=Column(outdoor[0])) if outdoor else Boundary(),
        zones={name: Zone(volume, sensors={"co2": columns if columns[1:] else columns[0]})},
    )
    notes = [f"Outdoor CO2 is from {quoted(column)}." for column in outdoor]
    used = listed([quoted(column) for column in columns])
    if columns[1:]:
        notes.append(
            f"{used} rise and fall together, so they are taken for sensors in one room. For a "
            f"room each, start a building file with `seqcal init {target} --many-rooms`."
        )
    if unused := [quoted(n) for n in found.passed_over if log.series[n].quantity == "co2"]:
        notes.append(f"The room's CO2 is from {used}, and not from {listed(unused)}.")
    if is_labelled_outdoor(log, columns[0]):
        notes.append(outdoor_doubt(columns))
    return building, notes


def load_room_or_target(
    target: str,
    data: Sequence[str],
    room: Room,
    settings: Mapping[str, Any],
    reading: Callable[[ReadOptions], ReadOptions],
) -> Target:
    """Read a log of one room, or else a target as `load_target` does."""
    if not _is_log(target):
        job = load_target(target, data, settings, reading)
        return evolve(job, building=room.applied(job.building))
    files = [target, *data]
    options = reading(ReadOptions())
    log = read_log(files, options)
    building, notes = _building(log, target, room.volume)
    about = {
        "target": target,
        "data": files,
        "reading": asdict(options),
        "notes": [*notes, *log.warnings],
    }
    return Target(room.applied(building), log.table, RunSettings(**settings), about, None, log)
