"""Parameters from window to window."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from seqcal.building.scenario import Scenario
from seqcal.plots import style
from seqcal.plots.names import kind_of, place_of, words
from seqcal.plots.timeline import Timeline
from seqcal.results.run import Run
from seqcal.util.arrays import Floats
from seqcal.util.clock import Clock
from seqcal.util.errors import InputError

Truth = Scenario | pd.DataFrame | Mapping[str, Any]
_MOST_MARKED = 60  # windows up to which each has a marker


def plot_tracks(
    run: Run,
    parameters: str | Iterable[str],
    truth: Truth | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw parameters at the end of each window, with 95% bands.

    A line is dotted where the data hardly narrowed the prior, has a cross where the window did not
    converge, and stops at gaps in the log.

    Parameters
    ----------
    run
        The results.
    parameters
        A kind such as "occupancy", a name such as "occupancy[A]", or several. They share one unit.
    truth
        Drawn dashed: a `Scenario`, or by parameter name a number or a Series indexed by time.
    ax
        Where to draw; by default on a new figure.
    """
    timeline = Timeline.of(run)
    table = run.estimates
    names = style.select(parameters, list(table["parameter"].unique()))
    table = table[table["parameter"].isin(names)]
    if len(units := list(table["unit"].unique())) > 1:
        raise InputError(
            f"these parameters have different units ({', '.join(u or 'none' for u in units)}); "
            "plot each kind on axes of its own"
        )
    found, grids = timeline.grid(table, "parameter", ["mean", "lower", "upper", "informed"])
    truths = {} if truth is None else _truths(truth, names, timeline)
    kinds = list(dict.fromkeys(map(kind_of, names)))
    ax = style.axes(ax)
    x = timeline.broken(style.along(timeline, timeline.end))
    failed = timeline.broken(~run.windows["converged"]) == 1
    gap = np.isnan(x)
    alone = np.append(True, gap[:-1]) & np.append(gap[1:], True)
    series: dict[str, Artist] = {}
    marks: dict[str, Artist] = {}
    for i, name in enumerate(names):
        mean, lower, upper, informed = (
            timeline.broken(g[found.index(name)]) for g in grids.values()
        )
        colour, marker = style.look(i)
        label = (place_of(name) if len(kinds) == 1 else "") or name
        ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0)
        (series[label],) = ax.plot(
            x,
            np.where(informed == 1, mean, np.nan),
            color=colour,
            marker=marker,
            markersize=3,
            markevery=None if len(x) <= _MOST_MARKED else len(x) // 12,
            linewidth=1.4,
            label=label,
        )
        if alone.any():  # a band of one window has no width
            ax.vlines(x[alone], lower[alone], upper[alone], color=colour, alpha=0.5)
            hollow = None if (informed[alone] == 1).all() else "white"
            ax.plot(x[alone], mean[alone], marker, color=colour, markersize=4, mfc=hollow)
        if (informed == 0).any():
            ax.plot(x, mean, ":", color=colour, linewidth=1.1)
            marks["hardly informed"] = style.key(linestyle=":", marker="o", mfc="white")
        if failed.any():
            ax.plot(x[failed], mean[failed], "x", color=colour, markersize=5)
            marks["not converged"] = style.key(marker="x")
        if name in truths:
            times, values = truths[name]
            shade = colour if len(names) > 1 else "black"
            at = style.along(timeline, times)
            ax.plot(at, values, "--", drawstyle="steps-post", color=shade, linewidth=1)
            marks["truth"] = style.key(linestyle="--", linewidth=1)
    ax.update_datalim([(style.along(timeline, timeline.start)[0], 0)], updatey=False)
    ax.margins(y=0.08)
    style.time_axis(ax, timeline)
    ax.set_ylabel(style.with_unit(words(kinds[0]) if len(kinds) == 1 else "Value", units[0]))
    style.legend(ax, series, marks)
    return style.finish(ax, run)


def _truths(truth: Truth, names: list[str], timeline: Timeline) -> dict[str, tuple[Floats, Floats]]:
    """Return the seconds and values of those parameters whose truth is known."""
    if isinstance(truth, Scenario):
        known = {
            name: pd.Series(truth.truth[name], truth.times) for name in names if name in truth.truth
        }
        if len(known) < len(names):  # dependent flows and noise
            derived = pd.DataFrame([truth.true_values(end) for end in timeline.end], timeline.end)
            known |= {name: derived[name] for name in names if name in set(derived) - set(known)}
        truth = {name: v for name, v in known.items() if not name.startswith("initial_")}
    tracks = {}
    ends = np.array([timeline.start[0], timeline.end[-1]])
    for name in (name for name in names if name in truth):
        value = truth[name]
        if isinstance(value, pd.Series):
            if (theirs := Clock.of(value.index).describe()) != timeline.clock.describe():
                raise InputError(
                    f"the truth of {name} is indexed by {theirs}, but the run's times are "
                    f"{timeline.clock.describe()}; give it the same kind of index"
                )
            times = timeline.seconds(value.sort_index().index)
            values = value.sort_index()
            first, last = np.searchsorted(times, ends, side="right")
            near = slice(max(first - 1, 0), last + 1)
            tracks[name] = np.clip(times[near], *ends), values.to_numpy(float)[near]
        elif np.ndim(value) == 0:
            tracks[name] = ends, np.full(2, float(value))
        else:
            raise InputError(f"the truth of {name} must be a number, or a Series indexed by time")
    return tracks
