"""Put the times of all sensors on one clock."""

from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from seqcal.app.watch.tally import Dropped, shortened
from seqcal.logs.options import ReadOptions
from seqcal.util.clock import Clock
from seqcal.util.text import hours_text
from seqcal.util.times import HOUR, MINUTE, SECONDS, parse_zone

_FIRST_DATE = 6e8  # seconds since 1970; a smaller number counts from some other start
_LAST_DATE = 6e9  # a larger one is in thousandths, or finer still
_COUNTS_A_SECOND = (1.0, 1e3, 1e6, 1e9)
_MOST_AHEAD = 5 * MINUTE
ZONE_HINT = "Check the sensor's clock, and `timezone` under [data]"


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
