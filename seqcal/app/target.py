"""What a command is pointed at: a scenario, a building file or a log, and its readings."""

import os
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from attrs import asdict, evolve, frozen

from seqcal.app.estimator import Estimator
from seqcal.app.fitting import choose_for_fit
from seqcal.app.settings import AUTO, Settings
from seqcal.building.columns import column_quantities, is_room_sized
from seqcal.building.file import BuildingFile, Calibration, RunSettings, read_building_file
from seqcal.building.guessing.roles import is_labelled_outdoor
from seqcal.building.guessing.rooms import (
    RoomColumns,
    are_named_after_rooms,
    find_rooms,
    outdoor_doubt,
)
from seqcal.building.guessing.starter import no_room
from seqcal.building.judging import OVERRIDES
from seqcal.building.offsets import find_offsets
from seqcal.building.resolved import ResolvedBuilding
from seqcal.building.scenario import Scenario, get_scenario, is_scenario
from seqcal.building.spec import Boundary, Building, Column, Zone
from seqcal.core.windows import (
    DENSE_LOG,
    DENSE_SPANS,
    Expanding,
    Sliding,
    SuitedSliding,
    WindowPolicy,
)
from seqcal.engines.base import has_hindsight
from seqcal.engines.window.tracking import Adaptive
from seqcal.logs import Log, ReadOptions, read_log
from seqcal.logs.files import logs_in
from seqcal.logs.log import quoted
from seqcal.util import plugins
from seqcal.util.errors import InputError, unknown, unknown_name
from seqcal.util.text import listed
from seqcal.util.times import MINUTE, Clock
from seqcal.util.units import AS_LOGGED

_FIRST_READINGS = 40
_SAME_SIZE = 0.15  # by which a volume may differ from the area times the height
_OF_WINDOWS = ("window", "step", "expanding", "tracking", "forgetting")
_SPELLED = {"co2": "CO2", "temperature": "temperature"}
_LOG_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".json", ".jsonl", ".epw", ".gz")


@frozen(eq=False)
class Target:
    """A building, its readings and its settings. `scenario` is set if the truth is known."""

    building: Building
    readings: pd.DataFrame
    settings: RunSettings
    about: Mapping[str, Any]
    scenario: Scenario | None = None
    log: Log | None = None
    flags: Collection[str] = ()  # the settings that come from flags, and not from the target
    change: str | None = None  # as for `fit`

    def during(self, first: str | None, until: str | None) -> Self:
        """Keep the readings from one time on, and before another."""
        if first is None and until is None:
            return self
        clock = Clock.of(self.readings.index)
        times = clock.seconds(self.readings.index)
        start = -np.inf if first is None else clock.seconds_of(first, "`from`")
        end = np.inf if until is None else clock.seconds_of(until, "`until`")
        if not (kept := (times >= start) & (times < end)).any():
            named = [f"{word} {time}" for word, time in (("from", first), ("until", until)) if time]
            period = clock.period(times[0], times[-1])
            raise InputError(f"there are no readings {' '.join(named)}: the log runs from {period}")
        return evolve(self, readings=self.readings[kept])

    def _arguments(self) -> dict[str, Any]:
        """Return the arguments that `Estimator` and `fit` take alike."""
        settings = self.settings
        tracking: str | Adaptive = settings.tracking or "adaptive"
        if settings.forgetting is not None:
            adaptive = Adaptive(forgetting=settings.forgetting)
            if tracking == "adaptive":
                tracking = adaptive
            elif adaptive != Adaptive():
                raise InputError("`forgetting` has no effect under paper tracking; remove one")
        return {
            "engine": settings.engine or AUTO,
            "sampler": settings.sampler,
            "tracking": tracking,
            "likelihood": settings.likelihood,
            "seed": settings.seed or 0,
        }

    def estimator(self, **changes: Any) -> Estimator:
        """Build the estimator that the settings describe, with changes to its arguments."""
        arguments = self._arguments()
        arguments.update(windows=self._windows(), horizon=self._horizon())
        return Estimator(self.building, **arguments | changes)

    def fit_arguments(self) -> dict[str, Any]:
        """Return the arguments of `fit` that the settings describe, with `about`.

        A file's settings of windows are meant for `run`. They do not cost a fit its hindsight.
        """
        own = [n for n in _OF_WINDOWS if getattr(self.settings, n) and n not in self.flags]
        for_run = [
            *own,
            *["horizon"] * ("horizon" not in self.flags and bool(self.settings.horizon)),
        ]
        arguments = self._fit_arguments(without=for_run)
        _, choice = choose_for_fit(Settings(self.building, **arguments))
        if not has_hindsight(choice.parts[0].engine):
            for_run = for_run[len(own) :]
            arguments = self._fit_arguments(without=for_run)
        notes = list(self.about.get("notes", ()))
        if for_run:
            notes.append(
                f"This fit has no use for {listed(for_run)} under [run], which `run` takes."
            )
        return arguments | {
            "about": {**self.about, "notes": notes},
            "standard": self.settings.standard,
            "change": self.change,
        }

    def _fit_arguments(self, without: Sequence[str]) -> dict[str, Any]:
        unset: dict[str, Any] = dict.fromkeys(without)
        job = evolve(self, settings=evolve(self.settings, **unset))
        run = job.settings
        windows = job._windows() if run.window or run.step or run.expanding else None
        return job._arguments() | {"windows": windows, "horizon": run.horizon}

    def _interval(self) -> float:
        """Return the seconds between the first readings; a minute for a scale model."""
        zones = self.building.zones.values()
        columns = [zone.columns(quantity)[0] for zone in zones for quantity in zone.sensors]
        index = self.readings[columns].dropna(how="all").index[:_FIRST_READINGS]
        if len(index) < 2 or not is_room_sized(self.building):
            return MINUTE
        return float(np.diff(Clock.of(index).seconds(index)).mean())

    def _windows(self) -> WindowPolicy:
        given = {"size": self.settings.window, "step": self.settings.step}
        stated: dict[str, Any] = {name: span for name, span in given.items() if span is not None}
        if self.settings.expanding:
            dense = "size" not in stated and self._interval() < DENSE_LOG
            return evolve(Expanding(*DENSE_SPANS) if dense else Expanding(), **stated)
        if len(stated) == len(given) or not is_room_sized(self.building):
            return Sliding(**stated)
        return SuitedSliding(**stated, stated=tuple(stated))

    def _horizon(self) -> int | str:
        if self.settings.horizon is not None:
            return self.settings.horizon
        return "40min" if self.settings.window is None and self._interval() < DENSE_LOG else 40


def _describe(target: str) -> tuple[BuildingFile, Scenario | None]:
    path = Path(target)
    if is_scenario(target) and not path.is_file():
        scenario = get_scenario(target)
        baseline = scenario.baseline
        ambient = scenario.baseline_ambient
        calibration = Calibration(baseline, ambient) if baseline else None
        settings = RunSettings(**scenario.settings)
        return BuildingFile(scenario.building, run=settings, calibration=calibration), scenario
    if not os.path.exists(path):
        nearby = [str(other) for other in path.parent.glob("*.toml")]
        raise unknown("scenario or building file", target, [*plugins.names("scenario"), *nearby])
    if path.suffix.lower() in _LOG_SUFFIXES:
        raise InputError(
            f"{target} is a log, not a building file; write one with `seqcal init {target}`"
        )
    return read_building_file(path), None


def _read(target: str, building: Building, files: list[Path], options: ReadOptions) -> Log:
    resolved = ResolvedBuilding(building)
    quantities = column_quantities(resolved)
    users = dict.fromkeys(resolved.inputs, "a measured quantity") | {
        output.column: f"the {output.quantity} sensor of {output.zone}"
        for output in resolved.outputs
        if output.column
    }
    users |= {
        column: f"the {kind} signal of {name}"
        for name, zone in building.zones.items()
        for kind, column in zone.evidence.items()
    }
    evidence = [column for zone in building.zones.values() for column in zone.evidence.values()]
    if isinstance(outdoor := building.ambient.temperature, Column):
        quantities = {outdoor.column: "temperature", **quantities}
    columns = dict.fromkeys([*quantities, *resolved.inputs, *evidence])
    try:
        return read_log(files, options, quantities=quantities, columns=columns)
    except InputError as error:
        if user := users.get(unknown_name(error, "column") or ""):
            raise InputError(f"{error} In {target}, it is {user}.") from None
        raise


def overridden(run: RunSettings, flags: Mapping[str, Any]) -> tuple[RunSettings, list[str]]:
    """Lay the flags that were given over a target's settings. Also return their names."""
    given = {name: value for name, value in flags.items() if value is not None}
    if given.get("tracking") == "paper":  # which replaces the target's tracking, and its memory
        run = evolve(run, forgetting=None)
    return evolve(run, **given), list(given)


def _as_read(simulated: pd.DataFrame, options: ReadOptions, target: str) -> pd.DataFrame:
    """Average a scenario's readings if asked to. The other options are for files."""
    usual = asdict(ReadOptions(interval=options.interval))
    if others := [name for name, value in asdict(options).items() if value != usual[name]]:
        raise InputError(
            f"{target} simulates its own readings, so there is no file to read with "
            f"{listed(others)}; remove that, or give a log with --data"
        )
    if options.interval is None:
        return simulated
    as_simulated = dict.fromkeys(simulated.columns, AS_LOGGED)
    table = read_log(
        simulated, evolve(options, units=as_simulated, time_unit="s", on_change=False)
    ).table
    table.attrs.clear()
    return table


def load_target(
    target: str,
    data: Sequence[str | Path] = (),
    settings: Mapping[str, Any] | None = None,
    reading: Mapping[str, Any] | None = None,
) -> Target:
    """Read a target.

    Parameters
    ----------
    target
        A scenario's name or a building file.
    data
        Logs to use instead of those that the file names or the scenario simulates.
    settings, reading
        Fields of `RunSettings` and of `ReadOptions` that override the target's.
    """
    file, scenario = _describe(target)
    run, flags = overridden(file.run, settings or {})
    options = file.reading.overridden(reading or {})
    building = file.building
    log = None
    files = [Path(name) for name in data] or list(file.files)
    about: dict[str, Any] = {"target": target, "data": [str(name) for name in files]}
    if "standard" in flags:
        about[OVERRIDES] = True
    if files:
        log = _read(target, building, files, options)
        readings = log.table
        scenario = None  # its truth is not that of these readings
        about |= {"reading": asdict(options), "notes": log.warnings}
    elif scenario is not None:
        if (run.seed or 0) < 0:
            raise InputError(f"the seed must be a whole number from 0 up, not {run.seed}")
        readings = _as_read(scenario.simulate(run.seed or 0), options, target)
        about |= {"simulated": True, "notes": [scenario.note] if scenario.note else []}
    else:
        raise InputError(
            f'{target} names no log; pass --data FILE, or add files = ["log.csv"] under [data]'
        )
    if file.calibration is not None:
        try:
            found = find_offsets(
                building, readings, file.calibration.baseline, file.calibration.ambient
            )
        except InputError as error:
            raise InputError(f"{target}: [calibration] {error}") from None
        building = found.building
        about["notes"] = [*about["notes"], found.note, *found.doubts]
    return Target(building, readings, run, about, scenario, log, flags)


@frozen(kw_only=True)
class Room:
    """What the command line can say of a room. None leaves it as it is."""

    volume: float | None = None
    area: float | None = None
    height: float | None = None
    air_cleaner: float | None = None
    seats: float | None = None
    activity: str | None = None
    use: str | None = None
    hours: str | None = None
    altitude: float | None = None
    compensated: bool | None = None

    def applied(self, building: Building) -> Building:
        """Lay these facts over a building."""
        sizes = self._given("area", "seats", "air_cleaner") | self._size()
        if sizes and len(building.zones) > 1:
            raise InputError(
                f"--{next(iter(sizes)).replace('_', '-')} is for one room, and this building has "
                "several; give each its own in the building file"
            )
        own = sizes | self._given("activity", "use", "hours")
        zones = {name: evolve(zone, **own) for name, zone in building.zones.items()}
        return evolve(building, zones=zones, **self._given("altitude", "compensated"))

    def _size(self) -> dict[str, Any]:
        """Work out the volume or the area from the other and the height."""
        if self.height is None:
            return self._given("volume")
        if self.volume is None and self.area is not None:
            return {"volume": self.area * self.height}
        if self.volume is None or self.height <= 0:
            raise InputError("a height must be positive, and needs an area or a volume")
        if self.area is not None and abs(self.area * self.height / self.volume - 1) > _SAME_SIZE:
            raise InputError(
                f"{self.area:g} m² at a height of {self.height:g} m is not {self.volume:g} m³; "
                "leave out the one that is wrong"
            )
        return {"volume": self.volume, "area": self.area or self.volume / self.height}

    @property
    def has_volume(self) -> bool:
        return "volume" in self._size()

    def _given(self, *names: str) -> dict[str, Any]:
        return {name: value for name in names if (value := getattr(self, name)) is not None}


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


@frozen(eq=False, slots=False)
class RoomLogs:
    """Logs that come with no building file, and the rooms that their columns show."""

    files: Sequence[str]
    options: ReadOptions
    log: Log

    @classmethod
    def read(cls, files: Sequence[str], options: ReadOptions, *, apart: bool = False) -> Self:
        return cls(files, options, read_log(files, options, apart=apart, lenient=True))

    @cached_property
    def _found(self) -> RoomColumns:
        return find_rooms(self.log)

    def co2_columns(self) -> dict[str, list[str]]:
        """Return the CO2 sensors of each room. It is an error if there is none."""
        found, file = self._found, self.files[0]
        rooms = {name: room["co2"] for name, room in found.inside.items() if "co2" in room}
        if not rooms and found.inside:
            thermometers = [name for room in found.inside.values() for name in room["temperature"]]
            raise InputError(
                f"{file} has temperatures ({listed([quoted(name) for name in thermometers])}) but "
                "no CO2, which tells of air and people. Which file has the room's CO2? Add it with "
                f"--data FILE. To fit heat alone, start a building file with `seqcal init {file}`."
            )
        if not rooms:
            raise no_room(self.log, found, file, "CO2")
        return rooms

    def _only_room(self) -> tuple[str, list[str], list[str]]:
        """Return the name and the CO2 sensors of the one room, and notes on that choice."""
        log, file, rooms = self.log, self.files[0], self.co2_columns()
        if len(rooms) > 1:
            raise InputError(
                f"{listed(self.files, 3)} {'have' if self.files[1:] else 'has'} CO2 for "
                f"{listed([quoted(name) for name in rooms])}. Are they one room or several? Start "
                f"a building file with `seqcal init {file}` and --one-room or --many-rooms, and "
                "fit that. Or give each room a row and a `column` in a survey, which "
                "`seqcal init FOLDER` drafts."
            )
        ((name, columns),) = rooms.items()
        notes = []
        used = listed([quoted(column) for column in columns])
        if columns[1:]:
            notes.append(
                f"{used} rise and fall together, so they are taken for sensors in one room. For a "
                f"room each, start a building file with `seqcal init {file} --many-rooms`."
            )
        passed_over = [n for n in self._found.passed_over if log.series[n].quantity == "co2"]
        if passed_over:
            unused = listed([quoted(column) for column in passed_over])
            notes.append(f"The room's CO2 is from {used}, and not from {unused}.")
        if is_labelled_outdoor(log, columns[0]):
            notes.append(outdoor_doubt(columns))
        return name, columns, notes

    def target(self, room: Room, name: str | None = None, column: str | None = None) -> Target:
        """Describe the room whose CO2 is in a `column`, or else the only one."""
        log = self.log
        if column is None:
            guessed, columns, notes = self._only_room()
        else:
            guessed, columns, notes = column, [column], []
            if column not in log.series or log.series[column].quantity != "co2":
                log = read_log(self.files, self.options, quantities={column: "co2"}, lenient=True)
        if not room.has_volume:
            raise InputError(
                f"{self.files[0]} is a log, so add the room's volume in m³, as in --volume 120"
            )
        outside = {
            quantity: found[0]
            for quantity, found in self._found.outside.items()
            if found[0] in log.series and found[0] not in columns
        }
        notes += [f"Outdoor {_SPELLED[q]} is from {quoted(c)}." for q, c in outside.items()]
        zone = Zone(1.0, sensors={"co2": columns if columns[1:] else columns[0]})
        building = Building(
            name=name or Path(self.files[0]).stem,
            ambient=Boundary(**{quantity: Column(each) for quantity, each in outside.items()}),
            zones={name or guessed: zone},
        )
        about = {
            "target": self.files[0],
            "data": list(self.files),
            "reading": asdict(self.options),
            "notes": [*notes, *log.warnings],
        }
        readings = log.table[[*columns, *outside.values()]].dropna(how="all")
        return Target(room.applied(building), readings, RunSettings(), about, log=log)


def load_room_or_target(
    targets: Sequence[str],
    data: Sequence[str],
    room: Room,
    settings: Mapping[str, Any],
    reading: Mapping[str, Any],
) -> Target:
    """Read the logs of one room, which may be in a folder; or else a target and its logs."""
    names = [
        n for each in targets for n in (logs_in(Path(each)) if os.path.isdir(each) else [each])
    ]
    if described := [name for name in names if not _is_log(name)]:
        if described[1:]:
            raise InputError(
                f"{listed(described, 3)} are several buildings; fit one at a time, or a folder of "
                "them with `seqcal batch --fit`"
            )
        logs = [name for name in names if name not in described]
        job = load_target(described[0], [*logs, *data], settings, reading)
        return evolve(job, building=room.applied(job.building))
    apart = are_named_after_rooms(names)
    job = RoomLogs.read([*names, *data], ReadOptions(**reading), apart=apart).target(room)
    run, flags = overridden(RunSettings(), settings)
    return evolve(job, settings=run, flags=flags)
