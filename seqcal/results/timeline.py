"""A run's windows in time, and its tables as arrays with a column for each window."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from attrs import frozen

from seqcal.results.result import Result
from seqcal.results.tables import COLUMNS
from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.errors import InputError
from seqcal.util.times import DAY, Clock

# The longest run, in seconds, that each unit of plain time is used for.
_UNITS = ((600, "s", 1), (6 * 3600, "min", 60), (10 * 86400, "h", 3600), (np.inf, "d", 86400))


@frozen(eq=False)
class Timeline:
    """The windows of a run, in seconds.

    Attributes
    ----------
    numbers, start, end : (windows,)
        As in the `windows` table.
    resumed : (windows,)
        Whether a gap in the log lies between this window and the one before.
    step
        The usual time between readings.
    unit, scale, origin
        Times that are not dates are shown as (seconds - origin) / scale.
    """

    clock: Clock
    numbers: Ints
    start: Floats
    end: Floats
    resumed: Bools
    step: float
    unit: str
    scale: float
    origin: float

    @classmethod
    def of(cls, run: Result) -> Self:
        if run.windows.empty:
            raise InputError("this run has no finished window, so there is nothing to show")
        clock = run.clock
        numbers = run.windows["window"].to_numpy()
        start, end = (clock.seconds(pd.Index(run.windows[c])) for c in ("start", "end"))
        inside = run.reconstructions["time"][run.reconstructions["window"] == numbers[-1]]
        steps = np.diff(np.unique(clock.seconds(pd.Index(inside))))
        step = float(np.median(steps)) if len(steps) else 0.0
        # Windows that are spaced out on purpose leave regular holes, which are no gaps.
        holes = start[1:] - end[:-1]
        regular = min(np.quantile(holes, 0.25), np.median(end - start)) if len(holes) > 3 else 0
        resumed = np.append(False, holes > max(5 * step, 2 * regular))
        return cls._with_units(clock, numbers, start, end, resumed, step)

    @classmethod
    def spanning(cls, clock: Clock, seconds: Floats) -> Self:
        """Take a whole log as one window."""
        one = np.zeros(1, np.int64)
        return cls._with_units(clock, one, seconds[:1], seconds[-1:], one > 0, 0.0)

    @classmethod
    def _with_units(
        cls, clock: Clock, numbers: Ints, start: Floats, end: Floats, resumed: Bools, step: float
    ) -> Self:
        length = end[-1] - start[0]
        unit, scale = next((name, size) for most, name, size in _UNITS if length <= most)
        origin = start[0] if abs(start[0]) > 100 * length else 0.0
        return cls(clock, numbers, start, end, resumed, step, unit, scale, float(origin))

    def seconds(self, times: Any) -> Floats:
        return self.clock.seconds(pd.Index(times))

    def position(self, window: int) -> int:
        """Find a window by its number, or counted from the end if that is negative."""
        if isinstance(window, Integral):
            if -len(self.numbers) <= window < 0:
                return len(self.numbers) + window
            if len(found := np.flatnonzero(self.numbers == window)):
                return int(found[0])
        raise InputError(
            f"this run has no window {window!r}; choose from {self.numbers[0]} to "
            f"{self.numbers[-1]}, or -1 for the last"
        )

    def broken(self, values: Any) -> Floats:
        """Put a NaN into each gap of a (windows,) array, so that no line is drawn across."""
        return np.insert(np.asarray(values, dtype=float), np.flatnonzero(self.resumed), np.nan)

    def grid(
        self, table: pd.DataFrame, key: str, columns: Iterable[str]
    ) -> tuple[list[str], dict[str, Floats]]:
        """Return the names under `key`, and each column as a (names, windows) array."""
        rows, names = pd.factorize(table[key])
        places = np.searchsorted(self.numbers, table["window"].to_numpy())
        grids = {}
        for column in columns:
            grids[column] = np.full((len(names), len(self.numbers)), np.nan)
            grids[column][rows, places] = table[column].to_numpy(float)
        return list(names), grids

    def text(self, seconds: float) -> str:
        """Write a time as a person would."""
        if not self.clock.dated:
            return f"{round((seconds - self.origin) / self.scale, 2):g} {self.unit}"
        form = "%Y-%m-%d %H:%M:%S" if self.unit == "s" else "%Y-%m-%d %H:%M"
        return str(self.clock.times([seconds])[0].strftime(form))

    def day(self, seconds: float) -> str:
        """Name the day of a time."""
        moment = self.clock.moment(seconds)
        if isinstance(moment, datetime):
            return moment.date().isoformat()
        return f"day {seconds // DAY - self.start[0] // DAY + 1:.0f}"

    def period(self, first: float, last: float) -> str:
        """Write a stretch of time, without repeating its day or unit."""
        one = self.text(first)
        other = self.text(last)
        if one == other:
            return f"at {one}"
        if not self.clock.dated:
            return f"{one.split()[0]} to {other}"
        return f"{one} to {other.removeprefix(one[:11])}"

    def label(self) -> str:
        """Name the time axis."""
        if self.clock.dated:
            return f"Time ({self.clock.zone or 'as logged'})"
        return f"Time ({self.unit}{f' after {self.origin:.15g} s' if self.origin else ''})"


@frozen(eq=False)
class RoomGrid:
    """Each room in each window.

    Attributes
    ----------
    columns
        The columns of the `rooms` table, each (zones, windows).
    modelled : (zones,)
        Whether the room has an occupancy at all.
    people, occupied : (zones, windows)
        The mean occupancy, and the probability of anyone; NaN where the data did not tell.
    aired : (zones, windows)
        Whether the data informed the room's air from outside, or that was given.
    """

    zones: list[str]
    columns: Mapping[str, Floats]
    modelled: Bools
    people: Floats
    occupied: Floats
    aired: Bools

    @classmethod
    def of(cls, run: Result, timeline: Timeline) -> Self:
        zones, columns = timeline.grid(run.rooms, "zone", COLUMNS["rooms"][3:])
        names, grids = timeline.grid(run.estimates, "parameter", ["informed", "prior_lower"])
        # Only a parameter with a prior has a verdict; what follows from others always passes.
        judged = {
            name: informed == 1
            for name, informed, prior in zip(names, *grids.values(), strict=True)
            if not np.isnan(prior).all()
        }
        described = run.about.get("settings", {}).get("model", {}).get("building", {})
        told, aired = np.ones((2, len(zones), len(timeline.end)), dtype=bool)
        inlets = _inlets(run.about.get("network"))
        free = [verdicts for name, verdicts in judged.items() if name.startswith("airflow")]
        balanced = [np.any(free, axis=0)] if free else []
        for z, zone in enumerate(zones):
            given = described.get("zones", {}).get(zone, {}).get("occupancy")
            shared = given.get("shared") if isinstance(given, dict) else None
            for name in (f"occupancy[{zone}]", f"occupancy_gain[{zone}]", f"shared[{shared}]"):
                if name in judged:
                    told[z] = judged[name]
            verdicts = []
            for link in inlets.get(zone, ()):
                own = [judged[n] for n in (link, link.replace("[", "_gain[", 1)) if n in judged]
                verdicts += own or (balanced if link.startswith("airflow") else [])
            if verdicts:
                aired[z] = np.any(verdicts, axis=0)
        modelled = np.isfinite(columns["occupied"]).sum(axis=1) > 0
        told &= modelled[:, None]
        people, occupied = (np.where(told, columns[c], np.nan) for c in ("occupancy", "occupied"))
        return cls(zones, columns, modelled, people, occupied, aired)


def _inlets(network: Mapping[str, Any] | None) -> dict[str, list[str]]:
    """List each zone's air links to a boundary."""
    inlets: dict[str, list[str]] = {}
    for link in [*network["openings"], *network["exchanges"]] if network else ():
        inside = [end for end in link["between"] if network and end in network["volumes"]]
        if len(inside) == 1:
            inlets.setdefault(inside[0], []).append(link["parameter"])
    return inlets
