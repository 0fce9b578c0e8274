"""What the readings added to the priors."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes

from seqcal.report.phrases import kind_of, words
from seqcal.report.plots import style
from seqcal.report.plots.style import plain
from seqcal.results.result import Result
from seqcal.results.timeline import Timeline
from seqcal.util.errors import InputError

_MOST_ROWS = 40


def plot_prior_posterior(
    run: Result,
    parameters: str | Iterable[str] | None = None,
    window: int = -1,
    ax: Axes | None = None,
) -> Axes:
    """Draw each parameter's 95% interval in one window over that of its prior.

    Parameters of different units are each scaled so that the prior's interval runs from 0 to 1.

    Parameters
    ----------
    run
        The results.
    parameters
        Kinds or names, as for `plot_tracks`. By default the 40 that were narrowed least, without
        the initial states. Dependent flows have no prior and are left out.
    window
        Its number, or counted from the end if negative.
    ax
        Where to draw; by default on a new figure.
    """
    timeline = Timeline.of(run)
    position = timeline.position(window)
    rows = run.estimates[run.estimates["window"] == timeline.numbers[position]]
    rows = rows.set_index("parameter")
    remark = ""
    if parameters is not None:
        rows = rows.loc[style.select(parameters, list(rows.index))]
    rows = rows.assign(width=rows["prior_upper"] - rows["prior_lower"])
    rows = rows[rows["width"] > 0]
    if rows.empty:
        raise InputError("these parameters follow from others and have no prior; choose others")
    if parameters is None:
        initial = rows.index.str.startswith("initial_")
        rows = rows if initial.all() else rows[~initial]
        if len(rows) > _MOST_ROWS:
            remark = f" ({_MOST_ROWS} least narrowed of {len(rows)})"
            left = (rows["upper"] - rows["lower"]) / rows["width"]
            rows = rows[left.rank(method="first", ascending=False) <= _MOST_ROWS]
    values = rows[["prior_lower", "prior_upper", "lower", "upper", "mean"]].to_numpy().T
    kinds = set(map(kind_of, rows.index))
    title = words(kinds.pop()) if len(kinds) == 1 else "Value"
    label = style.with_unit(title, rows["unit"].iloc[0])
    if rows["unit"].nunique() > 1:
        values = (values - values[0]) / rows["width"].to_numpy()
        label = "Place in the prior's 95% interval (0 to 1)"
    ax = style.axes(ax, (8, 1.4 + 0.2 * max(len(rows), 5)))
    y = np.arange(len(rows))
    ax.hlines(y, values[0], values[1], color="#d4d4d4", linewidth=7)
    marks = {"prior, 95%": style.key(linestyle="-", color="#d4d4d4", linewidth=7)}
    informed = rows["informed"].to_numpy()
    for name, chosen, colour, fill in (
        ("posterior, 95%", informed, style.COLOURS[0], style.COLOURS[0]),
        ("hardly informed", ~informed, style.COLOURS[5], "white"),
    ):
        if chosen.any():
            ax.hlines(y[chosen], values[2, chosen], values[3, chosen], color=colour, linewidth=1.8)
            ax.plot(values[4, chosen], y[chosen], "o", color=colour, mfc=fill, markersize=4)
            marks[name] = style.key(linestyle="-", marker="o", color=colour, mfc=fill)
    ax.set_yticks(y, [plain(name, 36) for name in rows.index], fontsize="small")
    ax.set_ylim(len(rows) - 0.4, -1.2)
    ax.set_xlabel(label)
    ax.spines[["top", "right"]].set_visible(False)
    style.legend(ax, {}, marks)
    return style.finish(ax, run, style.window_title(run, timeline, position) + remark)
