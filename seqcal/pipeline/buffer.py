"""The readings that later windows still need, however they arrive."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import frozen

from seqcal.core.window_policies import WindowPolicy
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError

_SHORTEST_GAP = 1800.0
_GAP_STEPS = 20
_FEWEST_AFTER_GAP = 3
_MOST_IDLE = 50_000  # rows kept while no reading can be used


@frozen(eq=False)
class Rows:
    """Times (rows,), the sensors' readings, and the inputs with each value held until the next."""

    times: Floats
    readings: Floats
    inputs: Floats


def hold(values: Floats, before: Floats) -> Floats:
    """Fill each column's gaps with its latest value, starting from `before`."""
    values = np.vstack([before, values])
    latest = np.maximum.accumulate(~np.isnan(values) * np.arange(len(values))[:, None], axis=0)
    return np.take_along_axis(values, latest, axis=0)[1:]


class Stream:
    """A sorted table of `sensors` columns, then `inputs` columns, from the last window on."""

    def __init__(self, policy: WindowPolicy, sensors: int, inputs: Sequence[str]) -> None:
        self.policy, self.sensors, self.inputs = policy, sensors, inputs
        self.times, self.values = np.zeros(0), np.zeros((0, sensors + len(inputs)))
        self.held = np.full(len(inputs), np.nan)  # the inputs just before the first row
        self.end = -np.inf  # of the last window

    def add(self, times: Floats, values: Floats) -> list[str]:
        """Merge sorted rows, and return warnings. As in a log, the first value for a time stays."""
        filled = ~np.isnan(values).all(axis=1)
        late = filled & (times < (self.times[0] if self.end > -np.inf else -np.inf))
        times, values = times[filled & ~late], values[filled & ~late]
        merged = np.union1d(self.times, times)
        table = np.full((len(merged), values.shape[1]), np.nan)
        table[np.searchsorted(merged, self.times)] = self.values
        rows = np.searchsorted(merged, times)
        other = (np.abs(table[rows] - values) > 0).any(axis=1)
        table[rows] = np.where(np.isnan(table[rows]), values, table[rows])
        self.times, self.values = merged, table
        return [
            text.format(f"{count} row{'s' * (count > 1)}")
            for count, text in (
                (int(late.sum()), "Left out {} from before the start of the latest window."),
                (int(other.sum()), "Kept the first values for the time of {} given again."),
            )
            if count
        ]

    def missing_inputs(self) -> list[str]:
        """Name the inputs that have had no value yet."""
        unseen = np.isnan(self.held) & np.isnan(self.values[:, self.sensors :]).all(axis=0)
        return [name for name, missing in zip(self.inputs, unseen, strict=True) if missing]

    def take(self) -> Rows | None:
        """Return the next window if it is complete, and let go of what came before it."""
        inputs = hold(self.values[:, self.sensors :], self.held)
        read = ~np.isnan(self.values[:, : self.sensors]).all(axis=1)
        usable = np.flatnonzero(read & ~np.isnan(inputs).any(axis=1))
        times, end = self.times[usable], self.end
        while True:
            previous = int(np.searchsorted(times, end)) if end > -np.inf else None
            if (chosen := self.policy.select(times, previous)) is None:
                self._drop_idle(usable[-1] + 1 if len(usable) else 0, inputs)
                return None
            places = np.arange(len(times))[chosen]
            if len(places) < 2 or times[places[-1]] <= end:
                raise InputError(
                    f"{type(self.policy).__name__}.select must choose at least two readings, and "
                    "end after the previous window"
                )
            first, last = places[0], places[-1]
            start, end = max(first, _after_gap(times[: last + 1])), times[last]
            # A window with too little after a gap is passed over, but only once a later one is
            # complete: one row with a wrong date far ahead must not end the run.
            if start == first or last - start + 1 >= _FEWEST_AFTER_GAP:
                break
        first, kept = usable[first], slice(usable[start], usable[last] + 1)
        rows = Rows(self.times[kept], self.values[kept, : self.sensors], inputs[kept])
        self.end, self.held = end, inputs[first - 1] if first else self.held
        self.times, self.values = self.times[first:], self.values[first:]
        return rows

    def _drop_idle(self, idle: int, inputs: Floats) -> None:
        """Bound the rows from `idle` on, which pile up while the sensors or an input are silent."""
        if len(self.times) - idle > _MOST_IDLE:
            kept = len(self.times) - _MOST_IDLE // 2
            self.values[kept, self.sensors :] = inputs[kept]
            self.times = np.delete(self.times, slice(idle, kept))
            self.values = np.delete(self.values, slice(idle, kept), axis=0)

    def forget_pending(self) -> None:
        """Drop the rows after the last window, so that they can be read again."""
        done = self.times <= self.end
        self.times, self.values = self.times[done], self.values[done]

    def state(self) -> dict[str, Any]:
        return {
            "times": self.times,
            "values": self.values,
            "held": self.held,
            "end": np.array(self.end),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.times, self.values, self.held = state["times"], state["values"], state["held"]
        self.end = float(state["end"])


def _after_gap(times: Floats) -> int:
    """Find the first reading after the last long gap, across which nothing stays constant."""
    steps = np.diff(times)
    gaps = np.flatnonzero(
        steps > max(_SHORTEST_GAP, _GAP_STEPS * np.quantile(steps, 0.8, method="lower"))
    )
    return int(gaps[-1]) + 1 if len(gaps) else 0
