"""What the command line calls a target: a scenario or a building file, with its readings."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from attrs import asdict, evolve, frozen

from seqcal.building.file import BuildingFile, Calibration, read_building_file
from seqcal.building.offsets import find_offsets
from seqcal.building.plan import Plan
from seqcal.building.plausibility import column_quantities, is_room_sized
from seqcal.building.run_settings import RunSettings
from seqcal.building.scenario import Scenario, get_scenario, is_scenario
from seqcal.building.spec import Building
from seqcal.core.window_policies import (
    DENSE_LOG,
    DENSE_SPANS,
    Expanding,
    Sliding,
    SuitedSliding,
    WindowPolicy,
)
from seqcal.estimator import Estimator
from seqcal.logs import Log, ReadOptions, read_log
from seqcal.tracking.adaptive.settings import Adaptive
from seqcal.util import plugins
from seqcal.util.clock import Clock
from seqcal.util.errors import InputError, unknown, unknown_name
from seqcal.util.times import MINUTE

_FIRST_READINGS = 40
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

    def estimator(self, **changes: Any) -> Estimator:
        """Build the estimator that the settings describe, with changes to its arguments."""
        settings = self.settings
        tracking: str | Adaptive = settings.tracking or "adaptive"
        if settings.forgetting is not None and tracking == "adaptive":
            tracking = Adaptive(forgetting=settings.forgetting)
        arguments: dict[str, Any] = {
            "sampler": settings.sampler or "nuts",
            "windows": self._windows(),
            "tracking": tracking,
            "likelihood": settings.likelihood,
            "horizon": self._horizon(),
            "seed": settings.seed or 0,
        }
        return Estimator(self.building, **{**arguments, **changes})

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
    plan = Plan(building)
    quantities = column_quantities(plan)
    users = dict.fromkeys(plan.inputs, "a measured quantity") | {
        output.column: f"the {output.quantity} sensor of {output.zone}"
        for output in plan.outputs
        if output.column
    }
    users |= {
        column: f"the {kind} signal of {name}"
        for name, zone in building.zones.items()
        for kind, column in zone.evidence.items()
    }
    evidence = [column for zone in building.zones.values() for column in zone.evidence.values()]
    columns = dict.fromkeys([*quantities, *plan.inputs, *evidence])
    try:
        return read_log(files, options, quantities=quantities, columns=columns)
    except InputError as error:
        if user := users.get(unknown_name(error, "column") or ""):
            raise InputError(f"{error} In {target}, it is {user}.") from None
        raise


def load_target(
    target: str,
    data: Sequence[str | Path] = (),
    settings: Mapping[str, Any] | None = None,
    reading: Callable[[ReadOptions], ReadOptions] = lambda options: options,
) -> Target:
    """Read a target.

    Parameters
    ----------
    target
        A scenario's name or a building file.
    data
        Logs to use instead of those that the file names or the scenario simulates.
    settings
        Fields of `RunSettings` that override the target's, where not None.
    reading
        Adjusts the target's options for reading logs.
    """
    file, scenario = _describe(target)
    given = {name: value for name, value in (settings or {}).items() if value is not None}
    run = evolve(file.run, **given)
    building = file.building
    log = None
    files = [Path(name) for name in data] or list(file.files)
    about: dict[str, Any] = {"target": target, "data": [str(name) for name in files]}
    if files:
        options = reading(file.reading)
        log = _read(target, building, files, options)
        readings = log.table
        scenario = None  # its truth is not that of these readings
        about |= {"reading": asdict(options), "notes": log.warnings}
    elif scenario is not None:
        if (run.seed or 0) < 0:
            raise InputError(f"the seed must be a whole number from 0 up, not {run.seed}")
        readings = scenario.simulate(run.seed or 0)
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
    return Target(building, readings, run, about, scenario, log)
