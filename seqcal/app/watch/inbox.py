"""From messages to rows of readings. Whatever cannot be used is counted, and dropped."""

import json
import math
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
import pandas as pd
from attrs import asdict

from seqcal.app.watch.feed import LARGEST_BATCH, LARGEST_MESSAGE, Message
from seqcal.app.watch.pivot import Pivot, Timekeeper
from seqcal.app.watch.tally import Dropped, Tally, shortened
from seqcal.building.file import Subscription
from seqcal.core.intake import Intake
from seqcal.logs.cells import NO_VALUE, SWITCHES
from seqcal.logs.options import ReadOptions
from seqcal.util.errors import InputError, unknown
from seqcal.util.text import listed
from seqcal.util.times import Clock, parse_duration
from seqcal.util.units import (
    CONVERSIONS,
    STANDARD,
    UNITS_ATTRIBUTE,
    canonical_unit,
    conversion,
    header_unit,
)

ABSENT = object()
"""What `find` gives for a key that is not there. JSON's null is a value."""

_LARGEST = 1e12  # for any column. What overflows would stop the service again at every restart.

# Only what was stored but not yet acknowledged comes again: the last batch or two.
_REMEMBERED = 4 * LARGEST_BATCH

STANDARD_INPUT = "standard input"
"""The topic of JSON Lines. A line may leave out its time."""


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


class Credible(NamedTuple):
    """The least and the most that a column may hold."""

    low: float = -_LARGEST
    high: float = _LARGEST
    unit: str = ""


def column_units(intake: Intake, stated: Mapping[str, str]) -> dict[str, str]:
    """Check the `units` of a building file, and spell them as the reader does."""
    for column in stated.keys() - set(intake.columns):
        raise unknown("column", column, intake.columns, "[data] units")
    return {column: str(canonical_unit(unit)) for column, unit in stated.items()}


def credible(intake: Intake, column: str, units: Mapping[str, str]) -> Credible:
    """Return the range that the reader of logs would allow a column."""
    quantity = intake.rules.quantities.get(column, "")
    if quantity not in CONVERSIONS:
        return Credible()
    unit = units.get(column) or header_unit(column) or STANDARD[quantity]
    if unit not in CONVERSIONS[quantity]:
        if canonical_unit(unit) in (None, "none"):
            return Credible()
        raise InputError(f"column '{column}' is in {unit}, which is no unit of {quantity}")
    low, high = map(conversion(column, quantity, unit).reverse, intake.rules.ranges[column])
    return Credible(low, high, unit)


class Repeats:
    """Remembers each topic's last message, and the latest deliveries."""

    def __init__(self) -> None:
        self._last: dict[str, int] = {}
        self._deliveries: deque[tuple[int, int]] = deque(maxlen=_REMEMBERED)

    def is_repeat(self, message: Message) -> bool:
        """Say whether a message was seen before, and remember it if not."""
        checksum = crc32(message.payload or b"", crc32(message.topic.encode()))
        delivery = message.packet, checksum
        if message.resent and delivery in self._deliveries:
            return True
        if message.packet:
            self._deliveries.append(delivery)
        if message.retained and self._last.get(message.topic) == checksum:
            return True
        self._last[message.topic] = checksum
        return False

    def state(self) -> dict[str, Any]:
        return {"last": list(self._last.items()), "deliveries": np.array(self._deliveries)}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._last = dict(state["last"])
        self._deliveries.extend(map(tuple, state["deliveries"].tolist()))


def line_subscriptions(intake: Intake, options: ReadOptions) -> dict[str, Subscription]:
    """Describe JSON Lines, whose keys are the columns' own names."""
    time = options.time_column or "time"
    return {column: Subscription(STANDARD_INPUT, column, time) for column in intake.columns}


class Inbox:
    """Reads the messages of some subscriptions, which are given by column.

    `spacing` is the least time between two readings of a column, in seconds.
    """

    def __init__(
        self,
        intake: Intake,
        subscriptions: Mapping[str, Subscription],
        options: ReadOptions,
        spacing: float,
        tally: Tally,
    ) -> None:
        self.columns = list(dict.fromkeys(intake.columns))
        self._tally = tally
        self._units = column_units(intake, options.units)
        self._ranges = [credible(intake, column, self._units) for column in self.columns]
        self._topics: dict[str, dict[int, Subscription]] = {}
        for place, column in enumerate(self.columns):
            subscription = subscriptions[column]
            self._topics.setdefault(subscription.topic, {})[place] = subscription
        untimed = any(each.time is None for each in subscriptions.values())
        self._timekeeper = Timekeeper(options, needs_dates=untimed)
        self._repeats = Repeats()
        interval = parse_duration(options.interval) if options.interval else None
        self._pivot = Pivot(len(self.columns), len(intake.measured), spacing, interval)

    def admit(self, message: Message, earliest: float) -> None:
        """Take a message's readings, unless they are from before the time `earliest`."""
        if (wanted := self._topics.get(message.topic)) is None:
            return
        is_repeat = self._repeats.is_repeat(message)
        try:
            content = decode(message.payload)
            values = self._values(content, wanted)
        except Dropped as dropped:
            self._tally.drop(dropped, message.topic)
            return
        for place, value in values.items():
            try:
                if is_repeat:
                    raise Dropped("repeated")
                reading = self._checked(place, wanted[place], value)
                self._file(place, reading, self._stamp(content, wanted[place]), message, earliest)
                self._tally.count("accepted")
            except Dropped as dropped:
                self._tally.drop(dropped, f"'{self.columns[place]}' from {message.topic}")

    def _values(self, content: Any, wanted: Mapping[int, Subscription]) -> dict[int, Any]:
        """Pick out the values. A message may have only some of its topic's."""
        found = {
            place: content if each.field is None else find(content, each.field)
            for place, each in wanted.items()
        }
        if present := {place: value for place, value in found.items() if value is not ABSENT}:
            return present
        if content == "":  # which clears a retained message
            raise Dropped("blank")
        fields = listed([repr(each.field) for each in wanted.values()], 3)
        kind = "has none of" if isinstance(content, dict | list) else "is not JSON with"
        raise Dropped("malformed", f"{shortened(content)} {kind} {fields}")

    def _checked(self, place: int, subscription: Subscription, value: Any) -> float:
        reading = number(value)
        if math.isnan(reading):
            raise Dropped("blank")
        low, high, unit = self._ranges[place]
        if not low <= reading <= high:
            hint = f" {unit}. If the unit is another, name it under [data] `units`" if unit else ""
            raise Dropped("implausible", f"{reading:g}{hint}")
        return float(reading <= 0) if subscription.invert else reading

    def _stamp(self, content: Any, subscription: Subscription) -> Any:
        if subscription.time is None:
            return ABSENT
        stamp = find(content, subscription.time)
        if stamp is ABSENT:
            if subscription.topic != STANDARD_INPUT:
                raise Dropped("malformed", f"{shortened(content)} has no {subscription.time!r}")
            self._tally.warn(f"A line has no {subscription.time!r}, so it is timed by its arrival.")
        return stamp

    def _file(self, place: int, value: float, stamp: Any, message: Message, since: float) -> None:
        arrived = message.arrived
        if stamp is ABSENT:
            self._pivot.add_untimed(place, self._timekeeper.of_arrival(arrived), value, arrived)
        else:
            self._pivot.add(place, self._timekeeper.of_stamp(stamp, arrived), value, arrived, since)

    def release(self, now: float) -> pd.DataFrame | None:
        """Return the rows that are ready, if any, in the units in which they were sent."""
        times, values = self._pivot.release(now)
        if not len(times):
            return None
        assert self._timekeeper.clock is not None
        rows = pd.DataFrame(
            values, self._timekeeper.clock.times(times).rename("time"), self.columns
        )
        rows.attrs[UNITS_ATTRIBUTE] = self._units
        return rows

    def state(self) -> dict[str, Any]:
        clock = self._timekeeper.clock
        return {
            "clock": clock and asdict(clock),
            "repeats": self._repeats.state(),
            "pivot": self._pivot.state(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        if state["clock"] is not None:
            self._timekeeper.clock = Clock(**state["clock"])
        self._repeats.restore(state["repeats"])
        self._pivot.restore(state["pivot"])
