"""The `[run]` and `[mqtt]` tables of a building file."""

from collections.abc import Mapping
from typing import Any

import attrs
from attrs import frozen

from seqcal.building.standards import get_standard
from seqcal.core.likelihoods import (
    get_likelihood,
)
from seqcal.core.windows import Sliding, horizon_span
from seqcal.util import plugins
from seqcal.util.errors import InputError, unknown
from seqcal.util.times import parse_duration

_LONGEST_TOPIC = 65_535  # bytes

_TRACKINGS = ("adaptive", "paper")


@frozen
class Subscription:
    """Where a column arrives.

    Attributes
    ----------
    field, time
        The keys of the value and of its time in a JSON object, with dots between nested ones.
        Without `field` the message is a bare value; without `time` it is timed by its arrival.
    invert
        Whether on means off, as for a contact that is true while its window is closed.
    """

    topic: str
    field: str | None = None
    time: str | None = None
    invert: bool = False

    def __attrs_post_init__(self) -> None:
        topic = self.topic
        if "+" in topic or "#" in topic:
            raise InputError(f"the topic {topic!r} has a wildcard; name the topic of one sensor")
        if not topic or min(topic) < " " or len(topic.encode()) > _LONGEST_TOPIC:
            raise InputError(f"{topic[:80]!r} is no MQTT topic")
        if self.time is not None and self.field is None:
            raise InputError("`time` is a key of a JSON message, so the value needs a `field` too")


@frozen
class MqttSettings:
    """The live feed of a building, by column."""

    columns: Mapping[str, Subscription] = attrs.field(factory=dict)


@frozen
class RunSettings:
    """The `[run]` table: defaults for the flags of the same names."""

    sampler: str | None = None
    tracking: str | None = None
    window: int | str | None = None
    step: int | str | None = None
    horizon: int | str | None = None
    seed: int | None = None
    expanding: bool | None = None
    likelihood: str | None = None
    forgetting: str | None = None
    standard: str | None = None
    engine: str | None = None


def check_setting(key: str, value: Any) -> None:
    """Refuse a value that no run could take."""
    if key == "sampler" or (key == "engine" and value != "auto"):
        plugins.check_name(key, value)
    elif key == "likelihood":
        get_likelihood(value)
    elif key == "tracking" and value not in _TRACKINGS:
        raise unknown(key, value, _TRACKINGS)
    elif key in ("window", "step"):
        Sliding(**{"size" if key == "window" else key: value})
    elif key == "horizon":
        horizon_span(value)
    elif key in ("forgetting", "baseline"):
        parse_duration(value)
    elif key == "standard":
        get_standard(value)
    elif key == "seed" and value < 0:
        raise InputError(f"expected a whole number from 0 up, not {value}")
