"""Where a run's last window expects each room's CO2 to go."""

from typing import Self

import numpy as np
import pandas as pd
from attrs import frozen

from seqcal.results.result import Result
from seqcal.results.timeline import Timeline
from seqcal.util.arrays import Bools, Floats
from seqcal.util.text import counted

THRESHOLD = 1000.0  # ppm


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
    if any(method.engine == "switching" for method in run.methods):
        text += (
            ". From a room's third day on it follows that room's habits; before, it assumes that "
            'nobody comes or goes. "Possibly" and "could" come from its 95% band'
        )
    elif run.about.get("network") and all(method.engine == "window" for method in run.methods):
        text += " and assumes that nobody comes or goes"
        if all(method.details.get("tracking") != "paper" for method in run.methods):
            text += '; "possibly" and "could" come from its 95% band, which allows for that'
    text = f"{text}. {last['assumed']}".strip()
    if not last["converged"]:
        return f"{text} Its window did NOT CONVERGE: do not rely on it."
    return f"{text} The model misfits its window." if last["misfit"] else text
