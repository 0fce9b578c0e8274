"""The statistician's account of a run: its windows, parameters, changes and forecast."""

from collections import Counter
from collections.abc import Iterator
from typing import Self

import numpy as np
import pandas as pd
from attrs import evolve, frozen

from seqcal.core.diagnostic import MISFIT, NOT_CONVERGED, ROUGH_PARETO_K, Diagnostic, Effect
from seqcal.report.phrases import (
    figure,
    interval,
    kind_of,
    method_name,
    percent,
    place_of,
    rank,
    scope,
)
from seqcal.results.result import Result
from seqcal.results.timeline import RoomGrid, Timeline
from seqcal.util.arrays import Bools, Floats
from seqcal.util.text import counted, listed

THRESHOLD = 1000.0  # ppm

# Nobody asks for these, and a wide posterior of theirs spoils no answer.
_NUISANCES = ("initial_", "process_noise_", "airing[", "sensor_lag[", "roughness[", "outdoor_")
_MOST_WARNINGS = 6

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


@frozen(eq=False)
class Co2Forecast:
    """The last window's CO2: its final state, then its forecast.

    Attributes
    ----------
    times : (steps,)
        Seconds.
    mean, lower, upper : (zones, steps)
        In ppm.
    """

    zones: list[str]
    times: Floats
    mean: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, run: Result, timeline: Timeline) -> Self | None:
        """Return None unless the model has CO2 in ppm."""
        if run.about["units"].get("co2") != "ppm":
            return None
        inside, ahead = (
            t[t["window"] == timeline.numbers[-1]] for t in (run.reconstructions, run.forecasts)
        )
        rows = pd.concat([inside[inside["time"] == inside["time"].max()], ahead])
        rows = rows[rows["quantity"] == "co2"]
        zone, zones = pd.factorize(rows["zone"])
        times, step = np.unique(timeline.seconds(rows["time"]), return_inverse=True)
        bands = np.full((3, len(zones), len(times)), np.nan)
        bands[:, zone, step] = rows[["mean", "lower", "upper"]].to_numpy().T
        return cls(list(zones), times, *bands)

    def lines(self, timeline: Timeline, threshold: float = THRESHOLD) -> list[str]:
        """Say when each room passes the threshold, most urgent first. windows.js does the same."""

        def when(marked: Bools) -> str:
            return timeline.text(self.times[marked.argmax()]) if marked.any() else ""

        level = f"{threshold:g} ppm"
        end = timeline.text(self.times[-1])
        found = []
        for zone, mean, upper in zip(self.zones, self.mean, self.upper, strict=True):
            expected = when(mean > threshold)
            possible = when(upper > threshold)
            if not np.isfinite(mean).all():
                found.append((0, f"{zone} has no usable forecast."))
            elif mean[0] > threshold:
                back = when(mean <= threshold)
                then = f"to fall below it at {back}" if back else f"to stay above it until {end}"
                now = f"{zone} is above {level} ({mean[0]:.0f} ppm)"
                found.append((0, f"{now}, and is forecast {then}."))
            elif expected:
                early = f", possibly from {possible}" if possible != expected else ""
                found.append((1, f"{zone} is forecast to pass {level} at {expected}{early}."))
            elif possible:
                below = f"Until {end}, {zone} is forecast below {level}"
                found.append((2, f"{below}, but could pass it from {possible}."))
        lines = [text for _, text in sorted(found, key=lambda item: item[0])]
        if rest := len(self.zones) - len(lines):
            who = self.zones[0] if len(self.zones) == 1 else "Every room"
            who = counted(rest, "other room") if lines else who
            verb = "are" if lines and rest > 1 else "is"
            lines.append(f"{who} {verb} forecast to stay below {level} until {end}.")
        return lines


def assumptions(run: Result, timeline: Timeline) -> str:
    """Say what the last forecast takes for granted."""
    last = run.windows.iloc[-1]
    text = f"The forecast starts at {timeline.text(timeline.end[-1])}"
    if any(method.engine == "rooms" for method in run.methods):
        text += (
            ". It follows the room's habits as far as the log shows them, and otherwise those of "
            'ordinary rooms. "Possibly" and "could" come from its 95% band'
        )
    elif run.about.get("network") and all(method.engine == "window" for method in run.methods):
        text += " and assumes that nobody comes or goes"
        if all(method.details.get("tracking") != "paper" for method in run.methods):
            text += '; "possibly" and "could" come from its 95% band, which allows for that'
    text = f"{text}. {last['assumed']}".strip()
    if not last["converged"]:
        return f"{text} Its window did NOT CONVERGE: do not rely on it."
    return f"{text} The model misfits its window." if last["misfit"] else text


def run_diagnostics(run: Result, timeline: Timeline, rooms: RoomGrid) -> list[Diagnostic]:
    """Sum up the windows' diagnostics, the gravest first. A kind here serves as a title."""
    return [
        *_verdicts(run, timeline),
        *_uninformed(run, timeline, rooms),
        *_approximations(run, timeline),
        *_gaps(timeline),
        *_others(run, timeline),
    ]


def _first(timeline: Timeline, marked: Bools) -> int:
    return int(timeline.numbers[marked.argmax()])


def _share(marked: Bools) -> str:
    if len(marked) == 1:
        return "the only window"
    return (
        f"all {len(marked)} windows" if marked.all() else f"{marked.sum()} of {len(marked)} windows"
    )


def _which(timeline: Timeline, marked: Bools) -> str:
    """Count windows and give their numbers, those in a row as a range."""
    if marked.all():
        return _share(marked)
    numbers = timeline.numbers[marked]
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    spans = [f"{r[0]}" if len(r) == 1 else f"{r[0]}–{r[-1]}" for r in runs]
    return f"{_share(marked)} (no. {', '.join(spans[:6])}{', …' if len(spans) > 6 else ''})"


def _verdicts(run: Result, timeline: Timeline) -> Iterator[Diagnostic]:
    if (failed := ~run.windows["converged"].to_numpy()).any():
        yield Diagnostic(
            NOT_CONVERGED,
            f"The sampler did not converge in {_which(timeline, failed)}. Do not rely on those "
            "estimates; give the sampler more draws, or choose another.",
            window=_first(timeline, failed),
            effect=Effect.EVERYTHING,
        )
    if (misfit := run.windows["misfit"].to_numpy()).any():
        sensors = Counter(
            s for each in run.diagnostics if each.kind == MISFIT for s in each.sensors
        )
        worst = listed([name for name, _ in sensors.most_common()], 4)
        yield Diagnostic(
            MISFIT,
            f"The model does not explain the readings{f' of {worst}' if worst else ''} in "
            f"{_which(timeline, misfit)}. Something changed inside the window, or the model lacks "
            "something; estimates there may be off by more than their intervals.",
            window=_first(timeline, misfit),
            effect=Effect.EVERYTHING if misfit.mean() > 0.5 else Effect.FIGURES,
        )


def _uninformed(run: Result, timeline: Timeline, rooms: RoomGrid) -> Iterator[Diagnostic]:
    untold = rooms.modelled[:, None] & np.isnan(rooms.occupied)
    if untold.any():
        names = [rooms.zones[z] for z in np.flatnonzero(untold.any(axis=1))]
        yield Diagnostic(
            "occupancy not known",
            f"In {_share(untold.sum(axis=0) > 0)} the readings hardly narrowed the occupancy of "
            f"{'one or more of ' if len(names) > 1 else ''}{listed(names, 6)}. No figure is given.",
            window=_first(timeline, untold.sum(axis=0) > 0),
        )
    shares = run.estimates.groupby("parameter", sort=False)["informed"].mean()
    weak = [str(name) for name in shares.index[shares < 0.5] if not name.startswith(_NUISANCES)]
    if weak:
        yield Diagnostic(
            "hardly informed",
            f"In most windows the readings say little about {counted(len(weak), 'parameter')}, "
            f"whose values mostly repeat the prior: {listed(weak, 6)}.",
        )


def _approximations(run: Result, timeline: Timeline) -> Iterator[Diagnostic]:
    rough = (run.windows["pareto_k"] > ROUGH_PARETO_K).to_numpy()
    approximate = [method for method in run.methods if not method.exact]
    if approximate or rough.any():
        names = listed(list(dict.fromkeys(map(method_name, approximate or run.methods))))
        text = f"The posterior is approximate under {names}."
        if rough.any():
            text += f" Its intervals are rough in {_which(timeline, rough)}: Pareto k is above 0.7."
        if any(method.engine == "window" for method in approximate):
            text += " The nuts sampler is exact."
        yield Diagnostic("approximate", text)
    assumed = run.windows["assumed"]
    if (held := (assumed != "").to_numpy()).any():
        text = f"The forecast lacked future inputs in {_which(timeline, held)}."
        yield Diagnostic("inputs assumed", f"{text} {assumed[held].iloc[-1]}")


def _gaps(timeline: Timeline) -> Iterator[Diagnostic]:
    if len(after := np.flatnonzero(timeline.resumed)):
        gaps = [timeline.period(timeline.end[w - 1], timeline.start[w]) for w in after]
        yield Diagnostic(
            "gaps", f"No window covers {listed(gaps, 3)}. Nothing is claimed for that time."
        )


def _others(run: Result, timeline: Timeline) -> Iterator[Diagnostic]:
    """Group the other diagnostics by their kind, the most frequent first."""
    kinds: dict[str, list[Diagnostic]] = {}
    for each in run.diagnostics:
        if each.kind not in (NOT_CONVERGED, MISFIT):
            kinds.setdefault(each.kind, []).append(each)
    ordered = sorted(kinds.values(), key=len, reverse=True)
    for group in ordered[:_MOST_WARNINGS]:
        first = group[0]
        which = _which(timeline, np.isin(timeline.numbers, [each.window or 0 for each in group]))
        example = ", for example" if any(each.text != first.text for each in group) else ""
        text = first.text if len(first.text) < 300 else f"{first.text[:280]}…"
        yield evolve(first, text=f"In {which}{example}: {text}")
    if more := len(ordered[_MOST_WARNINGS:]):
        yield Diagnostic("more warnings", f"windows.csv has {counted(more, 'other kind')}.")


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
