"""The states that their receiver has yet to confirm."""

from collections import deque
from collections.abc import Mapping
from typing import Any

from seqcal.app.watch.feed import Outlet, State

_MOST_WAITING = 5000  # beyond which the oldest are left to tracks.csv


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
