"""What a run keeps of some rooms: their recent readings, and what those show of each room."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any, NamedTuple, Self

import numpy as np
from attrs import evolve, frozen

from seqcal.core.diagnostic import Diagnostic
from seqcal.core.series import logged_time
from seqcal.engines.rooms.blocks import CONTEXT, WEEK, Block, hours_read, rows_of, with_surroundings
from seqcal.engines.rooms.description import Description
from seqcal.engines.rooms.diagnostics import suspicion
from seqcal.engines.rooms.history import History
from seqcal.engines.rooms.inference import Findings, Inference
from seqcal.engines.rooms.observations import ROW
from seqcal.engines.rooms.observing import Logbook
from seqcal.util.arrays import Floats
from seqcal.util.times import HOUR, Clock

AHEAD = 4  # hours after a window that the network always sees, so that no horizon moves an estimate
_GROWTH = 0.03  # of the history, after which it is summarised again
_WIDER = 0.1  # of the range of its CO2, by which new readings may pass that range until then
_LEAST_WIDER = 25.0  # ppm


class Known(NamedTuple):
    """What the history showed, when it was last summarised."""

    thinning: Mapping[str, float]
    findings: Mapping[str, Findings]
    suspicions: Mapping[str, Diagnostic]


def _summarised(
    description: Description, history: History, clock: Clock, inference: Inference
) -> Known:
    """Summarise each room's last week of readings."""
    book = Logbook(description, history.log(clock))
    origin = history.times[-1]

    def last_week(times: Floats) -> Floats:
        return rows_of(origin, with_surroundings(hours_read(origin, times)[-WEEK:]))

    links = inference.links(book, [Block(last_week(history.times), slice(None))])
    findings, suspicions = {}, {}
    for name, sensed in book.sensed.items():
        room = description.spaces[name]
        block = Block(last_week(sensed.times), slice(-2, None))
        found = inference(book, links, room, block)
        assert found is not None
        findings[name] = found.findings
        if suspect := suspicion(book, room, block, found):
            suspicions[name] = suspect
    return Known(book.thinning, findings, suspicions)


@frozen(eq=False)
class Memory:
    """Takes each reading in once. It never changes; each step makes a new one.

    Attributes
    ----------
    summarised_at
        The time of the last reading that `known` has seen.
    known
        None after a checkpoint, which does not store it.
    """

    history: History
    summarised_at: float = -np.inf
    known: Known | None = None

    def with_rows(self, rows: History) -> Self:
        """Take in rows. Those that are known already may have had blanks filled in since."""
        later = rows.rows(rows.times > self.summarised_at)
        return evolve(self, history=self.history.with_latest(later))

    def _is_due(self, description: Description, known: Known) -> bool:
        old, new = self.history.until(self.summarised_at), self.history.since(self.summarised_at)
        if logged_time(new.times) >= _GROWTH * min(logged_time(old.times), WEEK * HOUR):
            return True
        for name, room in description.rooms.items():
            places = [self.history.columns.index(column) for column in room.zone.columns("co2")]
            before, now = old.values[:, places], new.values[1:, places]
            if np.isnan(now).all():
                continue
            if name not in known.findings or known.findings[name].summary is None:
                return True
            low, high = np.fmin.reduce(before), np.fmax.reduce(before)
            leeway = _WIDER * (high - low) + _LEAST_WIDER
            if ((now > high + leeway) | (now < low - leeway)).any():
                return True
        return False

    def up_to_date(
        self, description: Description, clock: Clock, inference: Inference, forgetting: timedelta
    ) -> Self:
        """Summarise the history again, if it has grown or gone beyond what was seen."""
        known = self.known
        if known is None and np.isfinite(self.summarised_at):
            known = _summarised(
                description, self.history.until(self.summarised_at), clock, inference
            )
        if known is not None and not self._is_due(description, known):
            return evolve(self, known=known)
        history = self.history.trimmed(forgetting)
        return type(self)(
            history, history.times[-1], _summarised(description, history, clock, inference)
        )

    def context(self, start: float) -> History:
        """Return the readings that the rows from `start` on depend on."""
        assert self.known is not None
        if any(each.summary is None for each in self.known.findings.values()):
            return self.history  # a decay test uses all of them
        # Screening needs more than the network does, to tell a frozen sensor.
        return self.history.since(start - 2 * CONTEXT * HOUR)

    def state(self) -> dict[str, Any]:
        return {"history": self.history.state(), "summarised_at": np.array(self.summarised_at)}

    @classmethod
    def restored(cls, state: Mapping[str, Any]) -> Self:
        return cls(History.restored(state["history"]), float(state["summarised_at"]))


def window_block(first: float, now: float, last: float, history_start: float | None) -> Block:
    """Return the rows for a window from `first` to `now`, and for its forecast until `last`.

    A row begins at `now`, so that its people and air are those of the moment.
    """
    wanted = int((first - now) // HOUR) - 1
    earliest = wanted - CONTEXT if history_start is None else int((history_start - now) // HOUR) - 1
    hours = np.arange(min(earliest, wanted), max(int((last - now) // HOUR) + 2, AHEAD + 2))
    starts = rows_of(now, hours)
    return Block(starts, slice(*np.searchsorted(starts, [now + wanted * HOUR, last + 2 * ROW])))
