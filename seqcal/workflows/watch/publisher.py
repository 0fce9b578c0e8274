"""A broker as the outlet of a building's states."""

import json
import math
from collections.abc import Mapping, Sequence
from time import monotonic
from typing import TYPE_CHECKING

from seqcal.workflows.watch.discovery import discovery_messages
from seqcal.workflows.watch.feed import State
from seqcal.workflows.watch.topics import OFFLINE, ONLINE, Topics

if TYPE_CHECKING:
    from seqcal.workflows.watch.broker import BrokerLink

_COUNTS_EVERY = 10.0  # seconds at least


class Publisher:
    """Publishes the states, and at each connection what the broker should retain beside them.

    `discovery` is Home Assistant's prefix, or None to announce nothing.
    """

    def __init__(
        self, link: "BrokerLink", topics: Topics, zones: Sequence[str], discovery: str | None
    ) -> None:
        self._link = link
        self._topics = topics
        self._zones = zones
        self._discovery = discovery
        self._announced = 0  # the number of the connection
        self._retained: dict[str, str] = {}
        self._counted_at = -math.inf

    @property
    def idle(self) -> bool:
        return self._link.idle and self._announced == self._link.connection

    def _keep(self, topic: str, payload: str) -> None:
        if self._retained.get(topic) != payload:
            self._retained[topic] = payload
            self._link.publish(topic, payload)

    def _keep_availability(self, zone: str, available: bool) -> None:
        self._keep(self._topics.availability(zone), ONLINE if available else OFFLINE)

    def send(self, states: Sequence[State]) -> None:
        for state in states:
            self._link.publish(self._topics.state(state["zone"]), json.dumps(state))
        # Afterwards, so that a room that comes back never shows an old state.
        for zone, state in {state["zone"]: state for state in states}.items():
            self._keep_availability(zone, state["available"])

    def show(self, latest: Mapping[str, State], counts: Mapping[str, int]) -> None:
        link = self._link
        link.check()
        if link.ready and self._announced != link.connection:
            self._announced = link.connection
            self._announce(latest)
        if link.ready and monotonic() - self._counted_at >= _COUNTS_EVERY:
            self._counted_at = monotonic()
            self.send_counts(counts)

    def send_counts(self, counts: Mapping[str, int]) -> None:
        """Publish what has become of the readings, if that is news."""
        self._keep(self._topics.counts, json.dumps(counts))

    def _announce(self, latest: Mapping[str, State]) -> None:
        self._retained.clear()
        if self._discovery is not None:
            for topic, config in discovery_messages(self._topics, self._zones, self._discovery):
                self._link.publish(topic, json.dumps(config))
        if self._link.forgotten:
            self.send(list(latest.values()))
        for zone in self._zones:
            self._keep_availability(zone, zone in latest and latest[zone]["available"])
        self._link.publish(self._topics.status, ONLINE)
