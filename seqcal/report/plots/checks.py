"""Plots that check a fit: whether its residuals are white, and how it simulates and forecasts."""

import base64
import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from seqcal.core.residuals import Whiteness, of_columns
from seqcal.report.phrases import words
from seqcal.report.plots.style import (
    COLOURS,
    GREY,
    along,
    axes,
    finish,
    key,
    legend,
    look,
    plain,
    time_axis,
)
from seqcal.results.result import Result
from seqcal.results.tables import by_sensor
from seqcal.results.timeline import Timeline
from seqcal.util.errors import InputError, unknown
from seqcal.util.times import HOUR, Clock, gaps_in

_BAND: dict[str, Any] = {"color": GREY, "alpha": 0.18, "linewidth": 0}
_WHITE = "white noise, 95%"
_UNITS = {"co2": " (ppm)", "temperature": " (°C)"}

MOST_SENSORS = 8
_INCHES = (6.0, 2.9)
_DOTS_AN_INCH = 150


def _residuals(fit: Result) -> tuple[dict[str, Whiteness], float]:
    """Examine each sensor. Also return the hours between rows."""
    if fit.residuals.empty:
        raise InputError("only a fit of heat, or of a LinearModel, has residuals")
    wide = by_sensor(fit.residuals)["standardised"]
    several = len({quantity for _, quantity in wide.columns}) > 1
    names = [f"{zone} {quantity}" if several else zone for zone, quantity in wide.columns]
    hours = float(np.median(np.diff(fit.clock.seconds(wide.index)))) / HOUR
    return {names[i]: found for i, found in of_columns(wide.to_numpy()).items()}, hours


def _finish_check(ax: Axes, fit: Result, names: list[str], title: str) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    legend(ax, dict(zip(names, ax.lines, strict=True)), {_WHITE: Patch(**_BAND)})
    return finish(ax, fit, title)


def plot_autocorrelation(fit: Result, ax: Axes | None = None) -> Axes:
    """Plot how each sensor's residuals resemble earlier ones. White ones stay in the band."""
    sensors, hours = _residuals(fit)
    ax = axes(ax)
    for i, found in enumerate(sensors.values()):
        lags = hours * np.arange(1, len(found.correlations) + 1)
        colour, marker = look(i)
        ax.plot(
            lags, found.correlations, color=colour, marker=marker, markersize=2.5, linewidth=0.8
        )
    band = max(found.correlation_band for found in sensors.values())
    ax.axhspan(-band, band, **_BAND)
    ax.set(xlabel="Lag (h)", ylabel="Correlation", xlim=(0, None))
    return _finish_check(ax, fit, list(sensors), "Autocorrelation of the residuals")


def plot_periodogram(fit: Result, ax: Axes | None = None) -> Axes:
    """Plot the residuals' cumulative periodogram. Above the band, slow patterns are left."""
    sensors, hours = _residuals(fit)
    ax = axes(ax)
    for i, found in enumerate(sensors.values()):
        ax.plot(found.frequencies / hours, found.cumulative, color=look(i)[0], linewidth=1.2)
    band = max(found.cumulative_band for found in sensors.values())
    highest = 0.5 / hours
    ax.fill_between([0, highest], [-band, 1 - band], [band, 1 + band], **_BAND)
    ax.set(xlabel="Cycles an hour", ylabel="Share of the power", xlim=(0, highest), ylim=(0, 1))
    return _finish_check(ax, fit, list(sensors), "Cumulative periodogram of the residuals")


def checked_sensors(fit: Result) -> list[tuple[str, str]]:
    """List the zone and the quantity of each sensor that has residuals or a checked forecast."""
    tables = (fit.residuals, fit.forecasts.dropna(subset="reading_lower"))
    pairs = (zip(table["zone"], table["quantity"], strict=True) for table in tables)
    return list(dict.fromkeys(pair for each in pairs for pair in each))


def _with_breaks(table: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    """Index rows by seconds, with a blank one in each gap, which lines then do not cross."""
    seconds = clock.seconds(pd.Index(table["time"]))
    blanks = seconds[gaps_in(seconds)] - 1 if len(seconds) else seconds
    return table.set_axis(seconds).reindex(np.union1d(seconds, blanks))


def plot_forecast(
    fit: Result, zone: str | None = None, quantity: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a sensor's readings beside what the inputs alone give, before and after `until`."""
    sensors = checked_sensors(fit)
    if not sensors:
        raise InputError("this fit has nothing to plot: no heat, and no `until`")
    if zone is not None and zone not in dict(sensors):
        raise unknown("zone", zone, dict(sensors))
    own = [each for each in sensors if zone in (None, each[0])]
    if not (chosen := [each for each in own if quantity in (None, each[1])]):
        raise unknown("quantity", str(quantity), [each[1] for each in own])
    zone, quantity = chosen[0]
    clock = fit.clock
    past, later = (
        _with_breaks(table[(table["zone"] == zone) & (table["quantity"] == quantity)], clock)
        for table in (fit.residuals, fit.forecasts)
    )
    timeline = Timeline.spanning(clock, np.append(past.index, later.index))
    before, after = (along(timeline, table.index.to_numpy(float)) for table in (past, later))
    ax = axes(ax)
    readings: dict[str, Any] = {"color": "black", "linewidth": 0.7}
    ax.plot(before, past["observed"], after, later["observed"], **readings)
    marks: dict[str, Artist] = {"readings": key(linestyle="-", **readings)}
    if len(past):
        (marks["simulated"],) = ax.plot(before, past["simulated"], color=COLOURS[1], linewidth=1)
    if len(later):
        (marks["forecast"],) = ax.plot(after, later["mean"], color=COLOURS[0], linewidth=1)
        band = {**_BAND, "color": COLOURS[0], "alpha": 0.25}
        ends = later["reading_lower"], later["reading_upper"]
        marks["95% band"] = ax.fill_between(after, *ends, **band)
    time_axis(ax, timeline)
    ax.set_ylabel(plain(words(quantity) + _UNITS.get(quantity, "")))
    legend(ax, {}, marks)
    return finish(ax, fit, zone)


class Picture(NamedTuple):
    """A data URL, and what it shows."""

    source: str
    description: str


def _picture(draw: Callable[..., object], description: str) -> Picture:
    figure = Figure(_INCHES, _DOTS_AN_INCH, layout="constrained")
    draw(ax=figure.subplots())
    png = io.BytesIO()
    figure.savefig(png, format="png", metadata={"Software": None})
    return Picture(
        f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}", description
    )


def pictures(fit: Result) -> Iterator[Picture]:
    """Draw the residuals' checks, and then the first few sensors."""
    if len(fit.residuals):
        yield _picture(partial(plot_autocorrelation, fit), "Autocorrelation of the residuals")
        yield _picture(partial(plot_periodogram, fit), "Cumulative periodogram of the residuals")
    for zone, quantity in checked_sensors(fit)[:MOST_SENSORS]:
        description = f"Readings of {quantity} in {zone}, beside what the inputs alone give"
        yield _picture(partial(plot_forecast, fit, zone, quantity), description)
