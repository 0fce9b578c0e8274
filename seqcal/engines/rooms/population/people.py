"""Who is in a room, and when.

A room's use gives its sessions, such as lessons or nights. Each person comes to a session a little
early or late, leaves likewise, and may step out in between.
"""

from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.observations import MOST_OVER_SEATS
from seqcal.engines.rooms.population.chance import DAY_MINUTES, Chance
from seqcal.engines.rooms.population.kinds import KINDS, Kind, Session
from seqcal.util.arrays import Bools, Floats


class Calendar(NamedTuple):
    """When a building is used.

    Attributes
    ----------
    working : (days + 1,)
        The days that are no weekend. The last is the day before the first.
    shift
        The hours by which everything is later, from shift work or a wrong clock.
    """

    working: Bools
    opens_daily: bool
    shift: float


class Occupants(NamedTuple):
    """A room's use.

    Attributes
    ----------
    people, planned : (minutes,)
        The head count, and whether a session was planned.
    working : (days,)
        The days that are no weekend.
    """

    kind: str
    seats: int
    volume: float
    people: Floats
    planned: Bools
    working: Bools


def _whole(chance: Chance, people: Floats) -> Floats:
    """Round up or down at random, so that the mean is kept."""
    return np.floor(people + chance.rng.random(len(people)))


def _sessions(chance: Chance, kind: Kind, working: Bools, shift: float, crowd: float) -> Floats:
    """Return (3, sessions): the first minute, the last, and the head count."""
    timetable = kind.timetable(chance)
    unused = chance.sometimes(0.4, 0.03, 0.5)
    extra = chance.sometimes(0.5, 0.1, 1.5)  # visits a day, by cleaners or by an evening class
    turnout = chance.log_uniform(*kind.turnout)
    daily = chance.sometimes(0.6, 0.3, 1) * turnout
    sessions = [(0.0, 0.0, 0.0)]
    for day in range(-1, chance.days):
        today = timetable() if working[day] and not chance.happens(unused) else []
        size = crowd * np.exp(chance.normal(0, daily))
        for _ in range(chance.rng.poisson(extra)):
            start = chance.uniform(5.5, 21)
            visit = Session(
                start, start + chance.log_uniform(0.15, 3), chance.log_uniform(0.03, 0.7)
            )
            today = [*today, visit]
        midnight = day * DAY_MINUTES + 60 * shift
        sessions += [(midnight + 60 * a, midnight + 60 * b, size * share) for a, b, share in today]
    starts, ends, sizes = np.transpose(sessions)
    late = chance.log_uniform(1, 15) * (3 if kind.is_dwelling else 1)
    late *= np.clip((ends - starts) / 30, 0, 1)  # a brief errand keeps its length
    starts, ends = (x + chance.rng.normal(0, late) for x in (starts, ends))
    sizes = _whole(chance, sizes * chance.rng.lognormal(0, turnout, len(sizes)))
    return np.array([starts, ends, sizes])


def _visitors(chance: Chance, sessions: Floats) -> Floats:
    """Count people who drop in around each session, and stay for as long as each pleases."""
    stay = chance.log_uniform(20, 180)
    starts, ends, sizes = sessions
    visits = _whole(chance, sizes * np.maximum((ends - starts) / stay, 1)).astype(np.int64)
    starts, ends = np.repeat([starts, ends], visits, axis=1)
    peaked = chance.log_uniform(1.5, 12)
    arrivals = (starts + ends - stay) / 2 + (ends - starts) * 1.6 * (
        chance.rng.beta(peaked, peaked, len(starts)) - 0.5
    )
    shape = chance.log_uniform(1, 8)
    return chance.total(arrivals, arrivals + chance.rng.gamma(shape, stay / shape, len(starts)))


def _attendance(chance: Chance, kind: Kind, sessions: Floats) -> Floats:
    """Count the people who are at their sessions."""
    if chance.happens(kind.visitors):
        return _visitors(chance, sessions)
    starts, ends = np.repeat(sessions[:2], sessions[2].astype(np.int64), axis=1)
    scatter = chance.sometimes(1 - kind.together, *kind.scatter)
    heavy = chance.happens(0.5)  # tails, so that a few come very early or stay very late
    draw = chance.rng.laplace if heavy else chance.rng.normal
    starts, ends = (x + draw(0, scatter * (0.7 if heavy else 1), len(x)) for x in (starts, ends))
    people = chance.total(starts, ends)
    if scatter and (roaming := chance.sometimes(0.55, 0.03, 0.8)):  # absences an hour, each
        people -= chance.spells(roaming * people, chance.log_uniform(4, min(60, 20 / roaming)))
    if scatter and chance.happens(0.25):  # many leave together, for a break or a meeting
        away = chance.spells(
            chance.log_uniform(0.05, 0.5) * (people > 0), chance.log_uniform(8, 50)
        )
        people -= np.round(np.minimum(away, 1) * people * chance.uniform(0.4, 1))
    return np.maximum(people, 0)


def draw_calendar(chance: Chance) -> Calendar:
    working = (np.arange(chance.days + 1) + chance.rng.integers(7)) % 7 < 5
    shift = chance.uniform(0, 24) if chance.happens(0.07) else 0.0
    return Calendar(working, chance.happens(0.3), shift)


def any_kind(chance: Chance) -> str:
    return chance.choice({name: kind.share for name, kind in KINDS.items()})


def draw_occupants(chance: Chance, name: str, calendar: Calendar) -> Occupants:
    """Draw the size and the people of a room of some kind."""
    kind = KINDS[name]
    seats = max(1, round(chance.log_uniform(*kind.seats)))
    volume = max(chance.uniform(14, 30), seats * chance.log_uniform(*kind.space))
    fullness = 1.0 if seats < 3 else chance.log_normal(kind.fullness, 1 / kind.fullness**0.6)
    fullness = min(fullness, 1.0)
    crowd = max(1.0, fullness * seats)
    is_open = calendar.working | kind.is_dwelling | calendar.opens_daily
    residents = 0
    if chance.happens(kind.resident):
        residents = max(1, round(crowd * chance.uniform(0.2, 0.9)))
        crowd = max(1.0, crowd - residents)
    sessions = _sessions(chance, kind, is_open, calendar.shift, crowd)
    people = residents + _attendance(chance, kind, sessions)
    if seats > 10 and (rate := chance.sometimes(kind.night_owls, 0.02, 0.35)):
        by_hour = np.where(chance.daily(7, 23), 1, chance.uniform(0.2, 1))
        people += chance.spells(rate * by_hour, chance.log_uniform(50, 400))
    people = np.minimum(people, int(MOST_OVER_SEATS * seats)) * (not chance.happens(kind.unused))
    planned = chance.total(sessions[0], sessions[1]) > 0
    return Occupants(name, seats, volume, people, planned, calendar.working[:-1])
