"""One window: its fit, its forecast and its residuals."""

from collections.abc import Iterable

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from seqcal.report.phrases import words
from seqcal.report.plots import style
from seqcal.results.result import Result
from seqcal.results.timeline import Timeline
from seqcal.util.errors import InputError, unknown

Zones = str | Iterable[str] | None


def plot_window(
    run: Result,
    window: int = -1,
    zones: Zones = None,
    quantity: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a window's readings, fit and forecast, with 95% bands for the state.

    Readings that came after the window are hollow: the forecast had not seen them.

    Parameters
    ----------
    run
        The results.
    window
        Its number, or counted from the end if negative.
    zones
        One or several; by default the first eight.
    quantity
        Such as "co2" or "temperature"; by default the model's first.
    ax
        Where to draw; by default on a new figure.
    """
    timeline = Timeline.of(run)
    position = timeline.position(window)
    number = timeline.numbers[position]
    end = run.windows["end"].iloc[position]
    inside, names, quantity, part = _choose(run, number, zones, quantity, sensed=False)
    ahead = run.forecasts[run.forecasts["window"] == number]
    ahead = ahead[ahead["quantity"] == quantity]
    times = run.reconstructions["time"]
    later = run.reconstructions[(times > end) & (times <= ahead["time"].max())]
    later = later[later["quantity"] == quantity].dropna(subset="observed")
    later = later.drop_duplicates(["zone", "time"])
    ax = style.axes(ax)
    series = dict[str, Artist]()
    for i, zone in enumerate(names):
        colour, marker = style.look(i)
        fit, forecast, unseen = (rows[rows["zone"] == zone] for rows in (inside, ahead, later))
        for rows, dashes in ((fit, "-"), (pd.concat([fit.tail(1), forecast]), "--")):
            x = style.along(timeline, timeline.seconds(rows["time"]))
            ax.fill_between(x, rows["lower"], rows["upper"], color=colour, alpha=0.18, linewidth=0)
            (line,) = ax.plot(x, rows["mean"], dashes, color=colour, linewidth=1.4)
            series.setdefault(zone, line)
        for rows, fill in ((fit, colour), (unseen, "none")):
            x = style.along(timeline, timeline.seconds(rows["time"]))
            ax.plot(x, rows["observed"], marker, color=colour, mfc=fill, markersize=2.8, mew=0.6)
    ax.axvline(style.along(timeline, timeline.end)[position], color=style.GREY, linewidth=0.8)
    marks = {"reading": style.key(marker="o"), "forecast": style.key(linestyle="--")}
    if len(later):
        marks["later reading"] = style.key(marker="o", mfc="none")
    style.time_axis(ax, timeline)
    ax.set_ylabel(style.with_unit(words(quantity), run.about["units"].get(quantity, "")))
    style.legend(ax, series, marks)
    return style.finish(ax, run, style.window_title(run, timeline, position) + part)


def plot_residuals(
    run: Result,
    window: int = -1,
    zones: Zones = None,
    quantity: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a window's readings minus its fit, inside the band that should hold 95% of them.

    A run of points on one side of zero means that the model misses something. The arguments are
    those of `plot_window`, and the zones must have sensors.
    """
    timeline = Timeline.of(run)
    position = timeline.position(window)
    number = timeline.numbers[position]
    inside, names, quantity, part = _choose(run, number, zones, quantity, sensed=True)
    ax = style.axes(ax)
    series = dict[str, Artist]()
    for i, zone in enumerate(names):
        colour, marker = style.look(i)
        rows = inside[inside["zone"] == zone]
        x = style.along(timeline, timeline.seconds(rows["time"]))
        residual, lower, upper = (
            rows[column] - rows["mean"] for column in ("observed", "reading_lower", "reading_upper")
        )
        ax.fill_between(x, lower, upper, color=style.GREY, alpha=0.2 / len(names), linewidth=0)
        (series[zone],) = ax.plot(x, residual, color=colour, marker=marker, markersize=3, lw=0.5)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    style.time_axis(ax, timeline)
    unit = run.about["units"].get(quantity, "")
    ax.set_ylabel(style.with_unit(f"{words(quantity)}, reading − fit", unit))
    style.legend(ax, series, {"95% of readings": style.key(linestyle="-", lw=7, alpha=0.25)})
    return style.finish(ax, run, style.window_title(run, timeline, position) + part)


def _choose(
    run: Result, number: int, zones: Zones, quantity: str | None, *, sensed: bool
) -> tuple[pd.DataFrame, list[str], str, str]:
    """Return a window's rows, the zones and quantity, and a remark if zones were left out."""
    rows = run.reconstructions[run.reconstructions["window"] == number]
    quantities = list(rows["quantity"].unique())
    if quantity is None:
        quantity = str(rows["quantity"][rows["observed"].notna()].iloc[0])
    if quantity not in quantities:
        raise unknown("quantity", quantity, quantities)
    rows = rows[rows["quantity"] == quantity]
    known = list(rows["zone"].unique())
    usable = list(rows.dropna(subset="observed")["zone"].unique()) if sensed else known
    if zones is None:
        names = usable[: len(style.COLOURS)]
    else:
        names = [zones] if isinstance(zones, str) else list(zones)
    for name in names:
        if name not in known:
            raise unknown("zone", name, known)
        if name not in usable:
            raise InputError(
                f"zone '{name}' has no {quantity} reading in window {number}, so no residuals; "
                "choose a zone with a sensor"
            )
    if not names:
        raise InputError(f"no zone is left to draw {quantity} for; name one that has readings")
    cut = zones is None and len(names) < len(usable)
    return rows, names, quantity, f" ({len(names)} of {len(usable)} zones)" if cut else ""
