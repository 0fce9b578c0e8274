"""The readings that a room is remembered by. Each is in it once, whatever the windows."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any, Self

import numpy as np
from attrs import evolve, frozen

from seqcal.switching.posing import LogRows
from seqcal.util.arrays import Floats
from seqcal.util.clock import Clock
from seqcal.util.times import HOUR, MINUTE

_MOST_ROWS = 21_000  # beyond which one a minute is kept
_LONGEST_STEP = HOUR  # that counts as logged, so that an outage erases nothing


def logged_time(times: Floats) -> float:
    """Return the seconds that some readings cover."""
    return float(np.minimum(np.diff(times), _LONGEST_STEP).sum())


@frozen(eq=False)
class History:
    """Readings of the `columns`, as (rows, columns) `values` at `times` in seconds."""

    columns: Sequence[str]
    times: Floats
    values: Floats

    @classmethod
    def blank(cls, columns: Sequence[str]) -> Self:
        return cls(columns, np.zeros(0), np.zeros((0, len(columns))))

    @classmethod
    def of(cls, log: LogRows) -> Self:
        return cls(list(log.columns), log.seconds, np.column_stack(list(log.columns.values())))

    @classmethod
    def restored(cls, state: Mapping[str, Any]) -> Self:
        """Invert `state`."""
        return cls(state["columns"], state["times"], state["values"])

    def state(self) -> dict[str, Any]:
        return {"columns": list(self.columns), "times": self.times, "values": self.values}

    def rows(self, chosen: Any) -> Self:
        return evolve(self, times=self.times[chosen], values=self.values[chosen])

    def since(self, time: float) -> Self:
        return self.rows(slice(np.searchsorted(self.times, time), None))

    def until(self, time: float) -> Self:
        return self.rows(slice(np.searchsorted(self.times, time, side="right")))

    def with_latest(self, latest: Self) -> Self:
        """Put some rows in place of all from their first time on."""
        kept = np.searchsorted(self.times, latest.times[0])
        times = np.append(self.times[:kept], latest.times)
        return evolve(self, times=times, values=np.vstack([self.values[:kept], latest.values]))

    def trimmed(self, forgetting: timedelta) -> Self:
        """Keep twice this much logged time, so that it is the mean age of a reading."""
        steps = np.minimum(np.diff(self.times, append=self.times[-1]), _LONGEST_STEP)
        kept = self.rows(np.cumsum(steps[::-1])[::-1] <= 2 * forgetting.total_seconds())
        return kept.thinned()

    def thinned(self) -> Self:
        """If the rows are many, keep each column's last value of each minute."""
        if len(self.times) <= _MOST_ROWS:
            return self
        minute = self.times // MINUTE
        last = np.flatnonzero(np.diff(minute, append=np.inf))
        rows = np.arange(len(self.times))[:, None]
        latest = np.maximum.accumulate(np.where(np.isnan(self.values), 0, rows), axis=0)[last]
        values = np.take_along_axis(self.values, latest, axis=0)
        values[minute[latest] != minute[last, None]] = np.nan
        return evolve(self, times=self.times[last], values=values)

    def log(self, clock: Clock) -> LogRows:
        return LogRows(self.times, dict(zip(self.columns, self.values.T, strict=True)), clock)
