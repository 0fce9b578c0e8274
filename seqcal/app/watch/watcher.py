"""A session that takes a feed's batches, and can be killed at any moment without loss."""

import math
import time
import traceback
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqcal.app.replay import run_record
from seqcal.app.session import Session
from seqcal.app.views import Estimate
from seqcal.app.watch.feed import Batch, Outlet, State
from seqcal.app.watch.inbox import Inbox
from seqcal.app.watch.states import FAILED, SILENT, Silence, unavailable, window_states
from seqcal.app.watch.store import Journal, WatchFolder, batch_entry, entry_batch
from seqcal.app.watch.tally import Dropped, Tally, logger
from seqcal.results import folder
from seqcal.results.result import Result
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError
from seqcal.util.text import counted, listed

_MOST_WAITING = 5000  # beyond which the oldest are left to tracks.csv

_CHECKPOINT_EVERY = 60.0  # seconds at least, which bounds the work that a kill undoes
_LONGEST_JOURNAL = 4_000_000  # bytes
_ROWS_BEFORE_DOUBT = 10  # after which a column that is still missing is named


class Outbox:
    """Keeps states, each with the number of its window, across a restart.

    Attributes
    ----------
    latest
        Each room's last state.
    delivered
        The number of windows whose states have all been received.
    """

    def __init__(self) -> None:
        self.latest: dict[str, State] = {}
        self.delivered = 0
        self._waiting: deque[tuple[int, State]] = deque(maxlen=_MOST_WAITING)
        self._sent: list[tuple[int, State]] = []

    def __len__(self) -> int:
        return len(self._sent) + len(self._waiting)

    def add(self, window: int, state: State) -> None:
        self.latest[state["zone"]] = state
        if window >= self.delivered:
            self._waiting.append((window, state))

    def mark_delivered(self, windows: int) -> None:
        """Note, on resuming, what had been received. Those windows may yet be estimated again."""
        self.delivered = max(self.delivered, windows)
        while self._waiting and self._waiting[0][0] < windows:
            self._waiting.popleft()

    def send(self, outlet: Outlet, windows_done: int) -> None:
        """Send what is waiting, once all that went before has been received."""
        if not outlet.idle:
            return
        self._sent = list(self._waiting)
        self._waiting.clear()
        outlet.send([state for _, state in self._sent])
        if outlet.idle:
            self._sent = []
        self.delivered = max(self.delivered, self._sent[0][0] if self._sent else windows_done)

    def state(self) -> dict[str, Any]:
        return {
            "latest": list(self.latest.values()),
            "delivered": self.delivered,
            "waiting": [*self._sent, *self._waiting],
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.latest = {each["zone"]: each for each in state["latest"]}
        self.delivered = state["delivered"]
        self._waiting.extend(map(tuple, state["waiting"]))


class Watcher:
    """Estimates each window that is due, stores it, and keeps its states for an outlet.

    What it does depends on its batches alone, so the journal brings back the same results.

    Parameters
    ----------
    inbox
        None if the feed is a log, which is its own journal.
    threshold
        In ppm.
    about
        Notes for run.json.
    """

    def __init__(
        self,
        session: Session,
        inbox: Inbox | None,
        silence: Silence,
        store: WatchFolder,
        tally: Tally,
        threshold: float,
        about: Mapping[str, Any],
    ) -> None:
        self.session = session
        self.tally = tally
        self.outbox = Outbox()
        self._inbox = inbox
        self._silence = silence
        self._store = store
        self._threshold = threshold
        self._about = about
        self._journal = Journal(store.path / folder.JOURNAL)
        self._saved_at = -math.inf
        self._saved_windows = 0
        self._columns_checked = False

    def open(self, afresh: bool) -> None:
        """Go on where the folder's earlier `watch` stopped, or else begin a new result in it."""
        path = self._store.path
        state = None if afresh else self._store.load()
        if state is None:
            folder.start(path, self._record())
        else:
            try:
                entries = self._restore(state)
            except InputError as error:
                raise InputError(f"{error} With --afresh, the old results are set aside.") from None
            self._redo(entries)
            self._mark_silent(time.time())
            done = counted(self.session.windows_done, "window")
            logger.info("Resumed from %s, after %s.", path, done)
        self.save()

    def _record(self) -> dict[str, Any]:
        return run_record(self.session, {**self._about, "command": folder.WATCH}, [])

    def _restore(self, state: dict[str, Any]) -> list[dict[str, Any]]:
        """Go back to a checkpoint, and return the journal's entries since."""
        own = state[folder.WATCH]
        source = self._store.path / folder.CHECKPOINT
        self.session.restore(state, source)
        if (own["inbox"] is None) != (self._inbox is None):
            followed = "a log" if own["inbox"] is None else "messages"
            raise InputError(f"cannot resume from {source}, which followed {followed}.")
        if self._inbox is not None:
            self._inbox.restore(own["inbox"])
        self._silence.restore(own["silence"])
        self.outbox.restore(own["outbox"])
        self.tally.restore(own["counts"])
        entries = self._journal.entries(own["checkpoint"])
        self._store.rewind(state)
        return entries

    def _redo(self, entries: list[dict[str, Any]]) -> None:
        self.outbox.mark_delivered(max((each.get("delivered", 0) for each in entries), default=0))
        list(self.estimate())  # a checkpoint may lie between two windows of one batch
        for entry in entries:
            if "messages" in entry:
                self._apply(entry_batch(entry))
                list(self.estimate())

    def take(self, batch: Batch) -> None:
        """Take in a batch. When this returns, its messages are on disk."""
        if self._apply(batch) and self._inbox is not None:
            self._journal.append(batch_entry(batch))

    def _apply(self, batch: Batch) -> bool:
        """Return whether anything has changed."""
        if batch.rows is not None:
            self._add_log_rows(batch.rows, batch.written)
        released = self._inbox is not None and self._add_messages(self._inbox, batch)
        fell_silent = batch.now is not None and self._mark_silent(batch.now)
        return bool(batch.messages or batch.overflow or released or fell_silent)

    def _add_messages(self, inbox: Inbox, batch: Batch) -> bool:
        """Return whether any row was completed."""
        if batch.overflow:
            reason = Dropped("too_frequent", "messages come faster than they can be stored")
            self.tally.drop(reason, "The broker", batch.overflow)
        for message in batch.messages:
            inbox.admit(message, self.session.buffer.earliest)
        patience_at = -math.inf if batch.now is None else batch.now
        rows = inbox.release(math.inf if batch.last else patience_at)
        if rows is None:
            return False
        self._store.append_readings(rows)
        times, values, notes = self.session.read(rows, live=True)
        heard = batch.messages[-1].arrived if batch.messages else batch.now
        assert heard is not None
        self._add(times, values, notes, heard)
        return True

    def _add_log_rows(self, rows: pd.DataFrame, written: float) -> None:
        times, values, notes = self.session.read(rows, live=True)
        buffer = self.session.buffer
        before = np.isfinite(buffer.values).sum()
        self._add(times, values, notes, written)
        self.tally.count("accepted", int(np.isfinite(buffer.values).sum() - before))

    def _add(self, times: Floats, values: Floats, notes: Iterable[str], heard: float) -> None:
        buffer = self.session.buffer
        is_first = not len(buffer.times)
        for note in [*notes, *buffer.add(times, values)]:
            self.tally.warn(note)
        self._silence.hear(times, values, heard)
        if is_first:  # the clock is now known
            folder.write_record(self._store.path, self._record())
        if not self._columns_checked and len(buffer.times) >= _ROWS_BEFORE_DOUBT:
            self._columns_checked = True
            self._name_missing_columns()

    def _name_missing_columns(self) -> None:
        buffer = self.session.buffer
        if inputs := [repr(name) for name in buffer.missing_inputs()]:
            logger.warning("Nothing is estimated until a value comes for %s.", listed(inputs))
        columns = zip(self.session.intake.measured, buffer.values.T, strict=False)
        sensors = [repr(name) for name, values in columns if np.isnan(values).all()]
        if sensors:
            logger.warning("No reading has come yet for %s.", listed(sensors))

    def _mark_silent(self, now: float) -> bool:
        """Make the rooms unavailable whose sensors have just fallen silent. Say if any has."""
        since = {zone: self._silence.silent_from(zone, now) for zone in self._available_rooms()}
        silent = {zone: start for zone, start in since.items() if start is not None}
        for zone, start in silent.items():
            self.tally.warn(f"Room {zone!r} is unavailable: its sensor is silent.")
            self._withdraw(zone, start, SILENT)
        return bool(silent)

    def _available_rooms(self) -> list[str]:
        return [zone for zone, state in self.outbox.latest.items() if state["available"]]

    def _withdraw(self, zone: str, time: float, reason: str) -> None:
        clock = self.session.clock
        assert clock is not None
        state = unavailable(zone, time, clock, self._threshold, reason)
        self.outbox.add(self.session.windows_done, state)

    def _due_results(self) -> Iterator[tuple[Estimate, list[Result]]]:
        """Pass over a window whose numbers fail. It would fail again after every restart."""
        session = self.session
        while True:
            try:
                yield from session.due(session.planned_rows(None))
            except (ArithmeticError, ValueError) as error:
                # A first window that fails points to the building file, which the user must mend.
                if not session.windows_done or not session.skip_window():
                    raise
                self._mark_failed(error)
            else:
                return

    def _mark_failed(self, error: Exception) -> None:
        # The cause may be a fault of the program, which the traceback would show.
        cause = "".join(traceback.format_exception(error))
        self.tally.warn(f"A window could not be estimated, and is passed over.\n{cause}")
        for zone in self._available_rooms():
            self._withdraw(zone, self.session.buffer.end, FAILED)

    def estimate(self) -> Iterator[None]:
        """Do each window that is due, and yield after it."""
        session = self.session
        for estimate, results in self._due_results():
            tables = estimate.tables
            folder.append(self._store.path, tables)
            tracks = tables.columns("tracks")
            clock = tables.clock
            for state in window_states(tracks, results, self._silence, clock, self._threshold):
                self.outbox.add(estimate.window, state)
            self._silence.forget(session.buffer.end)
            if not estimate.window:
                logger.info("The first estimate is of %s.", clock.text(session.buffer.end))
            yield

    def publish(self, outlet: Outlet) -> None:
        """Give an outlet what it lacks, if it can take it."""
        delivered = self.outbox.delivered
        self.outbox.send(outlet, self.session.windows_done)
        if self.outbox.delivered > delivered:
            self._journal.append({"delivered": self.outbox.delivered})
        outlet.show(self.outbox.latest, self.tally.counts)

    def save_if_due(self) -> None:
        """Write a checkpoint if it would spare much work, or the files have grown too large."""
        estimated = self.session.windows_done > self._saved_windows
        is_time = estimated and time.monotonic() - self._saved_at >= _CHECKPOINT_EVERY
        if is_time or self._journal.size > _LONGEST_JOURNAL or self._store.full_files():
            self.save()

    def save(self) -> None:
        """Write a checkpoint, which takes the place of the journal."""
        own = {
            "inbox": self._inbox and self._inbox.state(),
            "silence": self._silence.state(),
            "outbox": self.outbox.state(),
            "counts": self.tally.counts,
        }
        self._store.save(self.session.state(), own)
        self._journal.begin(self._store.checkpoints)
        self._saved_at = time.monotonic()
        self._saved_windows = self.session.windows_done
