"""From messages to rows of readings. Whatever cannot be used is counted, and dropped."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd
from attrs import asdict

from seqcal.building.mqtt_settings import Subscription
from seqcal.logs.options import ReadOptions
from seqcal.pipeline.intake import Intake
from seqcal.util.clock import Clock
from seqcal.util.text import listed
from seqcal.util.times import parse_duration
from seqcal.workflows.watch.feed import Message
from seqcal.workflows.watch.payloads import ABSENT, decode, find, number
from seqcal.workflows.watch.pivot import Pivot
from seqcal.workflows.watch.ranges import column_units, credible
from seqcal.workflows.watch.repeats import Repeats
from seqcal.workflows.watch.stamps import Timekeeper
from seqcal.workflows.watch.tally import Dropped, Tally, shortened

STANDARD_INPUT = "standard input"
"""The topic of JSON Lines. A line may leave out its time."""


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
        rows.attrs["seqcal_units"] = self._units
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
