"""Find the values in a message, as devices write them."""

import json
import math
from typing import Any

from seqcal.logs.cells import NO_VALUE, SWITCHES
from seqcal.workflows.watch.feed import LARGEST_MESSAGE
from seqcal.workflows.watch.tally import Dropped, shortened

ABSENT = object()
"""What `find` gives for a key that is not there. JSON's null is a value."""


def decode(payload: bytes | None) -> Any:
    """Return a message's JSON, or else its text."""
    if payload is None:
        raise Dropped("oversized", f"a message has more than {LARGEST_MESSAGE:,} bytes")
    try:
        # Firmware in C often sends the zero that ends its string.
        text = payload.decode("utf-8-sig").rstrip("\0").strip()
    except UnicodeDecodeError:
        raise Dropped("malformed", f"{shortened(payload)} is not UTF-8 text") from None
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def find(content: Any, path: str) -> Any:
    """Look up a key. Dots lead into nested objects and lists, unless a key has them itself."""
    if isinstance(content, list):
        content = {str(place): item for place, item in enumerate(content)}
    if not isinstance(content, dict):
        return ABSENT
    if path in content:
        return content[path]
    for dot in (place for place, mark in enumerate(path) if mark == "."):
        found = find(content.get(path[:dot]), path[dot + 1 :])
        if found is not ABSENT:
            return found
    return ABSENT


def number(value: Any) -> float:
    """Read a number or the state of a switch. A usual mark for no value gives NaN."""
    if isinstance(value, dict | list):
        raise Dropped("malformed", f"{shortened(value)} has parts, so it needs a `field`")
    text = str(value).strip().lower()
    if text in NO_VALUE:
        return math.nan
    if text in SWITCHES:
        return SWITCHES[text]
    try:
        found = float(text)
    except ValueError:
        found = math.nan
    if not math.isfinite(found) or "_" in text:  # which Python alone allows in a number
        raise Dropped("malformed", f"{shortened(value)} is not a number")
    return found
