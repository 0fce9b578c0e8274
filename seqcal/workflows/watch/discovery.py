"""The messages that make each room a device in Home Assistant.

See https://www.home-assistant.io/integrations/mqtt/#mqtt-discovery, and the pages of its MQTT
sensor and binary sensor. Both take the text `None` for a state that is not known, and that is how
a template writes JSON's null.
"""

from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

from seqcal.workflows.watch.topics import Topics, identifier

PREFIX = "homeassistant"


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
