"""Gather single readings into rows, and hold each row until the other sensors have had their say.

A window is due with its last row, so a row that went on half filled would give other estimates
than the same row in a log.
"""

import math
from bisect import bisect_left
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
from attrs import define, field

from seqcal.app.watch.tally import Dropped, shortened
from seqcal.logs.options import ReadOptions
from seqcal.util.arrays import Floats
from seqcal.util.text import hours_text
from seqcal.util.times import HOUR, MINUTE, SECONDS, Clock, parse_zone

_FIRST_DATE = 6e8  # seconds since 1970; a smaller number counts from some other start
_LAST_DATE = 6e9  # a larger one is in thousandths, or finer still
_COUNTS_A_SECOND = (1.0, 1e3, 1e6, 1e9)
_MOST_AHEAD = 5 * MINUTE
ZONE_HINT = "Check the sensor's clock, and `timezone` under [data]"

PATIENCE = 5.0  # seconds for which a row waits for the sensors that it lacks
_JITTER = 0.1  # share of the least spacing by which a reading may come early
_MOST_WAITING = 10_000  # rows
_MOST_REMEMBERED = 10_000  # times of one column


def _zone_name(moment: datetime) -> str:
    """Name a time's offset as the reader of logs does."""
    offset = f"{moment:%z}"
    return "UTC" if offset == "+0000" else f"{offset[:3]}:{offset[3:5]}"


def _local(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC).astimezone()


class Timekeeper:
    """Reads times. Those without an offset are in the stated zone, or else in this machine's.

    Attributes
    ----------
    clock
        That of the results. Unless a zone is stated, the first time decides it, as in a log.
    """

    def __init__(self, options: ReadOptions, needs_dates: bool) -> None:
        self._options = options
        self._needs_dates = needs_dates
        self._zone = parse_zone(options.timezone) if options.timezone else None
        stated = options.timezone and not options.time_unit
        self.clock = Clock(True, options.timezone) if stated else None

    def of_arrival(self, arrived: float) -> float:
        """Return the time of a reading that has none of its own."""
        self.clock = self.clock or Clock(True, _zone_name(_local(arrived)))
        return self._on_clock(round(arrived, 3))

    def of_stamp(self, stamp: Any, arrived: float) -> float:
        """Return the time that a message states."""
        try:
            seconds, clock = self._parse(stamp, arrived)
        except (ValueError, OverflowError, OSError):
            reason = f"{shortened(stamp)} is no time in ISO 8601, or since 1970"
            raise Dropped("malformed", reason) from None
        if clock.dated and seconds < _FIRST_DATE:
            raise Dropped("malformed", f"{shortened(stamp)} is from a clock that has not been set")
        # One sensor in the future would drive the windows past the readings of all the others.
        if clock.dated and seconds > arrived + _MOST_AHEAD:
            lead = hours_text((seconds - arrived) / HOUR)
            raise Dropped("ahead", f"{shortened(stamp)} is {lead} from now. {ZONE_HINT}")
        dated = self.clock.dated if self.clock else clock.dated or self._needs_dates
        if clock.dated != dated:
            wanted = "dates" if dated else "plain seconds"
            raise Dropped("malformed", f"its time is {shortened(stamp)}, but others are {wanted}")
        self.clock = self.clock or clock
        return self._on_clock(seconds)

    def _on_clock(self, seconds: float) -> float:
        assert self.clock is not None
        if self.clock.dated and self.clock.zone is None:
            seconds = _local(seconds).replace(tzinfo=UTC).timestamp()
        return round(seconds * 1e6) / 1e6

    def _parse(self, stamp: Any, arrived: float) -> tuple[float, Clock]:
        if not isinstance(stamp, str | int | float):
            raise ValueError
        text = str(stamp).strip()
        if pattern := self._options.time_format:  # which may be meant for the logs alone
            with suppress(ValueError):
                return self._of_date(datetime.strptime(text, pattern), arrived)
        with suppress(ValueError):
            return self._of_count(float(text))
        return self._of_date(datetime.fromisoformat(text), arrived)

    def _of_count(self, count: float) -> tuple[float, Clock]:
        elapsed = count * SECONDS[self._options.time_unit or "s"]
        if abs(elapsed) < _FIRST_DATE:
            return elapsed, Clock()
        for per_second in _COUNTS_A_SECOND:
            if _FIRST_DATE <= count / per_second < _LAST_DATE:
                return count / per_second, Clock(True, "UTC")
        raise ValueError

    def _of_date(self, moment: datetime, arrived: float) -> tuple[float, Clock]:
        if moment.tzinfo is not None:
            return moment.timestamp(), Clock(True, _zone_name(moment))
        # When the clocks go back, an hour comes twice. The time of arrival tells which it is.
        both = (moment.replace(tzinfo=self._zone, fold=fold).timestamp() for fold in (0, 1))
        return min(both, key=lambda seconds: abs(seconds - arrived)), Clock(True)


@define
class _Row:
    due: float
    values: dict[int, list[float]] = field(factory=dict)


class Pivot:
    """Takes each reading once, by the number of its column.

    Parameters
    ----------
    columns, sensors
        How many columns there are, and how many of the first are sensors. The rest hold their
        values.
    spacing
        The least seconds between two readings of one column.
    interval
        Seconds over which readings are averaged into a row at the interval's end, if any.
    """

    def __init__(self, columns: int, sensors: int, spacing: float, interval: float | None) -> None:
        self._sensors = sensors
        self._spacing = spacing
        self._interval = interval
        self._rows: dict[float, _Row] = {}
        self._taken: list[list[float]] = [[] for _ in range(columns)]
        self._reached = np.full(columns, -np.inf)
        self._opened = -math.inf  # the time of the readings that are arriving together

    def _label(self, time: float) -> float:
        if self._interval is None:
            return time
        step = round(self._interval * 1e6)
        return -(-round(time * 1e6) // step) * step / 1e6

    def _put(self, column: int, time: float, value: float, arrived: float) -> None:
        label = self._label(time)
        row = self._rows.setdefault(label, _Row(arrived + label - time + PATIENCE))
        row.values.setdefault(column, []).append(value)

    def _replace(self, column: int, time: float, value: float) -> None:
        row = self._rows.get(self._label(time))
        if row is not None and column in row.values:
            row.values[column][-1] = value

    def _too_frequent(self) -> Dropped:
        return Dropped("too_frequent", f"readings are under {self._spacing:g} s apart")

    def add(self, column: int, time: float, value: float, arrived: float, earliest: float) -> None:
        """Take a reading that has its own time. Those before `earliest` are of no more use."""
        if time < earliest:
            raise Dropped("late", f"it is from before the latest window. {ZONE_HINT}")
        taken = self._taken[column]
        del taken[: max(bisect_left(taken, earliest), len(taken) - _MOST_REMEMBERED)]
        place = bisect_left(taken, time)
        if place < len(taken) and taken[place] == time:
            raise Dropped("repeated")
        for neighbour in taken[max(place - 1, 0) : place + 1]:
            if abs(time - neighbour) < (1 - _JITTER) * self._spacing:
                if column >= self._sensors and time > neighbour:  # a switch ends in its last state
                    self._replace(column, neighbour, value)
                raise self._too_frequent()
        taken.insert(place, time)
        self._reached[column] = time
        self._put(column, time, value, arrived)

    def add_untimed(self, column: int, time: float, value: float, arrived: float) -> None:
        """Take a reading at its time of arrival. Those that arrive together share a row."""
        if not 0 <= time - self._opened < (1 - _JITTER) * self._spacing:
            self._opened = time
        if self._taken[column] == [self._opened]:
            # Of a burst, such as what the broker kept during an outage, the last is the one of now.
            self._replace(column, self._opened, value)
            raise self._too_frequent()
        self._taken[column] = [self._opened]
        self._put(column, self._opened, value, arrived)

    def release(self, now: float) -> tuple[Floats, Floats]:
        """Give up the rows that are complete or have waited enough: times and (rows, columns)."""
        labels = sorted(self._rows)
        due = [label for label in labels if self._rows[label].due <= now]
        until = max([self._reached.min(), *due, *labels[:-_MOST_WAITING]])
        times = [label for label in labels if label <= until]
        table = np.full((len(times), len(self._taken)), np.nan)
        for cells, time in zip(table, times, strict=True):
            for column, values in self._rows.pop(time).values.items():
                cells[column] = sum(values) / len(values)
        return np.array(times), table

    def state(self) -> dict[str, Any]:
        return {
            "rows": [[time, row.due, [*row.values.items()]] for time, row in self._rows.items()],
            "taken": self._taken,
            "reached": self._reached,
            "opened": np.array(self._opened),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._rows = {time: _Row(due, dict(values)) for time, due, values in state["rows"]}
        self._taken = state["taken"]
        self._reached = state["reached"]
        self._opened = float(state["opened"])
