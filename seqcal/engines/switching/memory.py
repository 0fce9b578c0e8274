"""What the online filter keeps of some rooms: their recent readings, and its last refit."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any, Self

import numpy as np
from attrs import evolve, frozen

from seqcal.building.spec import Building
from seqcal.core.priors import Prior
from seqcal.core.readings import Readings, TooFewReadings
from seqcal.core.sampler import Sampler
from seqcal.core.series import LONGEST_LOGGED_STEP, logged_time
from seqcal.engines.switching.model import SwitchingModel
from seqcal.engines.switching.refitting import LITTLE_DATA, Refit, has_little_data, refit_rooms
from seqcal.engines.switching.tuning import Tuning
from seqcal.results.result import Result
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError
from seqcal.util.times import HOUR, MINUTE, Clock

_MOST_ROWS = 21_000  # beyond which one a minute is kept

# Shares by which the history grows before a refit, and before a fresh search. The cost
# of all refits is then a fixed multiple of the last one's.
_GROWTH = 0.15
_GROWTH_FOR_SEARCH = 0.8
# With little data, each refit searches afresh, and a new range of CO2 calls for one at once.
_GROWTH_IF_SHORT = 0.06  # a few hours are quickly refitted
_GROWTH_IF_UNEXCITED = 0.4
_WIDER = 1.15
_LEAST_RISE = 40.0  # ppm
_CONTEXT = 8 * HOUR  # of readings, after which the filter has forgotten how it started
_FEWEST_IN_CONTEXT = 24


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
    def of(cls, log: Readings) -> Self:
        return cls(list(log.columns), log.times, np.column_stack(list(log.columns.values())))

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
        return Readings(self.times, dict(zip(self.columns, self.values.T, strict=True)), clock)


def earlier_history(
    fit: Result, building: Building, columns: Sequence[str], first: float, clock: Clock
) -> History:
    """Return a fit's history in these columns. The run's `first` reading must come after it."""
    if "history" not in fit.arrays:
        raise InputError(
            "cannot start from this fit: it has no history.npz, which the switching engine writes"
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
    return History(columns, stored.times, np.column_stack([known.get(c, blank) for c in columns]))


def _ranges(values: Floats) -> Floats:
    return np.asarray(np.fmax.reduce(values) - np.fmin.reduce(values))


class RoomMemory:
    """Takes each reading in once, and refits the static parameters as the readings grow.

    Its attributes are replaced and never changed in place, so a shallow copy is a snapshot.
    """

    def __init__(
        self,
        building: Building,
        columns: Sequence[str],
        forgetting: timedelta,
        tuning: Tuning,
        priors: Mapping[str, Prior],
        sampler: Sampler,
    ) -> None:
        self._building = building
        # Filtered intervals are already wider than smoothed ones, because arrival times are
        # uncertain. So the added error of the logarithm of a count is smaller than in `fit`.
        quicker: dict[str, Any] = {
            "effort": 80_000,
            "counts_regimes": False,
            "follows_ridges": False,
        }
        self._tuning = evolve(tuning, people_error=0.38, **quicker)
        self._priors = priors
        self._sampler = sampler
        self._forgetting = forgetting
        self._sensors = [
            columns.index(column)
            for zone in building.zones.values()
            for column in zone.columns("co2")
        ]
        self.history = History.blank(columns)
        self.refit: Refit | None = None
        self._refitted_at = -np.inf
        self._until_search = 0.0  # seconds of further readings
        self._stored: Mapping[str, Any] | None = None  # a refit that waits for the clock

    def add(self, rows: History) -> None:
        """Take in rows. Those that are known already may have had blanks filled in since."""
        later = rows.rows(rows.times > self._refitted_at)
        self.history = self.history.with_latest(later)

    def _build(self, history: History, clock: Clock) -> SwitchingModel:
        return SwitchingModel(self._building, history.log(clock), self._tuning, self._priors)

    def _run_refit(self, clock: Clock, seed: int) -> None:
        history = self.history.trimmed(self._forgetting)
        rooms = self._build(history, clock)
        self._until_search -= logged_time(self.history.since(self._refitted_at).times)
        afresh = has_little_data(rooms) or self._until_search <= 0
        self.refit = refit_rooms(rooms, self.refit, afresh, self._sampler, seed)
        self.history = history
        self._refitted_at = history.times[-1]
        if afresh:
            self._until_search = _GROWTH_FOR_SEARCH * logged_time(history.times)

    def _is_due(self, refit: Refit) -> bool:
        old = self.history.until(self._refitted_at)
        if refit.logged < LITTLE_DATA:
            before, now = (_ranges(each.values[:, self._sensors]) for each in (old, self.history))
            if (now > _WIDER * before + _LEAST_RISE).any():
                return True
        new = logged_time(self.history.since(self._refitted_at).times)
        growth = _GROWTH if refit.rooms.is_long else _GROWTH_IF_SHORT
        growth = _GROWTH_IF_UNEXCITED if refit.unexcited else growth
        return new >= growth * refit.logged

    def _context(self, start: float) -> History:
        """Return the rows from well before `start`, and from before any sensor came to rest."""
        times = self.history.times
        for column in self.history.values.T[self._sensors]:
            read = np.flatnonzero(~np.isnan(column))
            if len(read) and times[read[-1]] >= start:
                other = read[column[read] != column[read[-1]]]
                start = min(start, times[other[-1]] if len(other) else times[0])
        before = times[max(0, int(np.searchsorted(times, start)) - _FEWEST_IN_CONTEXT)]
        return self.history.since(min(before, start - _CONTEXT))

    def latest(self, start: float, clock: Clock, seed: int) -> SwitchingModel | None:
        """Model the readings from `start` on, after a refit if one is due. None if too few."""
        if self._stored is not None:
            rooms = self._build(self.history.until(self._refitted_at), clock)
            self.refit, self._stored = Refit.restored(rooms, self._stored), None
        try:
            if self.refit is None or self._is_due(self.refit):
                self._run_refit(clock, seed)
            assert self.refit is not None
            later = self.refit.rooms.continued(self._context(start).log(clock))
            if later.sensed.keys() - self.refit.shapes.keys():  # a sensor has come to life
                self._run_refit(clock, seed)
                later = self.refit.rooms.continued(self._context(start).log(clock))
        except TooFewReadings:
            self.history = self.history if self.refit else self.history.trimmed(self._forgetting)
            return None
        return later

    def state(self) -> dict[str, Any]:
        return {
            "history": self.history.state(),
            "refit": self._stored or (self.refit and self.refit.state()),
            "schedule": np.array([self._refitted_at, self._until_search]),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.history = History.restored(state["history"])
        self.refit = None
        self._stored = state["refit"]
        self._refitted_at, self._until_search = state["schedule"].tolist()
