"""Durations and time zones as people write them."""

import re
import zoneinfo
from datetime import UTC, timedelta, timezone, tzinfo

from seqcal.util.errors import InputError, unknown

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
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
