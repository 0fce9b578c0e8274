"""The statistician's account of a run: its windows, parameters, changes and forecast."""

from typing import Self

import numpy as np
import pandas as pd
from attrs import frozen

from seqcal.core.diagnostic import Diagnostic
from seqcal.report.co2_forecast import Co2Forecast, assumptions
from seqcal.report.names import kind_of, place_of, rank
from seqcal.report.phrases import figure, interval, percent, scope
from seqcal.report.run_diagnostics import run_diagnostics
from seqcal.results.result import Result
from seqcal.results.timeline import RoomGrid, Timeline

SIMULATED = "The readings are simulated, not measured."
UNFINISHED = "No window is finished, so there are no results yet."
TRUSTED = "Nothing stands out: every window converged, and the model explains its readings."
_JUMPS = {
    "occupancy": "Occupancy of {}",
    "airflow": "Airflow {}",
    "exchange": "Air exchange {}",
    "leakage": "Leakage of {}",
    "unlogged_heat": "Heat that no one logged in {}",
    "offset_co2": "The CO2 sensor in {} recalibrated: its offset",
}


@frozen
class Value:
    """A parameter's estimate in one window, as text."""

    parameter: str
    mean: str
    interval: str
    unit: str
    informed: bool


def values(estimates: pd.DataFrame) -> list[Value]:
    """Write a table of parameters, the main kinds first, without extras that are exactly zero."""
    columns = ["parameter", "mean", "lower", "upper", "unit", "informed"]
    found = [
        Value(name, *interval(mean, lower, upper), unit, informed)
        for name, mean, lower, upper, unit, informed in estimates[columns].to_numpy()
        if lower or upper or not name.startswith(("unlogged_heat[", "offset_"))
    ]
    return sorted(found, key=lambda value: rank(kind_of(value.parameter)))


@frozen(eq=False)
class RunDetails:
    """What is said of a run that has at least one window."""

    run: Result
    timeline: Timeline
    rooms: RoomGrid
    co2_forecast: Co2Forecast | None
    diagnostics: list[Diagnostic]

    @classmethod
    def of(cls, run: Result) -> Self:
        timeline = Timeline.of(run)
        rooms = RoomGrid.of(run, timeline)
        return cls(
            run,
            timeline,
            rooms,
            Co2Forecast.of(run, timeline),
            run_diagnostics(run, timeline, rooms),
        )

    def scope(self) -> str:
        return scope(self.run, self.timeline)

    def alarm(self) -> str:
        """Warn ahead of the answers, if they may be wrong."""
        windows = self.run.windows
        failed = int((~windows["converged"]).sum())
        misfit = int(windows["misfit"].sum())
        troubles = [f"{failed} did NOT CONVERGE"] if failed else []
        if misfit:
            troubles.append(f"the model misfits {misfit}")
        if not troubles:
            return ""
        total = f"{len(windows)} windows" if len(windows) > 1 else "1 window"
        return f"Of {total}, {' and '.join(troubles)}: see what to distrust."

    def co2(self) -> list[str]:
        return self.co2_forecast.lines(self.timeline) if self.co2_forecast else []

    def assumptions(self) -> str:
        return assumptions(self.run, self.timeline)

    def latest(self) -> list[Value]:
        table = self.run.estimates
        return values(table[table["window"] == self.timeline.numbers[-1]])

    def changes(self, most: int) -> list[str]:
        """Describe the last jumps that were found."""
        table = self.run.changes.tail(most)
        lines = []
        last = self.run.estimates[self.run.estimates["window"] == self.timeline.numbers[-1]]
        units = dict(zip(last["parameter"], last["unit"], strict=True))
        times = (self.timeline.seconds(table[c]) for c in ("time", "earliest", "latest"))
        sizes = (table[c] for c in ("parameter", "before", "after", "probability"))
        for time, early, late, name, *levels, probability in zip(*times, *sizes, strict=True):
            kind = kind_of(name)
            unit = units.get(name, "")
            what = _JUMPS[kind].format(place_of(name)) if kind in _JUMPS else name
            if unit == "m³/s":
                levels = [1e3 * level for level in levels]
                unit = "L/s"
            before, after = (figure(round(x, 1) if unit == "people" else x) for x in levels)
            size = f"went from {before} to {after} {unit}".strip()
            if kind == "occupancy" and self._untold(place_of(name), time):
                size = f"{'rose' if levels[1] > levels[0] else 'fell'}, by how much is not known"
            vague = f"; between {self.timeline.period(early, late).replace(' to ', ' and ')}"
            vague *= self.timeline.text(early) != self.timeline.text(late)
            lines.append(
                f"{self.timeline.text(time)}: {what} {size} "
                f"(probability {percent(probability)}{vague})."
            )
        return lines

    def _untold(self, zone: str, time: float) -> bool:
        """Tell whether the first window to end after `time` hardly informed a room's occupancy."""
        if zone not in self.rooms.zones:
            return False
        position = min(int(np.searchsorted(self.timeline.end, time)), len(self.timeline.end) - 1)
        return bool(np.isnan(self.rooms.people[self.rooms.zones.index(zone), position]))
