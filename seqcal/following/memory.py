"""The one memory of some rooms: their history, and the lesson that was last drawn from it."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from seqcal.building.spec import Building
from seqcal.following.history import History, logged_time
from seqcal.following.learning import YOUNG, Lesson, is_young, learn
from seqcal.switching.posing import PosedLog, TooFewReadings
from seqcal.switching.tuning import Tuning
from seqcal.util.arrays import Floats
from seqcal.util.clock import Clock
from seqcal.util.times import HOUR

# Without hindsight the timing is less sure, and that covers part of the error of the scale.
TUNING = Tuning(effort=80_000, counts_regimes=False, follows_ridges=False, people_error=0.38)
# Shares by which the history grows before it is learned again, and before a fresh search. The cost
# of all lessons is then a fixed multiple of the last one's.
_GROWTH = 0.15
_GROWTH_FOR_SEARCH = 0.8
# A young room is searched afresh each time, and at once when its CO2 goes where it never was.
_GROWTH_IF_SHORT = 0.06  # a few hours are quickly learned
_GROWTH_IF_UNSTIRRED = 0.4
_WIDER = 1.15
_LEAST_RISE = 40.0  # ppm
_CONTEXT = 8 * HOUR  # of readings, after which the filter has forgotten how it started
_FEWEST_IN_CONTEXT = 24


def _ranges(values: Floats) -> Floats:
    return np.asarray(np.fmax.reduce(values) - np.fmin.reduce(values))


class RoomMemory:
    """Takes each reading in once, and poses the latest ones with what the earlier ones taught."""

    def __init__(self, building: Building, columns: Sequence[str], forgetting: timedelta) -> None:
        self._building = building
        self._forgetting = forgetting
        self._sensors = [
            columns.index(column)
            for zone in building.zones.values()
            for column in zone.columns("co2")
        ]
        self.history = History.blank(columns)
        self.lesson: Lesson | None = None
        self._learned_at = -np.inf
        self._until_search = 0.0  # seconds of further readings
        self._stored: Mapping[str, Any] | None = None  # a lesson that waits for the clock

    def add(self, rows: History) -> None:
        """Take in rows. Those that are known already may have had blanks filled in since."""
        later = rows.rows(rows.times > self._learned_at)
        self.history = self.history.with_latest(later)

    def _pose(self, history: History, clock: Clock) -> PosedLog:
        return PosedLog(self._building, history.log(clock), {}, TUNING)

    def _learn(self, clock: Clock) -> None:
        history = self.history.trimmed(self._forgetting)
        posed = self._pose(history, clock)
        self._until_search -= logged_time(self.history.since(self._learned_at).times)
        afresh = is_young(posed) or self._until_search <= 0
        self.lesson = learn(posed, self.lesson, afresh)
        self.history = history
        self._learned_at = history.times[-1]
        if afresh:
            self._until_search = _GROWTH_FOR_SEARCH * logged_time(history.times)

    def _is_due(self, lesson: Lesson) -> bool:
        old = self.history.until(self._learned_at)
        if lesson.logged < YOUNG:
            before, now = (_ranges(each.values[:, self._sensors]) for each in (old, self.history))
            if (now > _WIDER * before + _LEAST_RISE).any():
                return True
        new = logged_time(self.history.since(self._learned_at).times)
        growth = _GROWTH if lesson.posed.is_long else _GROWTH_IF_SHORT
        growth = _GROWTH_IF_UNSTIRRED if lesson.unstirred else growth
        return new >= growth * lesson.logged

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

    def latest(self, start: float, clock: Clock) -> PosedLog | None:
        """Pose the readings from `start` on, after learning if that is due. None if too few."""
        if self._stored is not None:
            posed = self._pose(self.history.until(self._learned_at), clock)
            self.lesson, self._stored = Lesson.restored(posed, self._stored), None
        try:
            if self.lesson is None or self._is_due(self.lesson):
                self._learn(clock)
            assert self.lesson is not None
            later = self.lesson.posed.following(self._context(start).log(clock))
            if later.sensed.keys() - self.lesson.shapes.keys():  # a sensor has come to life
                self._learn(clock)
                later = self.lesson.posed.following(self._context(start).log(clock))
        except TooFewReadings:
            self.history = self.history if self.lesson else self.history.trimmed(self._forgetting)
            return None
        return later

    def state(self) -> dict[str, Any]:
        return {
            "history": self.history.state(),
            "lesson": self._stored or (self.lesson and self.lesson.state()),
            "schedule": np.array([self._learned_at, self._until_search]),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.history = History.restored(state["history"])
        self.lesson = None
        self._stored = state["lesson"]
        self._learned_at, self._until_search = state["schedule"].tolist()
