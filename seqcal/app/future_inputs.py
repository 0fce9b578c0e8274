"""What is known of the time after a window: inputs to forecast with, readings to score against."""

from collections.abc import Sequence
from datetime import timedelta
from itertools import compress

import numpy as np

from seqcal.app.buffer import Rows, forward_fill
from seqcal.app.intake import Intake
from seqcal.engines.window.predictive import Future
from seqcal.util.arrays import Columns, Floats
from seqcal.util.times import Span

_MOST_STEPS = 2000
_MICROSECOND = 1e-6  # to which times are rounded
_SAME_TIME = 1e-3  # seconds


def _forecast_steps(rows: Rows, horizon: Span) -> tuple[int, float]:
    """Return the number and the length of steps, which are about as long as the window's."""
    read = ~np.isnan(rows.readings).all(axis=1)
    step = float(np.median(np.diff(rows.times[read])))
    if not isinstance(horizon, timedelta):
        return horizon, step
    count = int(np.clip(round(horizon.total_seconds() / step), 1, _MOST_STEPS))
    return count, horizon.total_seconds() / count


class LaterRows:
    """Rows in a `RowBuffer`'s columns, of which a window's forecast sees those after its end."""

    def __init__(self, times: Floats, values: Floats, intake: Intake) -> None:
        self._times = times
        self._readings = intake.fused(values)
        self._input_values = values[:, len(intake.measured) :][:, : len(intake.inputs)]
        self._sensors = intake.sensors
        self._inputs = intake.inputs
        given_at = np.where(np.isnan(self._input_values), -np.inf, times[:, None])
        self._input_ends = given_at.max(axis=0, initial=-np.inf)

    def _between(self, start: float, end: float) -> slice:
        return slice(*np.searchsorted(self._times, [start, end + _MICROSECOND], side="right"))

    def future(self, rows: Rows, horizon: Span) -> Future:
        """Lay even steps over the horizon. An input is held at its last value once it runs out."""
        count, step = _forecast_steps(rows, horizon)
        times = rows.times[-1] + step * np.arange(count + 1)
        later = self._between(times[0], times[-1])
        given = self._input_values[later]
        now = rows.inputs[-1, : len(self._inputs)]
        held = np.vstack([now, forward_fill(given, now)])
        inputs = held[np.searchsorted(self._times[later], times + _MICROSECOND, side="right")]
        covered = np.isfinite(given).any(axis=0) & (self._input_ends >= times[-2] - step / 2)
        short = list(compress(self._inputs, ~covered)) if count > 1 else []
        assumed = f"Held at the last known value: {', '.join(short)}." if short else ""
        return Future(times, dict(zip(self._inputs, inputs.T, strict=True)), assumed)

    def beside(self, forecasts: Sequence[Columns], future: Future) -> Columns:
        """Set the forecast means beside later readings, if these span the horizon."""
        times = future.times[1:]
        later = self._between(times[0] - _SAME_TIME, times[-1])
        if later.stop == later.start or self._times[-1] < times[-1] - _SAME_TIME:
            return {}
        means: dict[tuple[str, str], Floats] = {}
        for table in forecasts:
            outputs = zip(table["zone"], table["quantity"], strict=True)
            means.update(zip(outputs, table["mean"].reshape(len(times), -1).T, strict=False))
        read_at = self._times[later]
        sensors = self._sensors
        return {
            "quantity": np.tile([sensor.quantity for sensor in sensors], (len(read_at), 1)),
            "mean": np.transpose(
                [np.interp(read_at, times, means[s.zone, s.quantity]) for s in sensors]
            ),
            "observed": self._readings[later] - [sensor.known_offset for sensor in sensors],
        }
