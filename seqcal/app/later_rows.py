"""What is known of the time after a window: inputs to forecast with, readings to score against."""

from collections.abc import Iterator
from datetime import timedelta
from functools import cached_property
from itertools import compress

import numpy as np

from seqcal.core.intake import Intake
from seqcal.core.model import ForwardModel
from seqcal.core.readings import Readings, forward_fill
from seqcal.core.series import TimeSeries
from seqcal.util.arrays import Columns, Floats, Ints
from seqcal.util.times import Span

_MOST_STEPS = 2000
_MICROSECOND = 1e-6  # to which times are rounded
_SAME_TIME = 1e-3  # seconds


def _forecast_steps(readings: Readings, horizon: Span) -> tuple[int, float]:
    """Return the number and the length of steps, which are about as long as the window's."""
    step = float(np.median(np.diff(readings.times[readings.has_reading()])))
    if not isinstance(horizon, timedelta):
        return horizon, step
    count = int(np.clip(round(horizon.total_seconds() / step), 1, _MOST_STEPS))
    return count, horizon.total_seconds() / count


class LaterRows:
    """Rows in an intake's columns, of which a window's forecast sees those after its end."""

    def __init__(self, model: ForwardModel, intake: Intake, times: Floats, values: Floats) -> None:
        self._times = times
        self._inputs = intake.inputs
        self._input_values = values[:, len(intake.measured) :][:, : len(intake.inputs)]
        given_at = np.where(np.isnan(self._input_values), -np.inf, times[:, None])
        self._input_ends = given_at.max(axis=0, initial=-np.inf)
        self._model = model
        self._rows = Readings(times, dict(zip(intake.columns, values.T, strict=True)))
        self._outputs = {(each.zone, each.quantity): i for i, each in enumerate(model.outputs)}

    @cached_property
    def _observed(self) -> Floats:
        return self._rows.observed(self._model)

    def _between(self, start: float, end: float) -> slice:
        return slice(*np.searchsorted(self._times, [start, end + _MICROSECOND], side="right"))

    def future(self, readings: Readings, horizon: Span) -> tuple[Readings, str]:
        """Lay even steps over the horizon. Also say which inputs ran out, and so were held."""
        count, step = _forecast_steps(readings, horizon)
        times = readings.times[-1] + step * np.arange(count + 1)
        later = self._between(times[0], times[-1])
        given = self._input_values[later]
        now = np.array([readings.inputs[name][-1] for name in self._inputs])
        held = np.vstack([now, forward_fill(given, now)])
        rows = np.searchsorted(self._times[later], times[1:] + _MICROSECOND, side="right")
        inputs = dict(zip(self._inputs, held[rows].T, strict=True))
        covered = np.isfinite(given).any(axis=0) & (self._input_ends >= times[-2] - step / 2)
        short = list(compress(self._inputs, ~covered)) if count > 1 else []
        assumed = f"Held at the last known value: {', '.join(short)}." if short else ""
        return Readings(times[1:], inputs, readings.clock, inputs=inputs), assumed

    def _by_output(self, forecasts: Columns) -> Iterator[tuple[int, Ints]]:
        """Yield the place of each output that is forecast, and its rows of the forecasts."""
        pairs = zip(forecasts["zone"], forecasts["quantity"], strict=True)
        outputs = np.array([self._outputs[pair] for pair in pairs])
        order = np.argsort(outputs, kind="stable")
        places, firsts = np.unique(outputs[order], return_index=True)
        return zip(places.tolist(), np.split(order, firsts[1:]), strict=True)

    def beside(self, forecasts: Columns) -> Columns:
        """Set the forecast means beside the later readings, if these span the horizon."""
        if not forecasts or not len(self._times):
            return {}
        first, last = forecasts["time"].min(), forecasts["time"].max()
        later = self._between(first - _SAME_TIME, last)
        if later.stop == later.start or self._times[-1] < last - _SAME_TIME:
            return {}
        means = np.full(self._observed[later].shape, np.nan)
        for output, rows in self._by_output(forecasts):
            series = forecasts["time"][rows], forecasts["mean"][rows]
            means[:, output] = np.interp(self._times[later], *series)
        quantities = np.tile([quantity for _, quantity in self._outputs], (len(means), 1))
        return {"quantity": quantities, "mean": means, "observed": self._observed[later]}

    def observed_at(self, forecasts: Columns) -> Floats:
        """Return what was read at each row of the forecasts, or within half a reading of it."""
        observed = np.full(len(forecasts["time"]), np.nan)
        for output, rows in self._by_output(forecasts):
            series = TimeSeries.of(self._times, self._observed[:, output])
            reach = series.interval / 2 if len(series.times) > 1 else 0.0
            observed[rows] = series.near(forecasts["time"][rows], reach)
        return observed
