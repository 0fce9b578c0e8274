"""The figure of `seqcal.compare`."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seqcal.report.plots.style import COLOURS, GREY, lend_fonts, plain

# Column, title, whether its axis is logarithmic, and the value to aim for.
_PANELS = (
    ("seconds", "Seconds a window", True, None),
    ("ess_per_second", "Smallest ESS a second", True, None),
    ("max_r_hat", "Largest R-hat", False, 1.01),
    ("converged", "Windows converged, %", False, 100.0),
    ("parameter_error", "Parameter error, prior sd", False, None),
    ("coverage", "Coverage of 95% intervals, %", False, 95.0),
    ("forecast_nrmse_co2", "CO2 forecast nRMSE, %", False, None),
    ("forecast_nrmse_temperature", "Temperature forecast nRMSE, %", False, None),
)


def _panel(
    ax: Axes, table: pd.DataFrame, column: str, logarithmic: bool, aim: float | None
) -> None:
    values = table[column].astype(float).to_numpy()
    shown = np.isfinite(values) & ((values > 0) | (not logarithmic))
    if not shown.any():
        reason = (
            "no truth to score against" if column in ("parameter_error", "coverage") else "none"
        )
        ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", va="center", color=GREY)
        ax.set_xticks([])
        return
    for row in np.flatnonzero(shown):
        value = values[row]
        converged = table["converged"].iloc[row] == 100
        colour = COLOURS[0] if converged else COLOURS[5]
        fill = colour if table["exact"].iloc[row] else "white"
        ax.plot(value, row, "o" if converged else "s", color=colour, markerfacecolor=fill)
        text = format(value, ".3f" if column == "max_r_hat" else ",.0f" if value >= 100 else ".3g")
        ax.annotate(text, (value, row), (0, 5), textcoords="offset points", ha="center", size=8)
    if aim is not None:
        ax.axvline(aim, color=GREY, linestyle=":", linewidth=1)
    if logarithmic:
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
        ax.set_xlim(values[shown].min() / 4, values[shown].max() * 4)
    elif column == "max_r_hat":
        ax.margins(x=0.15)
    else:
        top = max(values[shown].max(), aim or 0) or 1.0
        ax.set_xlim(-0.04 * top, 1.15 * top)
    ax.grid(axis="y", color="0.92")


def comparison_figure(table: pd.DataFrame, about: Mapping[str, Any]) -> Figure:
    """Draw each measure, with one row a sampler."""
    table = table.assign(
        converged=100 * table["converged"] / table["windows"], coverage=100 * table["coverage"]
    )
    key = "Hollow: approximate. Square: not converged in every window. Dotted: the aim."
    caption = textwrap.wrap(" ".join([key, *about["notes"]]), 190)
    figure = Figure((12, 2.2 + 0.7 * len(table) + 0.15 * len(caption)), layout="constrained")
    name = f"Samplers compared: {about['name']}" if about["name"] else "Samplers compared"
    figure.suptitle(f"{plain(name)} (simulated data)" if about["simulated"] else plain(name))
    figure.supxlabel("\n".join(plain(line, 200) for line in caption), size=8, color=GREY)
    labels = [
        plain(str(name), 28) + (" (could not run)" if why else "")
        for name, why in table["failure"].items()
    ]
    grid = figure.subplots(2, 4, sharey=True)
    for ax, (column, title, logarithmic, aim) in zip(grid.flat, _PANELS, strict=True):
        _panel(ax, table, column, logarithmic, aim)
        ax.set_title(title, fontsize="medium")
        ax.set_yticks(range(len(table)), labels)
        ax.set_ylim(len(table) - 0.5, -0.7)
        lend_fonts(ax)
    return figure
