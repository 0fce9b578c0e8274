"""One room of the population: what drives it, and what is logged of it once it is simulated."""

import math
from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.observations import ROW, ROWS_A_DAY, Facts, Observations, row_means
from seqcal.engines.rooms.population import records, sensor
from seqcal.engines.rooms.population.balance import Course, Forcing, Geometry
from seqcal.engines.rooms.population.chance import DAY_MINUTES, ROW_MINUTES, Chance, on_rows
from seqcal.engines.rooms.population.doors import hidden_neighbour
from seqcal.engines.rooms.population.heat import heat_records
from seqcal.engines.rooms.population.people import Calendar, Occupants, draw_calendar
from seqcal.engines.rooms.population.ventilation import Ventilation, draw_ventilation
from seqcal.util.arrays import Bools, Floats
from seqcal.util.times import DAY, MINUTE

OUTDOOR = 420.0  # ppm, as the engine expects it
_A_MONDAY = 4 * DAY  # in seconds of the clock


class Truth(NamedTuple):
    """What the network learns to infer. Arrays have a value for each row.

    Attributes
    ----------
    people, air
        The head count, and the air changes an hour from outside. A row is in use or empty,
        whichever it was for longer, and these are the means over those of its minutes.
    other_source
        The ppm an hour that did not come from people.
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


class Site(NamedTuple):
    """What the rooms of a floor have in common.

    Attributes
    ----------
    roughness
        How far they are from the textbook's rooms, which are well mixed and have steady flows.
    outdoor : (minutes,)
    wall : (rows,)
    person
        As `records.stated_person` gives it.
    describes_heat
        Whether the user gives a heat balance.
    """

    roughness: float
    calendar: Calendar
    outdoor: Floats
    wall: Floats
    person: tuple[float, float]
    describes_heat: bool


class Setup(NamedTuple):
    """A room before it is simulated. `person` is as in `Truth`, and sources are ppm an hour."""

    occupants: Occupants
    air: Ventilation
    facts: Facts
    person: float
    exhaled: Floats
    forcing: Forcing
    geometry: Geometry


def _outdoor_air(chance: Chance, roughness: float) -> Floats:
    """Outdoor CO2 gathers on still nights, and more so in towns and among plants."""
    level = OUTDOOR + chance.normal(5, 12) + chance.sometimes(0.15, 10, 60)
    if not roughness and chance.happens(0.6):
        return np.full(chance.minutes, level)
    cycle = np.cos(2 * np.pi * (chance.minute / 60 - chance.normal(4.5, 2.5)) / 24)
    size = min(chance.log_normal(10, 2.6), 80) * np.exp(chance.wander(0.4, 1500))
    weather = chance.wander(chance.log_uniform(2, 16), chance.log_uniform(100, 2000))
    return np.asarray(level + size * (cycle + 0.5) + weather)


def _weekday(chance: Chance, working: Bools) -> int:
    """Choose the weekday of the first day, from 0 for Monday. Some logs have made-up dates."""
    days = np.arange(len(working))
    fitting = [first for first in range(7) if (((first + days) % 7 < 5) == working).all()]
    return int(chance.rng.choice(fitting if chance.happens(0.85) else range(7)))


def draw_site(chance: Chance, is_linked: bool) -> Site:
    roughness = chance.choice(
        {0.0: 0.45 if is_linked else 0.3, chance.uniform(0.1, 0.7): 0.2, 1.0: 0.5}
    )
    calendar = draw_calendar(chance)
    first = _A_MONDAY + DAY * _weekday(chance, calendar.working[1:-1])
    return Site(
        roughness=roughness,
        calendar=calendar,
        outdoor=_outdoor_air(chance, roughness),
        wall=first + ROW * np.arange((chance.days - 1) * ROWS_A_DAY),
        person=records.stated_person(chance),
        describes_heat=chance.happens((0.45 if is_linked else 0.2) * (1.4 - 0.8 * roughness)),
    )


def _exertion(chance: Chance, occupants: Occupants, roughness: float) -> Floats:
    """Return each person's CO2 over its mean."""
    exertion = np.exp(
        chance.wander(roughness * chance.log_uniform(0.03, 0.22), chance.log_uniform(15, 250))
    )
    if occupants.kind in ("home", "ward") and roughness:
        exertion *= np.where(chance.daily(23, 31), 0.7, 1)
    mean = (exertion * occupants.people).sum() / max(occupants.people.sum(), 1)
    return exertion / mean if mean else exertion


def _other_source(chance: Chance, occupants: Occupants, is_linked: bool) -> Floats:
    """Return the mL/s from a stove, dry ice or a tracer gas, which is far more than people's."""
    if not chance.happens(0.03 if occupants.people.any() or is_linked else 0.4):
        return np.zeros(chance.minutes)
    rate = chance.log_uniform(0.05, 0.3) * np.maximum(occupants.people > 0, 0.1)
    strength = 5 * (occupants.seats + 1) * chance.log_uniform(2.5, 15)
    return strength * chance.spells(rate, chance.log_uniform(3, 40), 0.3)


def set_up(chance: Chance, site: Site, occupants: Occupants, doors: int) -> Setup:
    """Draw what drives a room that has so many doors to rooms with a sensor."""
    roughness = site.roughness
    air = draw_ventilation(chance, occupants, roughness)
    neighbour = hidden_neighbour(chance, occupants, site.calendar, roughness, doors)
    facts = records.stated_facts(chance, occupants, site.person)
    facts = facts._replace(doors=doors, blind_doors=int(neighbour.is_described))
    person = math.exp(chance.normal(0, facts.person_spread))
    exhaled = occupants.people * facts.person * person * _exertion(chance, occupants, roughness)
    other = _other_source(chance, occupants, doors > 0) * records.PPM_AN_HOUR / occupants.volume
    forcing = Forcing(
        source=exhaled + other,
        background=air.leak + air.windows,
        capacity=air.capacity,
        least=air.least,
        most=air.most,
        stuffy=air.stuffy,
        airing=air.airing,
        airing_minutes=air.airing_minutes,
        outdoor=site.outdoor,
        door=neighbour.door,
        neighbour_source=neighbour.source,
        neighbour_air=neighbour.air,
    )
    geometry = Geometry(
        stagnant=roughness * chance.uniform(0, 0.35) * chance.happens(0.5),
        swap=chance.log_uniform(0.7, 12),
        neighbour=chance.log_uniform(0.5, 6),
    )
    return Setup(occupants, air, facts, person, exhaled, forcing, geometry)


class _Sensing(NamedTuple):
    """A sensor's log, its gain, and what it would read at each minute had nobody ever come."""

    log: sensor.Log
    gain: float
    baseline: Floats
    is_broken: bool


def _sensing(
    chance: Chance, roughness: float, setup: Setup, course: Course, logger: sensor.Logger
) -> _Sensing:
    facts, present = setup.facts, setup.occupants.people > 0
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
    sensed = baseline + gain * sensor.local_air(chance, course, setup.exhaled, roughness)
    sensed += sensor.breath(chance, present)
    is_broken = chance.happens(0.02)
    sensed = sensor.broken(chance, sensed) if is_broken else sensed
    return _Sensing(
        sensor.log_of(chance, sensed, present, floor, logger), gain, baseline, is_broken
    )


def _co2_records(chance: Chance, site: Site, facts: Facts, log: sensor.Log) -> Observations:
    rows = len(site.wall)
    seconds = (log.minutes - DAY_MINUTES) * MINUTE
    co2, phase = row_means(seconds, log.co2, rows)
    series = {"co2": co2, "phase": phase, "outdoor": np.full(rows, OUTDOOR)}
    series["clipped"] = np.round(row_means(seconds, log.clipped, rows)[0])
    if facts.outdoor_stated:
        outdoor = site.outdoor
        stated = on_rows(outdoor) if chance.happens(0.5) else np.full(rows, outdoor.mean())
        series["outdoor"] = stated + chance.normal(0, 3 if facts.offset_stated else 10)
    return Observations(facts._replace(averaged=log.averaged), site.wall, series)


def observe(
    chance: Chance, site: Site, setup: Setup, course: Course, logger: sensor.Logger, doors: Floats
) -> SimulatedRoom:
    """Log a simulated room. `doors` are the air changes an hour through all its doors."""
    occupants, air = setup.occupants, setup.air
    log, gain, baseline, is_broken = _sensing(chance, site.roughness, setup, course, logger)
    observations = _co2_records(chance, site, setup.facts, log)
    logged = observations.logged()

    is_planned = chance.happens(0.5)  # whether signals go on while the sensor is silent
    further = records.contacts(chance, occupants, (air.windows > 0) | (course.aired > 0))
    full_signal = np.nan
    if air.plant != "none" and chance.happens(0.3):
        signal, flow = (on_rows(each) for each in records.signal_of(chance, air, course))
        if (running := logged & (flow > 0.05)).any():
            further["signal"] = signal
            full_signal = (
                flow[running].sum() / signal[running].sum() * signal[logged | is_planned].max()
            )
    facts = observations.facts
    if site.describes_heat:
        plant = course.damper * air.capacity
        flows = course.air - plant, plant, doors + setup.forcing.door
        heat, of_heat = heat_records(chance, occupants, setup.person, flows, log, site.roughness)
        facts = facts._replace(heat=heat)
        further |= of_heat
    for name, values in further.items():
        goes_on = is_planned and name in ("signal", "booking")
        further[name] = np.where(logged | goes_on, values, np.nan)
    present = occupants.people > 0
    in_use = on_rows(present) > 0.5
    typical = present == np.append(present[:DAY_MINUTES], np.repeat(in_use, ROW_MINUTES))
    people = on_rows(occupants.people * typical) / on_rows(typical)
    further["people"] = records.head_counts(chance, people, logged)

    row_starts = slice(DAY_MINUTES, None, ROW_MINUTES)
    truth = Truth(
        people=people,
        air=on_rows(course.air * typical) / on_rows(typical),
        other_source=gain * on_rows(setup.forcing.source - setup.exhaled),
        outdoor=baseline[row_starts],
        excess=gain * course.mean[row_starts],
        person=gain * setup.person,
        full_signal=full_signal,
        broken=is_broken,
    )
    observations = Observations(facts, site.wall, {**observations.series, **further})
    return SimulatedRoom(observations, truth, occupants.kind, air.plant)
