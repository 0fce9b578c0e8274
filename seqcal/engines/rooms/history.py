"""The recent readings that a run keeps, and those that a fit hands on to it."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any, Self

import numpy as np
from attrs import evolve, field, frozen

from seqcal.building.spec import Building
from seqcal.core.readings import Readings, SpotCounts
from seqcal.core.series import LONGEST_LOGGED_STEP
from seqcal.results.result import Result
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError
from seqcal.util.times import MINUTE, Clock

_MOST_ROWS = 21_000  # beyond which one a minute is kept


@frozen(eq=False)
class History:
    """Readings of the `columns`, as (rows, columns) `values` at `times` in seconds.

    The spot `counts` are those of an earlier fit.
    """

    columns: Sequence[str]
    times: Floats
    values: Floats
    counts: Mapping[str, SpotCounts] = field(factory=dict)

    @classmethod
    def blank(cls, columns: Sequence[str]) -> Self:
        return cls(columns, np.zeros(0), np.zeros((0, len(columns))))

    @classmethod
    def of(cls, log: Readings) -> Self:
        return cls(
            list(log.columns), log.times, np.column_stack(list(log.columns.values())), log.counts
        )

    @classmethod
    def restored(cls, state: Mapping[str, Any]) -> Self:
        """Invert `state`."""
        counts = {zone: SpotCounts(*each) for zone, *each in state.get("counts", ())}
        return cls(state["columns"], state["times"], state["values"], counts)

    def state(self) -> dict[str, Any]:
        counts = [[zone, *each] for zone, each in self.counts.items()]
        return {
            "columns": list(self.columns),
            "times": self.times,
            "values": self.values,
            "counts": counts,
        }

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
        values = np.vstack([self.values[:kept], latest.values])
        return evolve(self, times=times, values=values, counts={**self.counts, **latest.counts})

    def trimmed(self, forgetting: timedelta) -> Self:
        """Keep twice this much logged time, so that it is the mean age of a reading."""
        steps = np.minimum(np.diff(self.times, append=self.times[-1]), LONGEST_LOGGED_STEP)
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

    def log(self, clock: Clock) -> Readings:
        return Readings(
            self.times,
            dict(zip(self.columns, self.values.T, strict=True)),
            clock,
            counts=self.counts,
        )


def earlier_history(
    fit: Result, building: Building, columns: Sequence[str], first: float, clock: Clock
) -> History:
    """Return a fit's history in these columns. The run's `first` reading must come after it."""
    if "history" not in fit.arrays:
        raise InputError(
            "cannot start from this fit: it has no history.npz, which the rooms engine writes"
        )
    stored = History.restored(fit.arrays["history"])
    theirs = fit.clock
    if theirs.describe() != clock.describe():
        raise InputError(
            f"cannot start from this fit: its times are {theirs.describe()}, "
            f"but these are {clock.describe()}"
        )
    if stored.times[-1] >= first:
        raise InputError(
            f"cannot start from this fit: it ends at {clock.text(stored.times[-1])}, but the "
            f"readings begin at {clock.text(first)}. Give only later ones."
        )
    for name, zone in building.zones.items():
        if zone.columns("co2")[0] not in stored.columns:
            raise InputError(
                f"cannot start from this fit: it did not read the CO2 sensor of {name}"
            )
    known = dict(zip(stored.columns, stored.values.T, strict=True))
    blank = np.full(len(stored.times), np.nan)
    return History(
        columns,
        stored.times,
        np.column_stack([known.get(c, blank) for c in columns]),
        stored.counts,
    )
