"""A room's hours of use, written as in "Mon-Fri 08:30-15:30, Sat 9-12"."""

import re
from functools import cache

import numpy as np

from seqcal.util.arrays import Bools, Floats
from seqcal.util.errors import InputError
from seqcal.util.times import DAY, MINUTE, weekday

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_MINUTES = round(DAY / MINUTE)
_TO = r"\s*(?:-|–|—|to)\s*"
_TIME = r"(\d{1,2})(?:[:.]([0-5]\d))?"
_PART = re.compile(rf"[\s,;]*(?:{_TIME}{_TO}{_TIME}|([a-z]{{2,}})(?:{_TO}([a-z]{{2,}}))?)[\s,;]*")


def _mistake(text: str, problem: str) -> InputError:
    return InputError(f'{text!r} {problem}; write hours of use as in "Mon-Fri 08:30-15:30"')


def _days(text: str, first: str, last: str | None) -> list[int]:
    if first == "daily":
        return list(range(7))
    numbers = []
    for name in (first, last or first):
        if not (found := [i for i, day in enumerate(_DAYS) if day.startswith(name)]):
            raise _mistake(text, f"has '{name}', which is no day of the week")
        numbers += found
    start, end = numbers
    return [(start + i) % 7 for i in range((end - start) % 7 + 1)]


@cache
def week_in_use(text: str) -> Bools:
    """Mark each minute of the week, from Monday, that some hours cover.

    Times apply to the days before them, or to all days. They may run past midnight.
    """
    week = np.zeros(7 * _DAY_MINUTES, bool)
    days: list[int] = []
    awaits_times = False
    rest = text.lower()
    while rest:
        if not (part := _PART.match(rest)):
            raise _mistake(text, f"cannot be read from '{rest.strip()}' on")
        rest = rest[part.end() :]
        if part[5]:
            days = days * awaits_times + _days(text, part[5], part[6])
            awaits_times = True
            continue
        start, end = (60 * int(part[i]) + int(part[i + 1] or 0) for i in (1, 3))
        if max(start, end) > _DAY_MINUTES or start == end:
            raise _mistake(text, f"has '{part[0].strip(' ,;')}', which is no span of a day")
        minutes = np.arange(start, end + _DAY_MINUTES * (end < start))
        for day in days or range(7):
            week[(day * _DAY_MINUTES + minutes) % len(week)] = True
        awaits_times = False
    if awaits_times or not week.any():
        raise _mistake(text, "does not end with times")
    return week


def in_hours(text: str, wall: Floats) -> Bools:
    """Mark the seconds of local time that lie within some hours of use."""
    minute = weekday(wall) * _DAY_MINUTES + (wall % DAY // MINUTE).astype(np.int64)
    return week_in_use(text)[minute]
