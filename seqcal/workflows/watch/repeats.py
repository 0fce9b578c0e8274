"""Recognise a message that the broker delivers again, even if it has no time of its own."""

from collections import deque
from collections.abc import Mapping
from typing import Any
from zlib import crc32

import numpy as np

from seqcal.workflows.watch.feed import LARGEST_BATCH, Message

# Only what was stored but not yet acknowledged comes again: the last batch or two.
_REMEMBERED = 4 * LARGEST_BATCH


class Repeats:
    """Remembers each topic's last message, and the latest deliveries."""

    def __init__(self) -> None:
        self._last: dict[str, int] = {}
        self._deliveries: deque[tuple[int, int]] = deque(maxlen=_REMEMBERED)

    def is_repeat(self, message: Message) -> bool:
        """Say whether a message was seen before, and remember it if not."""
        checksum = crc32(message.payload or b"", crc32(message.topic.encode()))
        delivery = message.packet, checksum
        if message.resent and delivery in self._deliveries:
            return True
        if message.packet:
            self._deliveries.append(delivery)
        if message.retained and self._last.get(message.topic) == checksum:
            return True
        self._last[message.topic] = checksum
        return False

    def state(self) -> dict[str, Any]:
        return {"last": list(self._last.items()), "deliveries": np.array(self._deliveries)}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._last = dict(state["last"])
        self._deliveries.extend(map(tuple, state["deliveries"].tolist()))
