"""What a simulated room's user logs beside its CO2, and states of it."""

import math

import numpy as np

from seqcal.engines.rooms.observations import ROWS_A_DAY, Facts
from seqcal.engines.rooms.population.balance import Course
from seqcal.engines.rooms.population.chance import Chance, on_rows, within
from seqcal.engines.rooms.population.people import Occupants
from seqcal.engines.rooms.population.ventilation import Ventilation
from seqcal.util.arrays import Bools, Floats

PPM_AN_HOUR = 3600.0  # in a m³, from a mL/s


def signal_of(chance: Chance, air: Ventilation, course: Course) -> tuple[Floats, Floats]:
    """Return a logged damper, fan or flow, and the outdoor air that it stands for."""
    flow = course.damper * air.capacity
    if chance.happens(0.35):  # a flow meter
        return flow * np.exp(chance.wander(chance.log_uniform(0.005, 0.1), 20)), flow
    signal = course.damper ** (chance.log_normal(1, 1.3) if chance.happens(0.6) else 1)
    if chance.happens(0.2):  # the damper stands open while the fan is off
        stopped = chance.spells(np.full(chance.minutes, 0.015), chance.log_uniform(200, 1200)) > 0
        signal = np.where(stopped & (course.damper < 0.05), chance.uniform(0.5, 1), signal)
    return signal, flow


def contacts(chance: Chance, occupants: Occupants, windows: Bools) -> dict[str, Floats]:
    """Return the contacts, motion sensors and bookings that are logged. None is always right."""
    logged = {}
    if chance.happens(0.4 if windows.any() else 0.06):
        has_contact = (
            chance.spells(np.full(chance.minutes, chance.sometimes(0.3, 0.02, 0.2)), 200) == 0
        )
        ajar = chance.spells(np.full(chance.minutes, chance.sometimes(0.25, 0.005, 0.05)), 200) > 0
        logged["window"] = on_rows((windows & has_contact) | ajar)
    if chance.happens(0.12):
        movements = chance.log_uniform(0.03, 1) * occupants.people + chance.sometimes(
            0.5, 1e-4, 5e-3
        )
        moved = chance.rng.random(chance.minutes) < movements
        logged["motion"] = on_rows(within(moved, chance.sometimes(0.6, 1, 20)))
    if chance.happens(0.1):
        wrong = chance.spells(chance.log_uniform(0.003, 0.15) * chance.daily(7, 18), 70) > 0
        logged["booking"] = on_rows(occupants.planned ^ wrong)
    return logged


def head_counts(chance: Chance, people: Floats, logged: Bools) -> Floats:
    """Return what is known of the people: a few spot counts, all of them, or the hours of use."""
    counts = np.full(len(people), np.nan)
    if chance.happens(0.12):
        used = np.flatnonzero((people > 0).reshape(-1, ROWS_A_DAY).any(axis=0))
        if len(used):
            since_midnight = np.arange(len(people)) % ROWS_A_DAY
            first, last = used[[0, -1]] + chance.rng.exponential(6, 2) * [-1, 1]
            if chance.happens(0.3):  # the stated hours miss the early birds and the cleaners
                busy = np.repeat(since_midnight, np.round(people).astype(np.int64))
                first, last = np.quantile(busy, [chance.uniform(0, 0.02), chance.uniform(0.96, 1)])
            counts[(since_midnight < first) | (since_midnight > last)] = 0
            unused = ~(people > 0).reshape(-1, ROWS_A_DAY).any(axis=1)
            counts[np.repeat(unused, ROWS_A_DAY) & chance.happens(0.6)] = 0
    how = chance.choice({"none": 0.8, "spot": 0.15, "counter": 0.05 if people.any() else 1})
    counted = np.round(
        people * chance.rng.lognormal(0, chance.sometimes(0.5, 0.02, 0.15), len(people))
    )
    if how == "counter":
        return counted
    if how == "spot":
        odds = logged * np.maximum(people > 0, 0.03)
        chosen = chance.rng.random(len(people)) < odds * chance.log_uniform(1.5, 25) / max(
            odds.sum(), 1
        )
        counts[chosen] = counted[chosen]
    return counts


def stated_person(chance: Chance) -> tuple[float, float]:
    """Draw the mL/s that a person is said to give off, and the sd of their logarithm."""
    millilitres = chance.choice({5.0: 0.75, 3.5: 0.1, chance.log_uniform(2, 14): 0.15})
    return millilitres, chance.choice({math.log(1.2): 0.8, 0.0: 0.1, chance.uniform(0, 0.5): 0.1})


def stated_facts(chance: Chance, occupants: Occupants, person: tuple[float, float]) -> Facts:
    """Draw what the user says of the room, or leaves to the defaults."""
    millilitres, spread = person
    if occupants.kind == "bedroom" and chance.happens(0.4):
        millilitres = 3.3
    seats = chance.choice({"stated": 0.45, "usual": 0.1, "unknown": 0.45})
    number = {"stated": occupants.seats, "usual": chance.log_normal(occupants.seats, 1.7)}
    return Facts(
        volume=occupants.volume,
        person=millilitres * PPM_AN_HOUR / occupants.volume,
        person_spread=spread,
        seats=number.get(seats, np.nan),
        seats_stated=seats == "stated",
        outdoor_stated=chance.happens(0.15),
        offset_stated=chance.happens(0.05),
    )
