"""A reason to distrust a result."""

from typing import NamedTuple


class Doubt(NamedTuple):
    """Its kind, the zone that it is about (empty for all), and what to tell the user."""

    kind: str
    zone: str
    text: str
