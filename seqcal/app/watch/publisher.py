"""A broker as the outlet of a building's states, and their announcement to Home Assistant."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from time import monotonic
from typing import TYPE_CHECKING, Any, NamedTuple

from seqcal.app.watch.address import OFFLINE, ONLINE, Topics, identifier
from seqcal.app.watch.feed import State

PREFIX = "homeassistant"

if TYPE_CHECKING:
    from seqcal.app.watch.broker import BrokerLink

_COUNTS_EVERY = 10.0  # seconds at least


class _Entity(NamedTuple):
    """The state's `key` gives its value, and further keys its attributes."""

    component: str
    key: str
    name: str
    attributes: Sequence[str]
    options: Mapping[str, Any]


def _measured(unit: str, decimals: int, **options: str) -> dict[str, Any]:
    return {
        "unit_of_measurement": unit,
        "state_class": "measurement",
        "suggested_display_precision": decimals,
        **options,
    }


_PEOPLE = _measured("people", 1, icon="mdi:account-group")
_ENTITIES = (
    _Entity("sensor", "occupancy", "Occupancy", ["occupancy_lower", "occupancy_upper"], _PEOPLE),
    _Entity("sensor", "occupancy_lower", "Occupancy at least", [], _PEOPLE),
    _Entity("sensor", "occupancy_upper", "Occupancy at most", [], _PEOPLE),
    _Entity("binary_sensor", "presence", "Presence", ["occupied"], {"device_class": "occupancy"}),
    _Entity(
        "sensor",
        "air_changes",
        "Air changes",
        ["air_changes_lower", "air_changes_upper"],
        _measured("1/h", 1, icon="mdi:weather-windy"),
    ),
    _Entity(
        "sensor",
        "minutes_to_threshold",
        "Time to CO2 threshold",
        ["threshold", "minutes_to_threshold_earliest"],
        _measured("min", 0, device_class="duration"),
    ),
    _Entity("binary_sensor", "trusted", "Trusted", ["doubts", "warnings"], {"icon": "mdi:check"}),
)


def _value_template(entity: _Entity) -> str:
    value = f"value_json.{entity.key}"
    if entity.component == "binary_sensor":
        value = f"None if {value} is none else 'ON' if {value} else 'OFF'"
    return "{{ " + value + " }}"


def _attributes_template(keys: Sequence[str]) -> str:
    pairs = ", ".join(f"'{key}': value_json.{key}" for key in keys)
    return "{{ {" + pairs + "} | tojson }}"


def discovery_messages(
    topics: Topics, zones: Sequence[str], prefix: str
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the topic and the configuration of each entity of each room."""
    release = version("seqcal")
    for zone in zones:
        device = identifier(topics.building, zone)
        common = {
            "state_topic": topics.state(zone),
            "availability": [{"topic": topics.status}, {"topic": topics.availability(zone)}],
            "availability_mode": "all",
            "device": {
                "identifiers": [device],
                "name": f"{topics.building} {zone}" if zone != topics.building else zone,
                "manufacturer": "seqcal",
                "sw_version": release,
            },
            "origin": {"name": "seqcal", "sw_version": release},
        }
        for entity in _ENTITIES:
            unique = f"{device}_{entity.key}"
            config = {"name": entity.name, "unique_id": unique, **common, **entity.options}
            config["value_template"] = _value_template(entity)
            if entity.attributes:
                config["json_attributes_topic"] = topics.state(zone)
                config["json_attributes_template"] = _attributes_template(entity.attributes)
            yield f"{prefix}/{entity.component}/{unique}/config", config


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
