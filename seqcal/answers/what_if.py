"""A user's what-if: its checks, its defaults, and its answer."""

from datetime import timedelta
from numbers import Real
from typing import NamedTuple

import numpy as np

from seqcal.answers.gathering import NEVER, Gathering
from seqcal.answers.ranges import Range
from seqcal.answers.replay import Replay, can_replay
from seqcal.answers.summary import Answers, RoomAnswers
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError, unknown
from seqcal.util.times import MINUTE, parse_duration

MOST_PEOPLE = 100_000
MOST_AIR = 1000  # air changes an hour
_MOST_CLEANED = 1e6  # m³ an hour


class WhatIf(NamedTuple):
    """A gathering in a room, and its log replayed if that was asked for or it needs more air.

    `relative_risk` is of an airborne infection, if other air or another air cleaner was tried.
    """

    room: RoomAnswers
    people: float
    minutes: float
    gathering: Gathering
    replay: Replay | None
    relative_risk: Range | None


def _room(answers: Answers, zone: str | None) -> RoomAnswers:
    rooms = {room.zone: room for room in answers.rooms}
    if not rooms:
        problem = "a what-if needs a room with CO2 readings, and this result has none"
        heat = answers.linear is not None and answers.linear.is_heat
        raise InputError(problem + ("; for heat, give a set point or extra air" if heat else ""))
    if zone is None:
        return answers.rooms[0]
    if zone not in rooms:
        raise unknown("zone", zone, rooms)
    return rooms[zone]


def check_range(name: str, value: float | None, lowest: float, highest: float) -> None:
    if value is not None and not (isinstance(value, Real) and lowest <= value <= highest):
        raise InputError(f"{name} must be a number from {lowest:g} to {highest:g}, not {value!r}")


def _minutes(duration: str | timedelta) -> float:
    text = f"{duration.total_seconds():f}s" if isinstance(duration, timedelta) else duration
    minutes = parse_duration(text) / MINUTE
    if minutes > NEVER:
        raise InputError(f"the duration must be a day at most, not {duration}")
    return minutes


def _relative_risk(room: RoomAnswers, rate: Floats, air_cleaner: float | None) -> Range | None:
    """Compare the risk under some outdoor air and an air cleaner with that in the log.

    Under Wells and Riley, a small risk is inversely proportional to all the clean air.
    """
    if room.usual_rate is None:
        return None
    logged = room.log.facts.air_cleaner or 0.0
    before = room.physics.regimes[room.usual_rate] + logged / room.log.volume
    after = rate + (logged if air_cleaner is None else air_cleaner) / room.log.volume
    return Range.around_median(before / after) if after.min() > 0 else None


def what_if(
    answers: Answers,
    zone: str | None = None,
    people: float | None = None,
    air_changes: float | None = None,
    duration: str | timedelta | None = None,
    extra_air: float | None = None,
    air_cleaner: float | None = None,
) -> WhatIf:
    """Answer a what-if. What is left out is as in the log, and the room is the worst."""
    room = _room(answers, zone)
    check_range("the number of people", people, 1, MOST_PEOPLE)
    check_range("the air changes", air_changes, 0, MOST_AIR)
    check_range("the extra air changes", extra_air, 0, MOST_AIR)
    check_range("the air cleaner's m³ an hour", air_cleaner, 0, _MOST_CLEANED)
    minutes = room.usual_minutes if duration is None else _minutes(duration)
    people = room.busy_people if people is None else float(people)
    if air_changes is not None:
        rate = np.full(len(room.log.draws), float(air_changes))
    elif room.usual_rate is not None:
        rate = room.physics.regimes[room.usual_rate]
    else:
        raise InputError(
            f"the log does not show the ventilation of {room.zone}, so give the air changes to try"
        )
    if extra_air is not None and not can_replay(room.log):
        raise InputError(
            f"{room.zone} cannot be replayed: that needs a log of some use and some ventilation, "
            "in which the sensor stays below its ceiling"
        )
    extra = room.extra_air if extra_air is None else float(extra_air)
    replayed = None if extra is None else room.replayer.replay(extra)
    risk = None
    if (air_changes, extra_air, air_cleaner) != (None, None, None):
        risk = _relative_risk(room, rate + (extra_air or 0.0), air_cleaner)
    gathering = room.physics.gathering(people, rate, minutes)
    return WhatIf(room, people, minutes, gathering, replayed, risk)
