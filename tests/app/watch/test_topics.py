"""Topics, and the discovery messages of Home Assistant."""

import json
import re
from urllib.parse import unquote

import jinja2
from hypothesis import example, given
from hypothesis import strategies as st

from seqcal.app.watch.address import Topics, identifier, level
from seqcal.app.watch.publisher import discovery_messages
from seqcal.app.watch.states import unavailable
from seqcal.util.times import Clock

NAMES = st.text(max_size=8) | st.text("/+#%$\0 aé_", max_size=4)
# What Home Assistant's pages on the MQTT sensor and binary sensor list, as far as it is used.
COMMON = {
    *["availability", "availability_mode", "device", "device_class", "icon", "name", "origin"],
    *["json_attributes_template", "json_attributes_topic", "state_topic", "unique_id"],
    "value_template",
}
OPTIONS = {
    "binary_sensor": COMMON,
    "sensor": COMMON | {"state_class", "suggested_display_precision", "unit_of_measurement"},
}


def test_ordinary_names_stand_as_they_are():
    topics = Topics("Office and hall")
    assert topics.status == "seqcal/Office and hall/status"
    assert topics.state("Büro 2") == "seqcal/Office and hall/Büro 2/state"
    assert topics.state("a/#") == "seqcal/Office and hall/a%2F%23/state"


@given(NAMES, NAMES)
@example("", "x" * 70_000)
def test_no_name_alters_a_topic(building, zone):
    topic = Topics(building).state(zone)
    assert re.fullmatch("seqcal/[^/+#]+/[^/+#]+/state", topic)
    assert topic.isprintable()
    assert len(topic.encode()) < 2000
    for topic, _ in discovery_messages(Topics(building), [zone], "homeassistant"):
        assert re.fullmatch("homeassistant/(binary_)?sensor/[a-zA-Z0-9_-]+/config", topic)


@given(NAMES.filter(bool))
def test_a_name_can_be_read_back_from_its_level(name):
    assert unquote(level(name)) == name


def test_names_that_are_alike_stay_apart():
    pairs = [("a b", "c"), ("a", "b c"), ("a", "b_c"), ("a", "B c"), ("a", "会"), ("a", "議")]
    assert len({identifier(*pair) for pair in pairs}) == len(pairs)


def entities(state):
    """Render each entity's value and attributes from a state."""
    found = {}
    for topic, config in discovery_messages(Topics("Office"), ["room"], "homeassistant"):
        assert config.keys() <= OPTIONS[topic.split("/")[1]]
        assert config["unique_id"] == topic.split("/")[2]
        assert config["state_topic"] == "seqcal/Office/room/state"
        assert config["availability_mode"] == "all"
        assert [each["topic"] for each in config["availability"]] == [
            "seqcal/Office/status",
            "seqcal/Office/room/availability",
        ]
        templates = config["value_template"], config.get("json_attributes_template", "{}")
        value, attributes = (
            jinja2.Template(text, undefined=jinja2.StrictUndefined).render(value_json=state)
            for text in templates
        )
        found[config["name"]] = value, json.loads(attributes)
    return found


def test_what_is_not_known_shows_as_unknown_and_never_as_empty():
    blank = unavailable("room", 0.0, Clock(), 1000.0)
    values = {name: value for name, (value, _) in entities(blank).items()}
    assert values.pop("Trusted") == "OFF"
    assert set(values.values()) == {"None"}

    known = {"occupancy": 2.5, "occupancy_lower": 0.0, "occupancy_upper": 4.0, "trusted": True}
    found = entities(blank | known | {"presence": False, "minutes_to_threshold": 0.0})
    assert found["Occupancy"] == ("2.5", {"occupancy_lower": 0, "occupancy_upper": 4})
    assert [found[name][0] for name in ("Presence", "Trusted")] == ["OFF", "ON"]
    assert found["Time to CO2 threshold"][0] == "0.0"
