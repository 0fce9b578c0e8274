"""The paper's figures, with one column for each sampler."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seqcal.app.reproduce.experiments import NOISES, SAMPLERS
from seqcal.app.reproduce.findings import QUANTITIES, REPORTED, switches
from seqcal.app.views import Run
from seqcal.building.scenario import Scenario
from seqcal.plots import plot_tracks, plot_window
from seqcal.report.phrases import kind_of, words
from seqcal.report.plots import style

Runs = Mapping[str, Run]  # by sampler
_LABELS = {"co2": "CO2 (ppm)", "temperature": "Temperature (°C)"}


def _grid(title: str, rows: int, columns: int = len(SAMPLERS), **shared: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(12, 0.7 + 2.7 * rows), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def _tidy(ax: Axes, x: str, y: str, title: str = "") -> None:
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, fontsize="medium")
    ax.grid(color="#e8e8e8", linewidth=0.6)
    ax.spines[["top", "right"]].set_visible(False)


def _legend(ax: Axes) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)


def _one_legend(row: Any) -> None:
    """Gather a row's legends at its right, as only one sampler may need a mark."""
    entries: dict[str, Any] = {}
    for ax in row:
        box = ax.get_legend()
        entries |= dict(
            zip((t.get_text() for t in box.get_texts()), box.legend_handles, strict=True)
        )
        box.remove()
    style.legend(row[-1], {}, entries)


def data(title: str, scenario: Scenario, readings: pd.DataFrame, zones: str) -> Figure:
    """Draw the readings as logged, and the true states."""
    figure, axes = _grid(title, len(QUANTITIES), 1, sharex=True)
    truth = scenario.simulate(noise_free=True)
    minutes = scenario.times / 60
    for ax, quantity in zip(axes[:, 0], QUANTITIES, strict=True):
        for i, zone in enumerate(zones):
            column = scenario.building.zones[zone].columns(quantity)[0]
            colour = style.COLOURS[i]
            ax.plot(minutes, readings[column], ".", color=colour, ms=3, label=f"{zone}, readings")
            ax.plot(minutes, truth[column], "--", color=colour, lw=1.2, label=f"{zone}, truth")
        _tidy(ax, "Time (min)", _LABELS[quantity])
        _legend(ax)
        ax.label_outer()
    return figure


def panels(
    title: str, runs: Runs, scenario: Scenario, starts: tuple[int, ...], zones: str, quantity: str
) -> Figure:
    """Draw the windows that start at these rows, each with its forecast."""
    figure, axes = _grid(title, len(starts), sharey="row")
    for row, start in zip(axes, starts, strict=True):
        for ax, sampler in zip(row, SAMPLERS, strict=True):
            windows = runs[sampler].windows
            (number,) = windows["window"][windows["start"] == scenario.times[start]]
            plot_window(runs[sampler], number, list(zones), quantity, ax=ax)
            ax.set_title(f"{sampler}: {ax.get_title().partition(', ')[2]}", fontsize="medium")
        _one_legend(row)
    return figure


def tracks(title: str, runs: Runs, scenario: Scenario, groups: list[list[str]]) -> Figure:
    """Draw each group of parameters in a row of its own, with the truth."""
    figure, axes = _grid(title, len(groups), sharex=True, sharey="row")
    for row, names in zip(axes, groups, strict=True):
        for ax, sampler in zip(row, SAMPLERS, strict=True):
            plot_tracks(runs[sampler], names, scenario, ax=ax)
            ax.set_title(sampler, fontsize="medium")
            ax.set_xlabel("End of the window (min)")
            if kind_of(names[0]) == "airflow":
                ax.yaxis.set_major_formatter(lambda flow, _: f"{round(1000 * flow, 9):g}")
                ax.set_ylabel("Airflow (L/s)")
        _one_legend(row)
    return figure


def sweep(title: str, means: pd.DataFrame) -> Figure:
    """Draw the forecast error against the window's size, beside what the paper reports."""
    figure, axes = _grid(title, len(QUANTITIES), sharex=True, sharey="row")
    for row, quantity in zip(axes, QUANTITIES, strict=True):
        for ax, sampler in zip(row, SAMPLERS, strict=True):
            for i, (co2, temperature) in enumerate(NOISES):
                rows = means[(means["sampler"] == sampler) & (means["noise_co2"] == co2)]
                look: dict[str, Any] = {"color": style.COLOURS[i], "marker": "os^D"[i], "ms": 4}
                label = f"{co2:g} ppm, {temperature:g} K"
                ax.plot(rows["window"], rows[f"nrmse_{quantity}"], label=label, **look)
            low, high = np.transpose(list(REPORTED[quantity].values()))
            ax.errorbar(
                list(REPORTED[quantity]),
                (low + high) / 2,
                (high - low) / 2,
                fmt="none",
                color="black",
                capsize=6,
                label="the paper's range",
            )
            ax.set_yscale("log")
            ax.set_yticks([0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50])
            ax.yaxis.set_major_formatter("{x:g}")
            ax.yaxis.set_minor_formatter("")
            _tidy(ax, "Window (samples)", f"{words(quantity)} nRMSE (%)", sampler)
        errors = [*means[f"nrmse_{quantity}"], *high]
        row[0].set_ylim(min(errors) / 1.4, max(errors) * 1.4)
        _legend(row[-1])
    return figure


def rig_errors(title: str, errors: pd.DataFrame, scenario: Scenario) -> Figure:
    """Draw each window's forecast error, shaded where its horizon or the window holds a switch."""
    figure, axes = _grid(title, 1, sharex=True, sharey=True)
    horizon = float((errors["horizon_end"] - errors["end"]).max())
    window = float((errors["end"] - errors["start"]).max())
    for ax, sampler in zip(axes[0], SAMPLERS, strict=True):
        rows = errors[errors["sampler"] == sampler]
        for i, quantity in enumerate(QUANTITIES):
            look: dict[str, Any] = {"color": style.COLOURS[i], "marker": "os"[i], "ms": 3}
            ax.plot(rows["end"] / 60, rows[f"nrmse_{quantity}"], label=words(quantity), **look)
        for i, time in enumerate(switches(scenario)):
            for first, last, shade, label in (
                (max(time - horizon, 0), time, "#d9d9d9", "switch in the horizon"),
                (time, time + window, "#f0f0f0", "switch in the window"),
            ):
                ax.axvspan(first / 60, last / 60, color=shade, lw=0, label=None if i else label)
        _tidy(ax, "End of the window (min)", "nRMSE, mean of the rooms (%)", sampler)
    axes[0, 0].set_ylim(bottom=0)
    _legend(axes[0, -1])
    return figure
