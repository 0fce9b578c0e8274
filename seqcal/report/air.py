"""Each room's fresh air, and where its CO2 is going."""

from typing import Self

import numpy as np
import pandas as pd
from attrs import frozen

from seqcal.plots.rooms import Rooms
from seqcal.plots.timeline import Timeline
from seqcal.report.phrases import figure
from seqcal.results.run import Run
from seqcal.util.arrays import Bools, Floats
from seqcal.util.text import counted, listed

THRESHOLD = 1000.0  # ppm
_NO_AIR = 0.005  # air changes per hour, which round to none


@frozen
class Airing:
    """A room's air, as medians over the windows that informed it.

    Those are the windows in which the room was occupied, if there are any.

    Attributes
    ----------
    fresh, lower, upper
        Air changes per hour straight from outside, and a window's usual 95% interval.
    total
        Air changes per hour from anywhere.
    each
        L/s from outside per person; NaN if nobody was there.
    """

    zone: str
    fresh: float
    lower: float
    upper: float
    total: float
    each: float
    informed: bool

    @property
    def indirect(self) -> bool:
        return self.fresh < _NO_AIR <= self.total

    def text(self) -> str:
        if not self.informed:
            return "the readings do not tell"
        if self.indirect:
            return (
                f"none straight from outside; {figure(self.total, 2)} air changes per hour come "
                "through other rooms"
            )
        text = f"{figure(self.fresh, 2)} air changes per hour"
        if self.upper > self.lower:
            text += f" ({figure(round(self.lower, 2), 2)} to {figure(self.upper, 2)})"
        if np.isfinite(self.each):
            text += f", {figure(self.each, 2)} L/s per person"
        if self.total > 1.1 * self.fresh + _NO_AIR:
            text += f"; {figure(self.total, 2)} per hour with air from other rooms"
        return text


def airings(rooms: Rooms) -> list[Airing]:
    """Describe each room."""
    found = []
    names = ("air_changes", "air_changes_lower", "air_changes_upper")
    for z, zone in enumerate(rooms.zones):
        informed = rooms.aired[z]
        used = informed & (rooms.occupied[z] >= 0.5)
        chosen = used if used.any() else informed
        fresh, lower, upper, total = (
            _median(rooms.columns[name][z, chosen]) for name in (*names, "total_air_changes")
        )
        each = _median(rooms.columns["litres_per_person"][z, used])
        found.append(Airing(zone, fresh, lower, upper, total, each, bool(informed.any())))
    return found


def _median(values: Floats) -> float:
    values = values[np.isfinite(values)]
    return float(np.median(values)) if len(values) else np.nan


def headline(found: list[Airing]) -> str:
    """Give the range of air changes, and name the room that gives its occupants least."""
    direct = [room for room in found if room.informed and not room.indirect]
    if not direct:
        return "The readings do not tell how much fresh air comes in."
    used = [r for r in direct if np.isfinite(r.each)]
    rates = [r.fresh for r in direct]
    low, high = (figure(round(rate, 2), 2) for rate in (min(rates), max(rates)))
    who = listed([room.zone for room in direct]) if len(direct) <= 4 else f"{len(direct)} rooms"
    rate = f"{low if low == high else f'{low} to {high}'} air changes per hour"
    text = f"Outside air enters {who} at {rate}."
    if used:
        least = min(used, key=lambda room: room.each)
        low = figure(least.each, 2)
        high = figure(max(room.each for room in used), 2)
        share = low if low == high else f"{low} (in {least.zone}) to {high}"
        text += f" That is {share} L/s per person."
    if indirect := [room.zone for room in found if room.informed and room.indirect]:
        text += f" Air reaches {listed(indirect, 5)} only through other rooms."
    return text


@frozen(eq=False)
class Prospect:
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
    def of(cls, run: Run, timeline: Timeline) -> Self | None:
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
        """Say when each room passes the threshold, most urgent first. answers.js does the same."""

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
                text = f"{zone} is not expected to pass {level}, but could from {possible}."
                found.append((2, text))
        lines = [text for _, text in sorted(found, key=lambda item: item[0])]
        if rest := len(self.zones) - len(lines):
            who = self.zones[0] if len(self.zones) == 1 else "Every room"
            who = counted(rest, "other room") if lines else who
            verb = "are" if lines and rest > 1 else "is"
            lines.append(f"{who} {verb} forecast to stay below {level} until {end}.")
        return lines


def assumptions(run: Run, timeline: Timeline) -> str:
    """Say what the last forecast takes for granted."""
    last = run.windows.iloc[-1]
    text = f"The forecast starts at {timeline.text(timeline.end[-1])}"
    if run.about.get("filtered"):
        text += (
            ". From a room's third day on it follows that room's habits; before, it assumes that "
            'nobody comes or goes. "Possibly" and "could" come from its 95% band'
        )
    elif run.about.get("network"):
        text += " and assumes that nobody comes or goes"
        if run.about["tracking"] == "adaptive":
            text += '; "possibly" and "could" come from its 95% band, which allows for that'
    text = f"{text}. {last['assumed']}".strip()
    if not last["converged"]:
        return f"{text} Its window did NOT CONVERGE: do not rely on it."
    return f"{text} The model misfits its window." if last["misfit"] else text
