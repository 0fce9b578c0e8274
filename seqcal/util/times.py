"""Durations and time zones as people write them."""

import re
import zoneinfo
from datetime import UTC, timedelta, timezone, tzinfo
from numbers import Integral

import numpy as np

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
