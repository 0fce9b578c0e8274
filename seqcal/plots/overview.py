"""The picture in an output folder: one panel of tracks for each main kind of parameter."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seqcal.plots import style
from seqcal.plots.lettering import plain
from seqcal.plots.names import kind_of, place_of, rank
from seqcal.plots.rooms import Rooms
from seqcal.plots.timeline import Timeline
from seqcal.plots.tracks import plot_tracks
from seqcal.results.run import Run
from seqcal.util.files import replacing

_EXTRAS = ("offset_", "process_noise_", "initial_")
_PANELS = 5
_LINES = len(style.COLOURS)


def write_overview(run: Run, path: Path) -> None:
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


def _groups(run: Run) -> list[list[str]]:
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


def _occupancy_map(run: Run, ax: Axes) -> None:
    """Draw many rooms as rows of colour, blank in gaps and where the data did not tell."""
    timeline = Timeline.of(run)
    rooms = Rooms.of(run, timeline)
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
