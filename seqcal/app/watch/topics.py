"""The topics that a building is published under."""

import re
import unicodedata
from hashlib import sha256
from urllib.parse import quote

from attrs import frozen

ONLINE = "online"
OFFLINE = "offline"
_LONGEST_LEVEL = 200  # characters
_LONGEST_SLUG = 60
_DIGEST_LENGTH = 8


def _digest(*names: str) -> str:
    return sha256(ascii(names).encode()).hexdigest()[:_DIGEST_LENGTH]


def level(name: str) -> str:
    """Make one level of a topic from a name. Different names give different levels.

    Separators, wildcards, and what brokers refuse are written as in a URL: `a/b` is `a%2Fb`.
    """
    escaped = "".join(
        mark if mark.isprintable() and mark not in "/+#%" else quote(mark, "", errors="replace")
        for mark in name
    )
    if 0 < len(escaped) <= _LONGEST_LEVEL:
        return escaped
    return f"{escaped[:_LONGEST_LEVEL]}%-{_digest(name)}"


def identifier(*names: str) -> str:
    """Make a unique name of ASCII letters, digits and underscores."""
    plain = unicodedata.normalize("NFKD", " ".join(names)).encode("ascii", "ignore").decode()
    slug = "_".join(re.findall("[a-z0-9]+", plain.lower()))[:_LONGEST_SLUG]
    return "_".join(filter(None, ["seqcal", slug, _digest(*names)]))


@frozen
class Topics:
    """Those of the building of this name."""

    building: str

    @property
    def _root(self) -> str:
        return f"seqcal/{level(self.building)}"

    @property
    def status(self) -> str:
        return f"{self._root}/status"

    @property
    def counts(self) -> str:
        return f"{self._root}/counts"

    def state(self, zone: str) -> str:
        return f"{self._root}/{level(zone)}/state"

    def availability(self, zone: str) -> str:
        return f"{self._root}/{level(zone)}/availability"
