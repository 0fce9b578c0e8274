"""The building as a graph, with what one window inferred."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch, Rectangle

from seqcal.report.layout import Stroke, arrange
from seqcal.report.phrases import kind_of
from seqcal.report.plots import style
from seqcal.report.plots.style import plain
from seqcal.results.result import Result
from seqcal.results.timeline import RoomGrid, Timeline
from seqcal.util.errors import InputError

_RADIUS = 0.2
_MOST_LABELLED, _MOST_NAMED = 20, 80  # nodes up to which flows, and names, can be read


def plot_network(run: Result, window: int = -1, ax: Axes | None = None) -> Axes:
    """Draw the zones with their occupancy, and the airflows in L/s, at the end of a window.

    Arrows point the way the air goes, and both ways for an exchange. They are dashed where the
    direction is uncertain or the data hardly informed the flow, and bare lines where the flow was
    given. An occupancy that was hardly informed reads "?". The places are not a floor plan.

    Parameters
    ----------
    run
        The results for a building.
    window
        Its number, or counted from the end if negative.
    ax
        Where to draw; by default on a new figure.
    """
    if not (network := run.about.get("network")):
        raise InputError("this run's model is no building, so it has no network; use plot_tracks")
    timeline = Timeline.of(run)
    position = timeline.position(window)
    places, strokes = arrange(network)
    rows = run.estimates[run.estimates["window"] == timeline.numbers[position]]
    links = {row.parameter: row for row in rows.itertuples()}
    flows: list[Any] = [links.get(s.parameter) if s.kind != "walls" else None for s in strokes]
    largest = max((abs(flow.mean) for flow in flows if flow), default=0) or 1
    ax = style.axes(ax, (8, 5.6))
    size = len(places)
    for stroke, flow in zip(strokes, flows, strict=True):
        _draw_link(ax, stroke, flow, largest, places, labelled=size <= _MOST_LABELLED)

    rooms = RoomGrid.of(run, timeline)
    people = dict(zip(rooms.zones, rooms.people[:, position], strict=True))
    modelled = dict(zip(rooms.zones, rooms.modelled, strict=True))
    most = np.nanmax([1, *people.values()])
    for name, (x, y) in places.items():
        count = people.get(name, np.nan)
        text = plain(name, 16)
        fill = "white" if np.isnan(count) else colormaps["Oranges"](0.55 * max(count, 0) / most)
        look: dict[str, Any] = {"facecolor": fill, "edgecolor": style.GREY, "zorder": 3}
        if name in network["volumes"]:
            ax.add_patch(Circle((x, y), _RADIUS, **look))
        else:
            ax.add_patch(Rectangle((x - 0.16, y - 0.16), 0.32, 0.32, **look))
        if modelled.get(name) and size <= _MOST_LABELLED:
            text += "\n?" if np.isnan(count) else f"\n{count:.1f}"
        if size <= _MOST_NAMED:
            font = "small" if size <= _MOST_LABELLED else 5
            ax.text(x, y, text, ha="center", va="center", fontsize=font, zorder=4)

    corners = np.array([*places.values(), *(end for s in strokes for end in (s.start, s.end))])
    ax.update_datalim([corners.min(axis=0) - 0.3, corners.max(axis=0) + 0.3])
    ax.margins(0.01)
    ax.autoscale_view()
    ax.set(aspect="equal", xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    caption = "Arrows: airflow (L/s), dashed if uncertain."
    if any(stroke.kind == "walls" for stroke in strokes):
        caption += " Grey: inner walls."
    if size > _MOST_LABELLED:
        caption = f"Arrows: airflow, up to {_litres(largest)} L/s, dashed if uncertain."
    if rooms.modelled.any():
        caption += f"\nZones: occupancy (people), darkest at {most:.1f}."
    ax.set_xlabel(caption, fontsize="small")
    return style.finish(ax, run, style.window_title(run, timeline, position))


def _litres(flow: float) -> str:
    return f"{float(f'{1e3 * abs(flow):.3g}'):g}"


def _draw_link(
    ax: Axes, stroke: Stroke, flow: Any, largest: float, nodes: dict[str, Any], *, labelled: bool
) -> None:
    ends = np.array([stroke.start, stroke.end])
    if stroke.kind == "walls":
        ax.plot(*ends.T, color="#e2e2e2", linewidth=5 if labelled else 1.5, zorder=1)
        return
    way = (ends[1] - ends[0]) / max(float(np.hypot(*(ends[1] - ends[0]))), 1e-9)
    ends += 0.17 * stroke.lane * np.array([-way[1], way[0]])
    text: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": "x-small", "zorder": 4}
    label_at = ends.mean(axis=0)
    outside = ""
    for end, name, inward in zip(ends, stroke.between, (way, -way), strict=True):
        if name in nodes:
            end += _RADIUS * inward
        else:
            leak = kind_of(stroke.parameter) == "leakage"
            label_at = end - 0.14 * inward
            outside = "leakage\n" if leak else f"{plain(name, 16)}\n"
    heads = "-"
    width = 0.8
    sure = True
    if flow is not None:
        heads = "<|-|>" if stroke.kind == "exchanges" else "-|>" if flow.mean >= 0 else "<|-"
        width += (2.2 if labelled else 0.8) * abs(flow.mean) / largest
        sure = flow.informed and not flow.lower < 0 < flow.upper
    arrow = FancyArrowPatch(
        tuple(ends[0]),
        tuple(ends[1]),
        arrowstyle=heads,
        mutation_scale=10 if labelled else 4,
        linewidth=width if labelled else width / 2,
        linestyle="-" if sure else (0, (2, 1.5)),
        color=style.COLOURS[0] if sure else style.COLOURS[4],
        shrinkA=0,
        shrinkB=0,
        gid=stroke.parameter,
        zorder=2,
    )
    ax.add_artist(arrow)
    if labelled:
        box = None if outside else {"facecolor": "white", "edgecolor": "none", "pad": 1}
        amount = "given" if flow is None else _litres(flow.mean)
        ax.text(label_at[0], label_at[1], outside + amount, bbox=box, **text)
