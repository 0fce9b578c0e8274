"""Follow logs that a logger is still writing."""

import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from seqcal.app.watch.feed import POLL, Batch
from seqcal.app.watch.pivot import PATIENCE
from seqcal.app.watch.tally import Tally
from seqcal.logs import Log
from seqcal.util.errors import InputError
from seqcal.util.times import Clock

_CHUNK = 256  # rows of a batch
_HEAD = 16_384  # bytes from a file's start, for its headers
_OVERLAP = 65_536  # bytes that are read again, so that the reader sees enough rows
_NOT_PLAIN = (b"\x1f\x8b", b"PK", b"PAR1", b"\xd0\xcf", b"\xff\xfe", b"\xfe\xff")


class _Seen(NamedTuple):
    """A file as it was when last read."""

    size: int
    written: float
    head: bytes


def _look(path: Path) -> _Seen:
    with path.open("rb") as file:
        status = path.stat()
        return _Seen(status.st_size, status.st_mtime, file.read(_HEAD))


def _excerpt(path: Path, now: _Seen, before: _Seen | None) -> bytes:
    """Return a text file's whole lines, less its middle if it has only grown since `before`."""
    with path.open("rb") as file:
        if now.head.startswith(_NOT_PLAIN):
            return file.read()
        head = b""
        has_grown = before is not None and now.size >= before.size and now.head == before.head
        if before and has_grown and before.size > 2 * _HEAD + _OVERLAP and b"\n" in now.head:
            head = now.head[: now.head.rfind(b"\n") + 1]
            file.seek(before.size - _OVERLAP)
            file.readline()
        text = head + file.read()
    return text[: max(text.rfind(b"\n"), text.rfind(b"\r")) + 1]


class GrowingLog:
    """Reads some logs whenever they change, and gives the rows that are still of use.

    Parameters
    ----------
    read
        Reads files as one log.
    earliest
        Returns the time, in seconds, before which rows are of no more use.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        read: Callable[[list[Path]], Log],
        earliest: Callable[[], float],
        tally: Tally,
    ) -> None:
        self._paths = paths
        self._read = read
        self._earliest = earliest
        self._tally = tally
        self._seen: Sequence[_Seen] = ()  # at the last look
        self._last_read: Sequence[_Seen] = ()  # at the last look that gave rows
        self._needs_whole = True
        self._rows = pd.DataFrame()  # yet to be given
        self._read_at = 0.0

    def _read_copies(self, whole: bool) -> Log:
        """Read copies, since the reader takes whole files and these may change meanwhile."""
        with tempfile.TemporaryDirectory() as scratch:
            copies = [Path(scratch, str(k), path.name) for k, path in enumerate(self._paths)]
            for k, (copy, path) in enumerate(zip(copies, self._paths, strict=True)):
                copy.parent.mkdir()
                before = None if whole else self._last_read[k]
                copy.write_bytes(_excerpt(path, self._seen[k], before))

            def renamed(text: str) -> str:
                for copy, path in zip(copies, self._paths, strict=True):
                    text = text.replace(str(copy), str(path))
                return text

            try:
                log = self._read(copies)
            except InputError as error:
                raise InputError(renamed(str(error))) from None
        for warning in log.warnings if whole else ():  # those of an excerpt misnumber the rows
            self._tally.warn(renamed(warning))
        return log

    def _read_log(self) -> Log:
        if not self._needs_whole:
            # On an error, the part that was left out may settle a doubt, such as a date's order.
            with suppress(InputError):
                return self._read_copies(whole=False)
        return self._read_copies(whole=True)

    def _refresh(self) -> None:
        try:
            seen = [_look(path) for path in self._paths]
            if seen == self._seen:
                return
            self._seen = seen
            log = self._read_log()
        except OSError as error:  # as for a moment while a log is rotated
            self._wait_or_refuse(f"{error.filename} cannot be read: {error.strerror}.")
            return
        except InputError as error:
            self._wait_or_refuse(str(error))
            return
        # A value that stands until the next would be carried over the part that is left out.
        self._needs_whole = any(series.held for series in log.series.values())
        index = log.table.index
        self._rows = log.table[Clock.of(index).seconds(index) >= self._earliest()]
        self._last_read = seen
        self._read_at = time.monotonic()

    def _wait_or_refuse(self, trouble: str) -> None:
        """Refuse a log that is wrong from the start, unless it has no rows yet."""
        is_new = any(each.size < _HEAD and each.head.count(b"\n") < 2 for each in self._seen)
        if not (self._last_read or is_new):
            raise InputError(trouble) from None
        self._tally.warn(f"{trouble} Waiting for the log to change.")

    def _ready_rows(self) -> int:
        """Count the rows to give now. The last one waits a little for the sensors that it lacks."""
        count = len(self._rows)
        is_fresh = time.monotonic() - self._read_at < PATIENCE
        if count and is_fresh and self._rows.iloc[-1].isna().any():
            count -= 1
        return min(count, _CHUNK)

    def take(self) -> Batch:
        if not self._ready_rows():
            time.sleep(POLL)
            self._refresh()
        if not (count := self._ready_rows()):
            return Batch(time.time())
        rows = self._rows.iloc[:count]
        self._rows = self._rows.iloc[count:]
        return Batch(None, rows=rows, written=max(each.written for each in self._last_read))

    def acknowledge(self) -> None:
        """A log keeps its rows."""
