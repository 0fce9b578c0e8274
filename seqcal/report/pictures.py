"""The checks of a fit as pictures inside the page."""

import base64
import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from matplotlib.figure import Figure

from seqcal.report.plots.checks import (
    checked_sensors,
    plot_autocorrelation,
    plot_forecast,
    plot_periodogram,
)
from seqcal.results.result import Result

MOST_SENSORS = 8
_INCHES = (6.0, 2.9)
_DOTS_AN_INCH = 150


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
