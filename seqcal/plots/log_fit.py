"""One room over a whole log: its CO2, its people and its air changes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seqcal.plots import style
from seqcal.plots.lettering import lend_fonts, plain
from seqcal.plots.timeline import Timeline
from seqcal.util.arrays import Floats
from seqcal.util.clock import Clock
from seqcal.util.times import gaps_in

_PANELS = {"co2": "CO2 (ppm)", "occupancy": "People", "air_changes": "Air changes an hour"}


def _draw(ax: Axes, times: Floats, track: Mapping[str, Floats], name: str, colour: str) -> None:
    ax.plot(times, track[name], color=colour, linewidth=1.2)
    if f"{name}_lower" in track:
        ends = track[f"{name}_lower"], track[f"{name}_upper"]
        ax.fill_between(times, *ends, color=colour, alpha=0.2, linewidth=0)
        ax.set_ylim(0, max(1.0, ax.get_ylim()[1]))
    if np.isnan(track[name]).all():
        ax.text(0.5, 0.5, "not known", transform=ax.transAxes, ha="center", color=style.GREY)
    ax.set_ylabel(_PANELS[name])


def room_figure(about: Mapping[str, Any], track: pd.DataFrame) -> Figure:
    """Draw one zone's rows of `tracks.csv`, without a display."""
    clock = Clock(**about["clock"])
    seconds = clock.seconds(pd.Index(track["time"]))
    timeline = Timeline.spanning(clock, seconds)
    breaks = np.flatnonzero(gaps_in(seconds))
    times = np.insert(style.along(timeline, seconds), breaks, np.nan)
    numbers = track.drop(columns=["time", "zone"]).astype(float)
    broken = {str(name): np.insert(numbers[name].to_numpy(), breaks, np.nan) for name in numbers}
    figure = Figure(figsize=(10, 6), dpi=100)
    figure.subplots_adjust(0.08, 0.1, 0.98, 0.93, hspace=0.12)
    panels = figure.subplots(len(_PANELS), sharex=True)
    for ax, name, colour in zip(panels, _PANELS, (style.GREY, *style.COLOURS[::2]), strict=False):
        _draw(ax, times, broken, name, colour)
        style.time_axis(ax, timeline)
        ax.label_outer()
    kind = " (simulated data)" if about["simulated"] else ""
    panels[0].set_title(plain(f"{track['zone'].iloc[0]}{kind}: means and 95% intervals"))
    lend_fonts(panels[0])
    return figure
