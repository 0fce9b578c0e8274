"""What the service asks of wherever readings come from, and of wherever states go."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from queue import Empty, Queue, SimpleQueue
from typing import Any, NamedTuple, Protocol, TypeVar

import pandas as pd

LARGEST_MESSAGE = 16_384  # bytes
LARGEST_BATCH = 1000  # messages
POLL = 0.2  # seconds for which a feed waits, and so for which a stop may go unnoticed

Item = TypeVar("Item")

State = dict[str, Any]
"""What is published of one room at one time."""


class Message(NamedTuple):
    """A message as it arrived.

    Attributes
    ----------
    payload
        None if it was too large to keep.
    arrived
        Seconds since 1970.
    retained
        Whether the broker had stored it before the subscription.
    packet, resent
        The broker's number for it, and whether the broker may have delivered it before.
    """

    topic: str
    payload: bytes | None
    arrived: float
    retained: bool = False
    packet: int = 0
    resent: bool = False


class Batch(NamedTuple):
    """What a feed has brought since it was last asked.

    Attributes
    ----------
    now
        The time up to which nothing else has arrived. None while the feed is cut off, since
        messages may then be waiting elsewhere.
    rows, written
        Rows of a log, and when the log was last written to.
    overflow
        The count of messages that there was no room for.
    last
        Whether the feed has ended.
    """

    now: float | None
    messages: Sequence[Message] = ()
    rows: pd.DataFrame | None = None
    written: float = 0.0
    overflow: int = 0
    last: bool = False


class Feed(Protocol):
    def take(self) -> Batch:
        """Return what has come, after waiting `POLL` seconds at most."""

    def acknowledge(self) -> None:
        """Tell the sender that the last batch is on disk."""


class Outlet(Protocol):
    @property
    def idle(self) -> bool:
        """Whether all that was sent has been received, and more can be sent."""

    def send(self, states: Sequence[State]) -> None:
        """Publish states, in order."""

    def show(self, latest: Mapping[str, State], counts: Mapping[str, int]) -> None:
        """Keep up whatever is published beside the states, given each room's latest."""


def drain(
    queue: Queue[Item] | SimpleQueue[Item], arrival: Callable[[Item], float]
) -> tuple[list[Item], float]:
    """Take a batch from a queue. Also return the time up to which nothing is left in it."""
    items = []
    with suppress(Empty):
        items.append(queue.get(timeout=POLL))
        while len(items) < LARGEST_BATCH:
            items.append(queue.get_nowait())
        return items, arrival(items[-1])
    return items, time.time()
