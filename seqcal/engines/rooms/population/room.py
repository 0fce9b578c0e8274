"""One room of the population: what happened in it, and what its user logged and stated."""

import math
from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.observations import ROW, ROWS_A_DAY, Facts, Observations, row_means
from seqcal.engines.rooms.population import sensor
from seqcal.engines.rooms.population.balance import Course, Forcing, Geometry, integrate
from seqcal.engines.rooms.population.chance import DAY_MINUTES, Chance, lagged, within
from seqcal.engines.rooms.population.people import Occupants, draw_occupants
from seqcal.engines.rooms.population.ventilation import Ventilation, draw_ventilation
from seqcal.util.arrays import Bools, Floats
from seqcal.util.times import DAY, MINUTE

_OUTDOOR = 420.0  # ppm, as the engine expects it
_PPM_AN_HOUR = 3600.0  # in a m³, from a mL/s
_A_MONDAY = 4 * DAY  # in seconds of the clock


class Truth(NamedTuple):
    """What the network learns to infer. Arrays have a value for each row.

    Attributes
    ----------
    people, air
        The head count, and the air changes an hour from outside. A row is in use or empty,
        whichever it was for longer, and these are the means over those of its minutes.
    door, other_source
        The air changes an hour through a door whose far side is logged, and the ppm an hour that
        did not come from people.
    outdoor, excess
        At the row's start, on the sensor's scale: what it would read had nobody ever come, and
        the mean CO2 of the room above that.
    person
        The CO2 of one person as the sensor sees it, over the stated median.
    full_signal
        The air changes an hour that the plant gives at the highest signal in the log, or NaN.
    """

    people: Floats
    air: Floats
    door: Floats
    other_source: Floats
    outdoor: Floats
    excess: Floats
    person: float
    full_signal: float
    broken: bool


class SimulatedRoom(NamedTuple):
    observations: Observations
    truth: Truth
    kind: str
    plant: str


def _rows(series: Floats | Bools) -> Floats:
    """Average a series over each row, without the day on which the room warms up."""
    minutes = round(ROW / MINUTE)
    return np.asarray(series[DAY_MINUTES:].reshape(-1, minutes) @ np.full(minutes, 1 / minutes))


def _at_row_starts(series: Floats) -> Floats:
    return series[DAY_MINUTES :: round(ROW / MINUTE)]


def _outdoor_air(chance: Chance, roughness: float) -> Floats:
    """Outdoor CO2 gathers on still nights, and more so in towns and among plants."""
    level = _OUTDOOR + chance.normal(5, 12) + chance.sometimes(0.15, 10, 60)
    if not roughness and chance.happens(0.6):
        return np.full(chance.minutes, level)
    cycle = np.cos(2 * np.pi * (chance.minute / 60 - chance.normal(4.5, 2.5)) / 24)
    size = min(chance.log_normal(10, 2.6), 80) * np.exp(chance.wander(0.4, 1500))
    weather = chance.wander(chance.log_uniform(2, 16), chance.log_uniform(100, 2000))
    return np.asarray(level + size * (cycle + 0.5) + weather)


def _exertion(chance: Chance, occupants: Occupants, roughness: float) -> Floats:
    """Return each person's CO2 over its mean."""
    exertion = np.exp(
        chance.wander(roughness * chance.log_uniform(0.03, 0.22), chance.log_uniform(15, 250))
    )
    if occupants.kind in ("home", "ward") and roughness:
        exertion *= np.where(chance.daily(23, 31), 0.7, 1)
    mean = (exertion * occupants.people).sum() / max(occupants.people.sum(), 1)
    return exertion / mean if mean else exertion


def _other_source(chance: Chance, occupants: Occupants) -> Floats:
    """Return the mL/s from a stove, dry ice or a tracer gas, which is far more than people's."""
    if not chance.happens(0.03 if occupants.people.any() else 0.4):
        return np.zeros(chance.minutes)
    rate = chance.log_uniform(0.05, 0.3) * np.maximum(occupants.people > 0, 0.1)
    strength = 5 * (occupants.seats + 1) * chance.log_uniform(2.5, 15)
    return strength * chance.spells(rate, chance.log_uniform(3, 40), 0.3)


class _Neighbour(NamedTuple):
    """The room or corridor beyond a door. Flows are 1/h, and the source is ppm an hour."""

    door: Floats
    is_open: Bools
    source: Floats
    air: Floats
    is_logged: bool


def _neighbour(chance: Chance, occupants: Occupants, roughness: float) -> _Neighbour:
    is_logged = chance.happens(0.13)
    if not (is_logged or chance.happens(0.4 * roughness)):
        nothing = np.zeros(chance.minutes)
        return _Neighbour(nothing, nothing > 0, nothing, nothing + 1, False)
    present = occupants.people > 0
    habit = chance.choice({"fixed": 0.4, "while in": 0.15, "now and then": 0.45})
    is_open = within(present, 5) if habit == "while in" else np.ones(chance.minutes, bool)
    if habit == "now and then":
        rate = chance.log_uniform(0.1, 1.5) * np.maximum(within(present, 10), 0.03)
        is_open = chance.spells(rate, chance.log_uniform(10, 300)) > 0
    flow = (
        chance.log_normal(170, 2.2)
        if is_logged
        else chance.log_normal(1.1, 2.5) * occupants.volume ** (2 / 3)
    )  # m³/h
    flow *= chance.log_uniform(0.03, 1) if habit == "fixed" else 1
    door = flow / occupants.volume * np.maximum(is_open, chance.log_uniform(0.01, 0.1))
    door = np.minimum(door, 12) * np.exp(chance.wander(0.3 * roughness, 60))
    others = draw_occupants(chance)
    source = (
        others.people
        * 5
        * _PPM_AN_HOUR
        / others.volume
        * chance.choice({1: 0.45, 0.25: 0.35, 0: 0.2})
    )
    air = chance.log_normal(0.8, 2.3) + source.max() / chance.log_normal(1200, 2) * within(
        source > 0, 60
    )
    return _Neighbour(door, is_open, source, air, is_logged)


def _signal(chance: Chance, air: Ventilation, course: Course) -> tuple[Floats, Floats]:
    """Return a logged damper, fan or flow, and the outdoor air that it stands for."""
    flow = course.damper * air.capacity
    if chance.happens(0.35):  # a flow meter
        return flow * np.exp(chance.wander(chance.log_uniform(0.005, 0.1), 20)), flow
    signal = course.damper ** (chance.log_normal(1, 1.3) if chance.happens(0.6) else 1)
    if chance.happens(0.2):  # the damper stands open while the fan is off
        stopped = chance.spells(np.full(chance.minutes, 0.015), chance.log_uniform(200, 1200)) > 0
        signal = np.where(stopped & (course.damper < 0.05), chance.uniform(0.5, 1), signal)
    return signal, flow


def _contacts(
    chance: Chance, occupants: Occupants, windows: Bools, neighbour: _Neighbour
) -> dict[str, Floats]:
    """Return the contacts, motion sensors and bookings that are logged. None is always right."""
    logged = {}
    if chance.happens(0.3 if windows.any() else 0.06):
        has_contact = (
            chance.spells(np.full(chance.minutes, chance.sometimes(0.3, 0.02, 0.2)), 200) == 0
        )
        ajar = chance.spells(np.full(chance.minutes, chance.sometimes(0.25, 0.005, 0.05)), 200) > 0
        logged["window"] = _rows((windows & has_contact) | ajar)
    if chance.happens(0.12):
        movements = chance.log_uniform(0.03, 1) * occupants.people + chance.sometimes(
            0.5, 1e-4, 5e-3
        )
        moved = chance.rng.random(chance.minutes) < movements
        logged["motion"] = _rows(within(moved, chance.sometimes(0.6, 1, 20)))
    if chance.happens(0.07):
        wrong = chance.spells(chance.log_uniform(0.01, 0.2) * chance.daily(7, 18), 70) > 0
        logged["booking"] = _rows(occupants.planned ^ wrong)
    if neighbour.is_logged and chance.happens(0.4):
        logged["door"] = _rows(neighbour.is_open)
    return logged


def _head_counts(chance: Chance, people: Floats, logged: Bools) -> Floats:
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


def _stated(chance: Chance, occupants: Occupants) -> Facts:
    """Draw what the user says of the room, or leaves to the defaults."""
    millilitres = chance.choice({5.0: 0.75, 3.5: 0.1, chance.log_uniform(2, 14): 0.15})
    if occupants.kind == "bedroom" and chance.happens(0.4):
        millilitres = 3.3
    spread = chance.choice({math.log(1.2): 0.8, 0.0: 0.1, chance.uniform(0, 0.5): 0.1})
    seats = chance.choice({"stated": 0.4, "usual": 0.1, "unknown": 0.5})
    number = {"stated": occupants.seats, "usual": chance.log_normal(occupants.seats, 1.7)}
    return Facts(
        volume=occupants.volume,
        person=millilitres * _PPM_AN_HOUR / occupants.volume,
        person_spread=spread,
        seats=number.get(seats, np.nan),
        seats_stated=seats == "stated",
        outdoor_stated=chance.happens(0.15),
        offset_stated=chance.happens(0.05),
    )


def simulate_room(rng: np.random.Generator, days: int) -> SimulatedRoom:
    """Draw a room, with rows for so many days. Its log may cover only a part of them."""
    chance = Chance(rng, days + 1)
    # How far the room is from the textbook's, which is well mixed and has steady flows.
    roughness = chance.choice({0.0: 0.3, chance.uniform(0.1, 0.7): 0.2, 1.0: 0.5})
    occupants = draw_occupants(chance)
    present = occupants.people > 0
    air = draw_ventilation(chance, occupants, roughness)
    neighbour = _neighbour(chance, occupants, roughness)
    outdoor = _outdoor_air(chance, roughness)
    facts = _stated(chance, occupants)

    person = math.exp(chance.normal(0, facts.person_spread))
    exhaled = occupants.people * facts.person * person * _exertion(chance, occupants, roughness)
    other = _other_source(chance, occupants) * _PPM_AN_HOUR / occupants.volume
    forcing = Forcing(
        source=exhaled + other,
        background=air.leak + air.windows,
        capacity=air.capacity,
        least=air.least,
        most=air.most,
        stuffy=air.stuffy,
        airing=air.airing,
        airing_minutes=air.airing_minutes,
        outdoor=outdoor,
        door=neighbour.door,
        neighbour_source=neighbour.source,
        neighbour_air=neighbour.air,
    )
    geometry = Geometry(
        stagnant=roughness * chance.uniform(0, 0.35) * chance.happens(0.5),
        swap=chance.log_uniform(0.7, 12),
        neighbour=chance.log_uniform(0.5, 6),
    )
    course = integrate(forcing, air.controller, geometry)

    # The sensor's calibration, its place in the room, and an error in the volume all scale it.
    gain = math.exp(chance.normal(0, math.hypot(0.02, 0.12 * roughness)))
    offset = chance.normal(
        0, 6 if facts.offset_stated else chance.choice({22: 0.72, 55: 0.2, 110: 0.08})
    )
    # A sensor that calibrates itself never reads below 400, and reads low if the room never clears.
    floor = 400.0 * chance.happens(0.12)
    if floor and not facts.offset_stated:
        offset -= chance.sometimes(0.6, 20, 250)
    baseline = course.outdoor + sensor.zero_error(chance, offset, roughness)
    if facts.offset_stated:
        baseline = course.outdoor + offset
    sensed = baseline + gain * sensor.local_air(chance, course, exhaled, roughness)
    sensed += sensor.breath(chance, present)
    is_broken = chance.happens(0.03)
    log = sensor.log_of(
        chance, sensor.broken(chance, sensed) if is_broken else sensed, present, floor
    )

    rows = days * ROWS_A_DAY
    seconds = (log.minutes - DAY_MINUTES) * MINUTE
    co2, phase = row_means(seconds, log.co2, rows)
    series = {"co2": co2, "phase": phase, "outdoor": np.full(rows, _OUTDOOR)}
    series["clipped"] = np.round(row_means(seconds, log.clipped, rows)[0])
    if facts.outdoor_stated:
        stated = _rows(outdoor) if chance.happens(0.5) else np.full(rows, outdoor.mean())
        series["outdoor"] = stated + chance.normal(0, 3 if facts.offset_stated else 10)
    wall = _A_MONDAY + DAY * _weekday(chance, occupants.working[1:]) + ROW * np.arange(rows)
    facts = facts._replace(averaged=log.averaged)
    logged = Observations(facts, wall, series).logged()

    is_planned = chance.happens(0.5)  # whether signals go on while the sensor is silent
    further = _contacts(chance, occupants, (air.windows > 0) | (course.aired > 0), neighbour)
    if neighbour.is_logged:
        beyond = chance.log_normal(1, 1.08) * lagged(course.neighbour, 4) + chance.normal(0, 12)
        further["neighbour"] = _rows(beyond) + rng.normal(0, chance.log_uniform(2, 12), rows)
        if chance.happens(0.35):
            facts = facts._replace(door_spread=chance.sometimes(0.7, 0.1, 1.2))
            flow = (
                _rows(neighbour.door)
                if chance.happens(0.4)
                else np.full(rows, neighbour.door.mean())
            )
            further["door_flow"] = flow * math.exp(chance.normal(0, facts.door_spread))
    full_signal = np.nan
    if air.plant != "none" and chance.happens(0.3):
        signal, flow = (_rows(each) for each in _signal(chance, air, course))
        if (running := logged & (flow > 0.05)).any():
            further["signal"] = signal
            full_signal = (
                flow[running].sum() / signal[running].sum() * signal[logged | is_planned].max()
            )
    for name, values in further.items():
        goes_on = is_planned and name in ("signal", "booking", "door_flow")
        further[name] = np.where(logged | goes_on, values, np.nan)
    in_use = _rows(present) > 0.5
    typical = present == np.append(present[:DAY_MINUTES], np.repeat(in_use, round(ROW / MINUTE)))
    people = _rows(occupants.people * typical) / _rows(typical)
    further["people"] = _head_counts(chance, people, logged)

    truth = Truth(
        people=people,
        air=_rows(course.air * typical) / _rows(typical),
        door=_rows(neighbour.door) * neighbour.is_logged,
        other_source=gain * _rows(other),
        outdoor=_at_row_starts(baseline),
        excess=gain * _at_row_starts(course.mean),
        person=gain * person,
        full_signal=full_signal,
        broken=is_broken,
    )
    observations = Observations(facts, wall, series | further)
    return SimulatedRoom(observations, truth, occupants.kind, air.plant)


def _weekday(chance: Chance, working: Bools) -> int:
    """Choose the weekday of the first day, from 0 for Monday. Some logs have made-up dates."""
    days = np.arange(len(working))
    fitting = [first for first in range(7) if (((first + days) % 7 < 5) == working).all()]
    return int(chance.rng.choice(fitting if chance.happens(0.85) else range(7)))
