"""Durations, time zones and the readings' clock. Inside seqcal, all times are seconds."""

import re
import zoneinfo
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from attrs import frozen

from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.errors import InputError, unknown

Span = int | timedelta
"""A number of readings, or a duration."""

MINUTE = 60.0
HOUR = 3600.0
DAY = 86400.0
_THURSDAY = 3  # the weekday of 1 January 1970
_GAP = 2 * HOUR
_GAP_IN_STEPS = 3
# No window spans a pause of half an hour or more that also lasts many of the usual steps.
_PAUSE = 30 * MINUTE
_PAUSE_IN_STEPS = 20
_USUAL_STEP = 0.8  # quantile
SECONDS = {"ms": 1e-3, "s": 1.0, "min": MINUTE, "h": HOUR, "d": DAY}
SPELLINGS = {
    spelling: unit
    for unit, spellings in {
        "ms": "ms msec millis millisecond milliseconds",
        "s": "s sec secs second seconds",
        "min": "min mins minute minutes",
        "h": "h hr hrs hour hours",
        "d": "d day days",
    }.items()
    for spelling in spellings.split()
}
_TERM = r"([0-9]{1,12}(?:\.[0-9]*)?|\.[0-9]+)\s*([a-z]+)\s*"
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([+-])\s*([0-9]{1,2})(?::?([0-5][0-9]))?", re.IGNORECASE)

_EPOCH = datetime(1970, 1, 1)


def parse_duration(text: str) -> float:
    """Return the seconds in a duration such as "90s", "15min", "2h", "1h30min" or "1d"."""
    plain = str(text).strip().lower()
    terms = re.findall(_TERM, plain) if re.fullmatch(f"(?:{_TERM})+", plain) else []
    if terms and all(unit in SPELLINGS for _, unit in terms):
        seconds = sum(float(count) * SECONDS[SPELLINGS[unit]] for count, unit in terms)
        if 1e-3 <= seconds <= 1e10:
            return seconds
    raise InputError(
        f"'{text}' is not a duration. Give a positive number and a unit: 90s, 15min, 2h or 1d."
    )


def parse_offset(text: str) -> int | None:
    """Return the seconds east of Greenwich in "+01:00", "GMT-5" or "Z", else None."""
    if text.strip().upper() in ("Z", "UTC", "GMT"):
        return 0
    match = _OFFSET.fullmatch(text.strip())
    if match is None or int(match[2]) > 14:
        return None
    return (int(match[2]) * 3600 + int(match[3] or 0) * 60) * (-1 if match[1] == "-" else 1)


def fixed_zone(offset: int) -> tzinfo:
    """Return the zone that is always `offset` seconds east of Greenwich."""
    return timezone(timedelta(seconds=offset)) if offset else UTC


def parse_zone(text: str) -> tzinfo:
    """Return the time zone called "Europe/Paris", "UTC" or "+01:00"."""
    offset = parse_offset(text)
    if offset is not None:
        return fixed_zone(offset)
    try:
        return zoneinfo.ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        raise unknown("time zone", text, sorted(zoneinfo.available_timezones())) from None


def span(value: int | str | timedelta | np.timedelta64) -> Span:
    """Read `40` or `"40"` as a count, and `"2h"` as a duration."""
    if isinstance(value, str):
        count = value.strip().removeprefix("-").isdecimal()
        value = int(value) if count else timedelta(seconds=parse_duration(value))
    if isinstance(value, np.timedelta64):  # which would pass for an integer
        value = timedelta(seconds=float(value / np.timedelta64(1, "s")))
    if isinstance(value, timedelta):
        return value
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    raise InputError(
        f"expected a number of readings such as 40, or a duration such as '2h': {value!r}"
    )


def span_text(value: Span) -> str:
    """Invert `span`."""
    return f"{value.total_seconds():.15g}s" if isinstance(value, timedelta) else str(value)


def weekday(wall_seconds: Floats) -> Ints:
    """Number the day of the week, from 0 for Monday."""
    return ((wall_seconds // DAY).astype(np.int64) + _THURSDAY) % 7


def longest_step(usual: float) -> float:
    """Return the seconds without a reading beyond which what happened is not known."""
    return max(_GAP, _GAP_IN_STEPS * usual)


def gaps_in(seconds: Floats) -> Bools:
    """Mark the times that follow a gap."""
    steps = np.diff(seconds, prepend=seconds[:1])
    return steps > longest_step(float(np.median(steps[1:])) if len(steps) > 1 else 0.0)


def after_last_gap(seconds: Floats) -> int:
    """Find the first reading after the last long pause, across which nothing stays constant."""
    if not len(steps := np.diff(seconds)):
        return 0
    longest = max(_PAUSE, _PAUSE_IN_STEPS * np.quantile(steps, _USUAL_STEP, method="lower"))
    gaps = np.flatnonzero(steps > longest)
    return int(gaps[-1]) + 1 if len(gaps) else 0


@frozen
class Clock:
    """Plain seconds, or dates (counted from 1970) in a time zone if that is known."""

    dated: bool = False
    zone: str | None = None

    @classmethod
    def of(cls, index: "pd.Index[Any]") -> Self:
        if not isinstance(index, pd.DatetimeIndex):
            return cls()
        if index.tz is None:
            return cls(True)
        name = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
        return cls(True, name or index[0].isoformat()[-6:].replace("+00:00", "UTC"))

    def describe(self) -> str:
        if not self.dated:
            return "plain seconds"
        return f"dates with{'' if self.zone else 'out'} a time zone"

    def seconds(self, index: "pd.Index[Any]") -> Floats:
        if isinstance(index, pd.DatetimeIndex):
            return np.asarray(index.as_unit("us").astype("int64").to_numpy() / 1e6)
        return np.asarray(index, dtype=float)

    def seconds_of(self, time: str | float | datetime, label: str) -> float:
        """Read a time that the user gave. Without an offset, it is in this clock's zone."""
        try:
            if not self.dated:
                return float(time)  # type: ignore[arg-type]
            stamp = datetime.fromisoformat(time.strip()) if isinstance(time, str) else time
            if not isinstance(stamp, datetime):
                stamp = datetime.fromisoformat(str(stamp))  # a date, or one of NumPy's
        except (TypeError, ValueError):
            form = "a time such as 2025-03-14 or 2025-03-14T18:00" if self.dated else "in seconds"
            raise InputError(f"{label} must be {form}, as the log is, not {time!r}") from None
        if self.zone is None:
            if stamp.tzinfo is not None:
                raise InputError(f"{label} has a time zone and the log has none; leave it out")
            return (stamp - _EPOCH).total_seconds()
        return stamp.replace(tzinfo=stamp.tzinfo or parse_zone(self.zone)).timestamp()

    def times(self, seconds: Any) -> "pd.Index[Any]":
        if not self.dated:
            plain: pd.Index[Any] = pd.Index(np.asarray(seconds, dtype=float))
            return plain
        stamps = pd.DatetimeIndex(np.round(np.asarray(seconds) * 1e6).astype("datetime64[us]"))
        return stamps.tz_localize("UTC").tz_convert(parse_zone(self.zone)) if self.zone else stamps

    def moment(self, seconds: float) -> datetime | float:
        """Return one of `times`, without the cost of an index."""
        if not self.dated:
            return seconds
        naive = _EPOCH + timedelta(microseconds=round(seconds * 1e6))
        return naive.replace(tzinfo=UTC).astimezone(parse_zone(self.zone)) if self.zone else naive

    def wall(self, seconds: Floats) -> Floats:
        """Turn seconds into those that a clock on the wall shows."""
        times: Any = self.times(seconds) if self.zone else None
        return seconds if times is None else self.seconds(times.tz_localize(None))

    def text(self, seconds: float) -> str:
        """Write a time as a person would."""
        if not self.dated:
            return f"{seconds:.10g} s"
        return str(self.times([seconds])[0].strftime("%Y-%m-%d %H:%M"))

    def period(self, first: float, last: float) -> str:
        """Write a stretch of time, without repeating its day."""
        one = self.text(first)
        other = self.text(last)
        day = one.partition(" ")[0] + " " if self.dated else ""
        return one if one == other else f"{one} to {other.removeprefix(day)}"

    def parse(self, text: "pd.Series[Any]") -> "pd.Series[Any]":
        """Read back what `format_times` wrote."""
        if not self.dated:
            return text.astype(float)
        stamps = pd.to_datetime(text, format="ISO8601", utc=bool(self.zone)).dt.as_unit("us")
        return stamps.dt.tz_convert(parse_zone(self.zone)) if self.zone else stamps


def time_text(time: Any) -> str:
    """Write seconds as a number, and a date in ISO 8601."""
    return time.isoformat() if isinstance(time, datetime) else f"{time:.15g}"


def format_times(times: "pd.Series[Any]") -> Any:
    """Write each time as `time_text` does."""
    codes, unique = pd.factorize(times)
    return np.array([time_text(time) for time in unique], dtype=object)[codes]
