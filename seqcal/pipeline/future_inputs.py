"""What is known of the time after a window: inputs to forecast with, readings to score against."""

from collections.abc import Sequence
from datetime import timedelta
from itertools import compress

import numpy as np

from seqcal.core.model import Output
from seqcal.core.priors import Prior
from seqcal.core.window_policies import Span
from seqcal.pipeline.buffer import Rows, hold
from seqcal.pipeline.predictive import Future
from seqcal.pipeline.tabulate import Columns
from seqcal.util.arrays import Floats

_MOST_STEPS = 2000


class Outlook:
    """Rows in a `Stream`'s columns, of which a window's forecast sees those after its end."""

    def __init__(
        self, times: Floats, values: Floats, sensors: Sequence[Output], inputs: Sequence[str]
    ) -> None:
        self._times, self._values, self._sensors, self._inputs = times, values, sensors, inputs
        given = np.where(np.isnan(values[:, len(sensors) :]), -np.inf, times[:, None])
        self._ends = given.max(axis=0, initial=-np.inf)  # of each input

    def _between(self, start: float, end: float) -> slice:
        return slice(*np.searchsorted(self._times, [start, end + 1e-6], side="right"))

    def future(self, rows: Rows, horizon: Span) -> Future:
        """Lay even steps over the horizon. An input is held at its last value once it runs out."""
        read = ~np.isnan(rows.readings).all(axis=1)
        step = float(np.median(np.diff(rows.times[read])))
        if isinstance(horizon, timedelta):
            count = int(np.clip(round(horizon.total_seconds() / step), 1, _MOST_STEPS))
            step = horizon.total_seconds() / count
        else:
            count = horizon
        times = rows.times[-1] + step * np.arange(count + 1)
        later = self._between(times[0], times[-1])
        given = self._values[later, len(self._sensors) :]
        held = np.vstack([rows.inputs[-1], hold(given, rows.inputs[-1])])
        inputs = held[np.searchsorted(self._times[later], times + 1e-6, side="right")]
        covered = np.isfinite(given).any(axis=0) & (self._ends >= times[-2] - step / 2)
        short = list(compress(self._inputs, ~covered)) if count > 1 else []
        assumed = f"Held at the last known value: {', '.join(short)}." if short else ""
        return Future(times, dict(zip(self._inputs, inputs.T, strict=True)), assumed)

    def beside(self, forecasts: Sequence[Columns], future: Future) -> Columns:
        """Set the forecast means beside later readings, if these span the horizon."""
        times = future.times[1:]
        later = self._between(times[0] - 1e-3, times[-1])
        if later.stop == later.start or self._times[-1] < times[-1] - 1e-3:
            return {}
        means: dict[tuple[str, str], Floats] = {}
        for table in forecasts:
            columns = table["mean"].reshape(len(times), -1).T
            means.update(
                zip(zip(table["zone"], table["quantity"], strict=True), columns, strict=False)
            )
        offsets = [0 if isinstance(s.offset, Prior) else s.offset for s in self._sensors]
        at = self._times[later]
        return {
            "quantity": np.tile([sensor.quantity for sensor in self._sensors], (len(at), 1)),
            "mean": np.transpose(
                [np.interp(at, times, means[s.zone, s.quantity]) for s in self._sensors]
            ),
            "observed": self._values[later, : len(self._sensors)] - offsets,
        }
