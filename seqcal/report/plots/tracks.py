"""Parameters from window to window, and the overview picture of an output folder."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seqcal.building.scenario import Scenario
from seqcal.report.phrases import kind_of, place_of, rank, words
from seqcal.report.plots import style
from seqcal.report.plots.style import plain
from seqcal.results.result import Result
from seqcal.results.timeline import RoomGrid, Timeline
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError
from seqcal.util.files import replacing
from seqcal.util.times import Clock

Truth = Scenario | pd.DataFrame | Mapping[str, Any]
_MOST_MARKED = 60  # windows up to which each has a marker

_EXTRAS = ("offset_", "process_noise_", "initial_")
_PANELS = 5
_LINES = len(style.COLOURS)


def plot_tracks(
    run: Result, parameters: str | Iterable[str], truth: Truth | None = None, ax: Axes | None = None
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


def write_overview(run: Result, path: Path) -> None:
    """Write the tracks as a PNG file, without a display."""
    groups = _groups(run)[:_PANELS]
    height = 1.0 + 2.1 * max(len(groups), 1)
    figure = Figure(figsize=(10, height), dpi=100)
    # Fixed margins, as a layout engine would draw everything twice.
    keys = [plain(place_of(name) or name, 28) for names in groups for name in names[:_LINES]]
    right = 0.94 - 0.0075 * min(max(map(len, ["hardly informed", *keys])), 40)
    figure.subplots_adjust(0.1, 0.6 / height, right, 1 - 0.6 / height, hspace=0.25)
    panels = figure.subplots(max(len(groups), 1), sharex=True, squeeze=False)[:, 0]
    for ax, names in zip(panels, groups, strict=False):
        if len(names) > _LINES and kind_of(names[0]) == "occupancy" and len(run.rooms):
            _occupancy_map(run, ax)
        else:
            plot_tracks(run, names[:_LINES], ax=ax)
            if len(names) > _LINES:
                ax.set_title(f"the first {_LINES} of {len(names)}", loc="right", fontsize="small")
        ax.label_outer()
    title = f"{run.about['name'] or 'Run'}: means and 95% intervals at the end of each window"
    if not groups:
        panels[0].set_axis_off()
        title = f"{run.about['name'] or 'Run'}: no window is finished"
    panels[0].annotate(
        plain(title), (0, 1), (0, 20), "axes fraction", "offset points", fontsize="large"
    )
    style.finish(panels[0], run)
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=100)


def _groups(run: Result) -> list[list[str]]:
    """Group the parameters by kind and unit, without extras that were zero throughout."""
    table = run.estimates
    moved = set(table["parameter"][(table["lower"] != 0) | (table["upper"] != 0)].unique())
    groups: dict[tuple[str, str], list[str]] = {}
    first = table[table["window"] == table["window"].max()]
    for name, unit in zip(first["parameter"], first["unit"], strict=True):
        if name in moved or kind_of(name) == "occupancy":
            groups.setdefault((kind_of(name), unit), []).append(name)
    ordered = sorted(groups, key=lambda key: rank(key[0]))
    main = [key for key in ordered if not key[0].startswith(_EXTRAS)]
    return [groups[key] for key in main or ordered]


def _occupancy_map(run: Result, ax: Axes) -> None:
    """Draw many rooms as rows of colour, blank in gaps and where the data did not tell."""
    timeline = Timeline.of(run)
    rooms = RoomGrid.of(run, timeline)
    since = np.where(
        timeline.resumed, timeline.start, np.append(timeline.start[0], timeline.end[:-1])
    )
    edges = style.along(timeline, np.column_stack([since, timeline.end]).ravel())
    cells = np.full((len(rooms.zones), len(edges) - 1), np.nan)
    cells[:, ::2] = rooms.people
    rows = np.arange(len(rooms.zones) + 1) - 0.5
    most = np.nanmax(rooms.people, initial=1)
    mesh = ax.pcolormesh(edges, rows, cells, cmap=colormaps["cividis"], vmin=0, vmax=most)
    named = np.unique(np.linspace(0, len(rooms.zones) - 1, 12).astype(int))
    ax.set_yticks(named, [plain(rooms.zones[z], 14) for z in named], fontsize="x-small")
    ax.invert_yaxis()
    label = "Occupancy (people)\nwhite: not known"
    ax.figure.colorbar(mesh, ax.inset_axes((1.02, 0, 0.02, 1)), label=label)
    style.time_axis(ax, timeline)
    style.finish(ax, run)
