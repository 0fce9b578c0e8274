"""JSON Lines, as a feed and as an outlet."""

import json
import os
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from queue import Queue
from typing import TextIO

from seqcal.app.watch.feed import LARGEST_BATCH, LARGEST_MESSAGE, Batch, Message, State, drain
from seqcal.app.watch.inbox import STANDARD_INPUT
from seqcal.util.errors import InputError

_BLOCK = 65_536  # bytes


def _lines(descriptor: int) -> Iterator[bytes | None]:
    """Yield each line, or None for one that is too long, without ever holding such a one."""
    rest = b""
    # A thread that waits in Python's buffered reader would abort the interpreter's exit.
    while block := os.read(descriptor, _BLOCK):
        *whole, rest = (rest + block).split(b"\n")
        yield from (line if len(line) <= LARGEST_MESSAGE else None for line in whole)
        rest = rest[: LARGEST_MESSAGE + 1]
    yield rest if len(rest) <= LARGEST_MESSAGE else None


class LineFeed:
    """Reads a file descriptor in a thread, which notes when each line arrives."""

    def __init__(self, descriptor: int) -> None:
        self._queue: Queue[Message] = Queue(LARGEST_BATCH)
        self._reader = threading.Thread(target=self._read, args=[descriptor], daemon=True)
        self._reader.start()

    def _read(self, descriptor: int) -> None:
        for line in _lines(descriptor):
            if line is None or line.strip():
                self._queue.put(Message(STANDARD_INPUT, line, time.time()))

    def take(self) -> Batch:
        ended = not self._reader.is_alive()
        messages, now = drain(self._queue, lambda message: message.arrived)
        return Batch(now, messages, last=ended and self._queue.empty())

    def acknowledge(self) -> None:
        """A pipe takes no acknowledgements."""


class LineOutlet:
    """Prints each state on a line."""

    idle = True

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def send(self, states: Sequence[State]) -> None:
        try:
            self._stream.writelines(json.dumps(state) + "\n" for state in states)
            self._stream.flush()
        except OSError as error:
            raise InputError(f"cannot write to standard output: {error.strerror}") from error

    def show(self, latest: Mapping[str, State], counts: Mapping[str, int]) -> None:
        """Nothing is printed beside the states."""
