"""The kinds of room in the population: their sizes, and the timetables by which they are used."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.population.chance import Chance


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
    waves: list[Session] = []
    for _ in range(chance.choice({1: 0.55, 2: 0.3, 3: 0.15})):
        middle, half = chance.normal(13.5, 2.0 if waves else 1.2), chance.log_uniform(1, 5)
        waves.append(Session(middle - half, middle + half, 0.5 if waves else 1.0))
    return lambda: waves


def _bedroom(chance: Chance) -> Timetable:
    night = Session(chance.normal(22.7, 1), chance.normal(31, 0.9))
    return lambda: [night]


def _home(chance: Chance) -> Timetable:
    """Those who go out are at home overnight, and in a living room only before and after bed."""
    back, out = chance.normal(17.7, 1.3), chance.normal(32, 0.8)
    if chance.happens(0.65):
        return lambda: [Session(back, out)]
    bed = chance.normal(22.7, 0.8)
    return lambda: [Session(back, bed), Session(out - 25.2, out - 24, 0.7)]


def _visits(chance: Chance) -> Timetable:
    starts = chance.rng.uniform(6.5, 20, chance.rng.integers(1, 7))
    visits = [Session(start, start + chance.log_uniform(0.3, 3), 0.7) for start in starts]
    return lambda: visits


def _errands(chance: Chance) -> Timetable:
    rate, hours = chance.log_uniform(0.5, 10), chance.log_uniform(0.05, 0.4)

    def day() -> list[Session]:
        starts = chance.rng.normal(12.5, 3, chance.rng.poisson(rate))
        return [Session(start, start + chance.log_normal(hours, 2)) for start in starts]

    return day


class Kind(NamedTuple):
    """A kind of room. Each pair is the range of a log-uniform draw.

    Attributes
    ----------
    share
        Of the rooms that are logged alone.
    space, fullness
        The m³ for each seat, and the median share of the seats that the usual crowd takes.
    together, scatter
        The chance that people come and go as one; else the sd, in minutes, of each one's times.
    turnout
        The sd of the logarithm of a session's size.
    mechanical, resident, unused
        The chances that it has a ventilation plant, that some people are there day and night, and
        that nobody ever is.
    night_owls, visitors
        The chances that a few people stay at any hour, and that the crowd is a stream of visitors.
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
    unused: float = 0.025
    night_owls: float = 0.0
    visitors: float = 0.0
    is_dwelling: bool = False


KINDS = {
    "classroom": Kind(
        share=0.15,
        timetable=_taught,
        seats=(14, 36),
        space=(4.5, 13),
        fullness=0.85,
        together=0.35,
        scatter=(0.5, 6),
        turnout=(0.02, 0.25),
        mechanical=0.55,
    ),
    "lecture room": Kind(
        share=0.10,
        timetable=_taught,
        seats=(25, 200),
        space=(3.5, 14),
        fullness=0.52,
        together=0.05,
        scatter=(1, 15),
        turnout=(0.2, 0.9),
        mechanical=0.92,
        night_owls=0.3,
    ),
    "small office": Kind(
        share=0.17,
        timetable=_desks,
        seats=(0.7, 13),
        space=(11, 45),
        fullness=0.62,
        together=0.35,
        scatter=(2, 70),
        turnout=(0.04, 0.5),
        mechanical=0.65,
    ),
    "open office": Kind(
        share=0.12,
        timetable=_desks,
        seats=(6, 70),
        space=(9, 40),
        fullness=0.45,
        together=0.05,
        scatter=(10, 80),
        turnout=(0.04, 0.4),
        mechanical=0.88,
        resident=0.03,
        night_owls=0.5,
    ),
    "meeting room": Kind(
        share=0.11,
        timetable=_meetings,
        seats=(3, 30),
        space=(4, 16),
        fullness=0.5,
        together=0.4,
        scatter=(0.5, 8),
        turnout=(0.15, 0.7),
        mechanical=0.8,
    ),
    "public room": Kind(
        share=0.10,
        timetable=_open_to_all,
        seats=(8, 150),
        space=(4, 25),
        fullness=0.45,
        together=0,
        scatter=(20, 130),
        turnout=(0.04, 0.5),
        mechanical=0.88,
        resident=0.03,
        night_owls=0.45,
        visitors=0.55,
    ),
    "bedroom": Kind(
        share=0.09,
        timetable=_bedroom,
        seats=(0.7, 2.6),
        space=(11, 40),
        fullness=0.9,
        together=0.4,
        scatter=(2, 40),
        turnout=(0.01, 0.1),
        mechanical=0.5,
        resident=0.02,
        is_dwelling=True,
    ),
    "home": Kind(
        share=0.09,
        timetable=_home,
        seats=(1, 5),
        space=(18, 160),
        fullness=0.7,
        together=0.3,
        scatter=(2, 80),
        turnout=(0.01, 0.4),
        mechanical=0.5,
        resident=0.5,
        is_dwelling=True,
    ),
    "ward": Kind(
        share=0.07,
        timetable=_visits,
        seats=(2, 16),
        space=(9, 35),
        fullness=0.7,
        together=0.3,
        scatter=(1, 30),
        turnout=(0.1, 0.7),
        mechanical=0.7,
        resident=1,
        is_dwelling=True,
    ),
    "corridor": Kind(
        share=0,
        timetable=_errands,
        seats=(2, 14),
        space=(10, 35),
        fullness=0.35,
        together=0.5,
        scatter=(0.5, 5),
        turnout=(0.1, 0.6),
        mechanical=0.55,
        unused=0.65,
    ),
    "store": Kind(
        share=0,
        timetable=_errands,
        seats=(0.7, 5),
        space=(8, 40),
        fullness=0.5,
        together=0.7,
        scatter=(0.5, 5),
        turnout=(0.1, 0.6),
        mechanical=0.5,
        unused=0.7,
    ),
}
