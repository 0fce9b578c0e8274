"""Who is in a room, and when.

A room's use gives its sessions, such as lessons or nights. Each person comes to a session a little
early or late, leaves likewise, and may step out in between.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.population.chance import DAY_MINUTES, Chance
from seqcal.util.arrays import Bools, Floats

MOST_OVER_SEATS = 1.2  # as some may stand


class Session(NamedTuple):
    """The hours from a day's midnight for which a share of the usual crowd is there."""

    start: float
    end: float
    share: float = 1.0


Timetable = Callable[[], list[Session]]
"""Draws one day's sessions."""


def _periods(chance: Chance, start: float, end: float, length: float) -> Iterator[Session]:
    """Fill some hours with periods, short breaks and a lunch break."""
    pause = chance.log_uniform(5, 30) / 60
    lunch = chance.normal(12.2, 0.5)
    while start < end:
        finish = start + length * chance.choice({1.0: 0.6, 2.0: 0.2, chance.uniform(0.6, 1.5): 0.2})
        yield Session(start, finish)
        start = finish + pause * chance.choice({1.0: 0.6, 2.0: 0.25, 0.0: 0.15})
        if finish > lunch:
            start, lunch = finish + chance.uniform(0.5, 1.8), np.inf


def _taught(chance: Chance) -> Timetable:
    start, hours = chance.normal(8.4, 0.5), chance.uniform(4.5, 9.5)
    length = chance.log_uniform(0.7, 2.2)
    usual = list(_periods(chance, start, start + hours, length))
    repeats = chance.happens(0.5)
    free = chance.sometimes(0.6, 0.05, 0.5)

    def day() -> list[Session]:
        end = start + hours * chance.uniform(0.6, 1.1)
        periods = usual if repeats else _periods(chance, start, end, length)
        return [period for period in periods if not chance.happens(free)]

    return day


def _desks(chance: Chance) -> Timetable:
    start, end = chance.normal(8.4, 0.8), chance.normal(17.2, 1.1)
    lunch = chance.normal(12.2, 0.5)
    back = lunch + chance.log_uniform(0.4, 1.5)
    staying = chance.choice({0.0: 0.55, 1.0: 0.2, chance.uniform(0.1, 0.8): 0.25})
    leaving = [Session(start, lunch, 1 - staying), Session(back, end, 1 - staying)]
    return lambda: [each for each in [*leaving, Session(start, end, staying)] if each.share]


def _meetings(chance: Chance) -> Timetable:
    length, pause = chance.log_uniform(0.6, 2), chance.log_uniform(0.4, 4)
    start, end = chance.normal(8.3, 0.7), chance.normal(16.5, 1.5)

    def booked() -> list[Session]:
        sessions, now = [], start
        while (now := now + chance.rng.exponential(pause)) < end:
            sessions.append(Session(now, now := now + chance.log_normal(length, 1.5)))
        return sessions

    usual = booked()
    return (lambda: usual) if chance.happens(0.3) else booked


def _open_to_all(chance: Chance) -> Timetable:
    """A library, a shop, a canteen or a waiting room fills and empties in a few broad waves."""
    waves = []
    for _ in range(chance.choice({1: 0.55, 2: 0.3, 3: 0.15})):
        middle, half = chance.normal(13.5, 2.0 if waves else 1.2), chance.log_uniform(1, 5)
        waves.append(Session(middle - half, middle + half, 0.5 if waves else 1.0))
    return lambda: waves


def _bedroom(chance: Chance) -> Timetable:
    night = Session(chance.normal(22.7, 1), chance.normal(31, 0.9))
    return lambda: [night]


def _home(chance: Chance) -> Timetable:
    """Those who go out are at home from the evening to the morning. The living room is left then."""
    back, out = chance.normal(17.7, 1.3), chance.normal(32, 0.8)
    if chance.happens(0.65):
        return lambda: [Session(back, out)]
    bed = chance.normal(22.7, 0.8)
    return lambda: [Session(back, bed), Session(out - 25.2, out - 24, 0.7)]


def _visits(chance: Chance) -> Timetable:
    starts = chance.rng.uniform(6.5, 20, chance.rng.integers(1, 7))
    visits = [Session(start, start + chance.log_uniform(0.3, 3), 0.7) for start in starts]
    return lambda: visits


class Kind(NamedTuple):
    """A kind of room. Each pair is the range of a log-uniform draw.

    Attributes
    ----------
    share
        Of the population.
    space, fullness
        The m³ for each seat, and the median share of the seats that the usual crowd takes.
    together, scatter
        The chance that people come and go as one; else the sd, in minutes, of each one's times.
    turnout
        The sd of the logarithm of a session's size.
    mechanical, resident
        The chances that it has a ventilation plant, and that some people are there day and night.
    """

    share: float
    timetable: Callable[[Chance], Timetable]
    seats: tuple[float, float]
    space: tuple[float, float]
    fullness: float
    together: float
    scatter: tuple[float, float]
    turnout: tuple[float, float]
    mechanical: float
    resident: float = 0.015
    is_dwelling: bool = False


# fmt: off
KINDS = {
    "classroom":    Kind(.15, _taught,      (14, 36),  (4.5, 13), .85, .35, (.5, 6),   (.02, .25), .55),
    "lecture room": Kind(.08, _taught,      (25, 200), (3.5, 14), .42, .05, (1, 15),   (.2, .9),   .92),
    "small office": Kind(.17, _desks,       (.7, 13),  (11, 45),  .62, .35, (2, 70),   (.04, .5),  .65),
    "open office":  Kind(.14, _desks,       (6, 70),   (9, 40),   .45, .05, (10, 80),  (.04, .4),  .88),
    "meeting room": Kind(.11, _meetings,    (3, 30),   (4, 16),   .50, .4,  (.5, 8),   (.15, .7),  .8),
    "public room":  Kind(.10, _open_to_all, (8, 150),  (4, 25),   .45, 0,   (20, 130), (.04, .5),  .88),
    "bedroom":      Kind(.09, _bedroom,     (.7, 2.6), (11, 40),  .90, .4,  (2, 40),   (.01, .1),  .5, .02, True),
    "home":         Kind(.09, _home,        (1, 5),    (18, 160), .70, .3,  (2, 80),   (.01, .4),  .5, .5, True),
    "ward":         Kind(.07, _visits,      (2, 16),   (9, 35),   .70, .3,  (1, 30),   (.1, .7),   .7, 1, True),
}
# fmt: on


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


def _sessions(chance: Chance, kind: Kind, working: Bools, crowd: float) -> Floats:
    """Return (3, sessions): the first minute, the last, and the head count."""
    timetable = kind.timetable(chance)
    unused = chance.sometimes(0.4, 0.03, 0.5)
    extra = chance.sometimes(0.5, 0.1, 1.5)  # visits a day, by cleaners or by an evening class
    turnout = chance.log_uniform(*kind.turnout)
    daily = chance.sometimes(0.6, 0.3, 1) * turnout
    shift = chance.uniform(0, 24) if chance.happens(0.07) else 0.0  # shift work, or a wrong clock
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
    starts, ends = (x + chance.rng.normal(0, late, len(x)) for x in (starts, ends))
    sizes = _whole(chance, sizes * chance.rng.lognormal(0, turnout, len(sizes)))
    return np.array([starts, ends, sizes])


def _attendance(chance: Chance, kind: Kind, sessions: Floats) -> Floats:
    """Count the people who are at their sessions."""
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


def draw_occupants(chance: Chance) -> Occupants:
    """Draw a room's kind, its size and its people."""
    name = chance.choice({name: kind.share for name, kind in KINDS.items()})
    kind = KINDS[name]
    seats = max(1, round(chance.log_uniform(*kind.seats)))
    volume = max(chance.uniform(14, 30), seats * chance.log_uniform(*kind.space))
    fullness = 1.0 if seats < 3 else chance.log_normal(kind.fullness, 1 / kind.fullness**0.6)
    fullness = min(fullness, 1.0)
    crowd = max(1.0, fullness * seats)
    working = (np.arange(chance.days + 1) + chance.rng.integers(7)) % 7 < 5
    is_open = working | (kind.is_dwelling or chance.happens(0.3))
    residents = 0
    if chance.happens(kind.resident):
        residents = max(1, round(crowd * chance.uniform(0.2, 0.9)))
        crowd = max(1.0, crowd - residents)
    sessions = _sessions(chance, kind, is_open, crowd)
    people = residents + _attendance(chance, kind, sessions)
    if seats > 10 and (rate := chance.sometimes(0.25, 0.01, 0.2)):  # a few who work at any hour
        people += chance.spells(
            rate * np.where(chance.daily(7, 23), 1, 0.25), chance.log_uniform(30, 300)
        )
    people = np.minimum(people, int(MOST_OVER_SEATS * seats)) * (not chance.happens(0.025))
    planned = chance.total(sessions[0], sessions[1]) > 0
    return Occupants(name, seats, volume, people, planned, working[:-1])
