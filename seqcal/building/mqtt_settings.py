"""The `[mqtt]` table of a building file."""

from collections.abc import Mapping

import attrs
from attrs import frozen

from seqcal.util.errors import InputError

_LONGEST_TOPIC = 65_535  # bytes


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
