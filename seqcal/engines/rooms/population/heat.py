"""The temperature of a simulated room, and the heat balance that its user describes.

Air and furniture are one node, and the walls another. Most descriptions leave something out, such
as sunshine, computers, a radiator or the cooling, so the network learns how far to trust them.
"""

import math
from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.heat_evidence import AIR_HEAT
from seqcal.engines.rooms.observations import HeatFacts, row_means
from seqcal.engines.rooms.population.chance import (
    DAY_MINUTES,
    ROW_MINUTES,
    Chance,
    in_steps,
    lagged,
    on_rows,
    within,
)
from seqcal.engines.rooms.population.people import Occupants
from seqcal.engines.rooms.population.sensor import Log
from seqcal.kernels.jit import entry
from seqcal.util.arrays import Floats
from seqcal.util.times import MINUTE

_PERSON = 75.0  # W


class Fabric(NamedTuple):
    """Capacities in Wh/K, the conductance between them in W/K, and the heater's lag in minutes."""

    air: float
    mass: float
    to_mass: float
    emitter: float


class Thermal(NamedTuple):
    """What drives the temperature at each minute.

    Attributes
    ----------
    conductance, pull
        The sum of the W/K to all outside the room, and that of each times its temperature.
    gains, least, most
        In W: all heat but the heater's, and the range in which the thermostat moves the heater.
    wanted, band
        The °C in the middle of the thermostat's band, and the band's width.
    """

    conductance: Floats
    pull: Floats
    gains: Floats
    least: Floats
    most: Floats
    wanted: Floats
    band: float


@entry
def integrate_heat(given: Thermal, fabric: Fabric, temperature: Floats, heating: Floats) -> None:
    """Fill in each minute's temperature and the heater's power, from the temperature wanted."""
    air = mass = sensed = given.wanted[0]
    emitted = 0.0
    for t in range(len(temperature)):
        sensed += (air - sensed) / 5
        place = min(max((given.wanted[t] - sensed) / given.band + 0.5, 0.0), 1.0)
        heating[t] = given.least[t] + place * (given.most[t] - given.least[t])
        emitted += (heating[t] - emitted) / fabric.emitter
        temperature[t] = air
        conductance = given.conductance[t] + fabric.to_mass
        settled = (given.pull[t] + fabric.to_mass * mass + given.gains[t] + emitted) / conductance
        mass += fabric.to_mass * (air - mass) / fabric.mass / 60
        air -= (settled - air) * math.expm1(-conductance / fabric.air / 60)


def _sunshine(chance: Chance) -> Floats:
    """Return the sun on one facade, as a share of its strongest."""
    hours = (chance.minute / 60 - chance.normal(12.5, 2) + 12) % 24 - 12
    height = np.maximum(np.cos(np.pi * np.clip(hours / chance.uniform(6, 14), -1, 1)), 0)
    clear = 0.55 + chance.wander(0.3, 900) + chance.wander(0.2, 20)
    return np.asarray(height * clear.clip(0.1, 1))


def _heater(chance: Chance, needed: float) -> tuple[Floats, Floats]:
    """Return the least and the most W of a heater, in a room that `needed` so many on average."""
    kind = chance.choice({"scheduled": 0.5, "thermostat": 0.32, "cooling too": 0.08, "off": 0.1})
    nothing = np.zeros(chance.minutes)
    if kind == "scheduled":
        step = round(chance.log_uniform(45, 400))
        powers = chance.rng.lognormal(0, chance.uniform(0.1, 0.6), chance.minutes)
        by_day = np.where(chance.daily(6, 19), 1.25, chance.uniform(0.2, 1.25))
        power = needed * by_day * powers[chance.minute // step]
        return power, power
    most = nothing + needed * chance.uniform(1.5, 3) * (kind != "off")
    return -most if kind == "cooling too" else nothing, most


def _undescribed(chance: Chance, occupants: Occupants) -> Floats:
    """Return the W of lights, computers and whatever else nobody logs."""
    floor = occupants.volume / 3
    lights = (
        floor
        * chance.sometimes(0.5, 2, 10)
        * within(occupants.people > 0, chance.log_uniform(2, 90))
    )
    computers = chance.sometimes(0.55, 10, 110) * occupants.people
    other = floor * chance.wander(chance.sometimes(0.8, 0.3, 6), chance.log_uniform(20, 600))
    return np.asarray(lights + computers + other)


def _read(chance: Chance, series: Floats, log: Log, noise: float) -> Floats:
    """Log a temperature at the minutes of the CO2's readings."""
    minutes = log.minutes.astype(np.int64)
    later = np.minimum(minutes + log.interval * log.averaged + 1, chance.minutes)
    sums = np.append(0, np.cumsum(series))
    read = (sums[later] - sums[minutes]) / (later - minutes)
    read += chance.rng.normal(0, noise, len(read))
    if step := chance.choice({0.0: 0.6, 0.1: 0.33, 0.5: 0.07}):
        read = step * np.round(read / step)
    rows = (chance.minutes - DAY_MINUTES) // ROW_MINUTES
    return row_means((log.minutes - DAY_MINUTES) * MINUTE, read, rows)[0]


def heat_records(
    chance: Chance,
    occupants: Occupants,
    exertion: float,
    flows: tuple[Floats, Floats, Floats],
    log: Log,
    roughness: float,
) -> tuple[HeatFacts, dict[str, Floats]]:
    """Simulate a room's heat. Return what is stated of it, and the series that are logged.

    `exertion` is a person's CO2 over the stated one. `flows` are the air changes an hour through
    leaks and windows, from the plant, and through doors.
    """
    volume = occupants.volume
    is_complete = chance.happens(0.75 - 0.6 * roughness)
    cycle = np.cos(2 * np.pi * (chance.minute / 60 - 15) / 24)
    outdoor = chance.uniform(-3, 19) + chance.uniform(1, 6) * cycle + chance.wander(2, 1500)
    wanted = chance.normal(21, 1) - chance.sometimes(0.5, 1, 4) * chance.daily(19, 30)
    neighbour = (
        wanted.mean()
        + chance.normal(0, 1)
        + cycle * chance.uniform(0, 1.5)
        + chance.wander(0.6, 200)
    )

    leaks, plant, doors = (AIR_HEAT * volume * each for each in flows)
    recovered = 0.0 if is_complete else chance.choice({0.0: 0.4, chance.uniform(0.5, 1): 0.6})
    outward = volume * chance.log_normal(0.25, 2) + leaks + plant * (1 - recovered)
    inward = doors + chance.sometimes(0.7, 0.3, 5) * volume ** (2 / 3)
    fabric = Fabric(
        air=volume * chance.log_normal(1.5, 1.8),
        mass=volume * chance.log_normal(16, 2.3),
        to_mass=volume * chance.log_normal(2.7, 2),
        emitter=1 + roughness * chance.sometimes(0.7, 3, 50),
    )
    # Of a harder worker's heat, most leaves as sweat. Sensible heat grows far less than CO2 does.
    spread = chance.choice({0.0: 0.8, chance.uniform(0.05, 0.4): 0.2})
    person = (
        _PERSON
        * exertion**0.2
        * math.exp(chance.normal(0, math.hypot(spread, 0.05 + 0.1 * roughness)))
    )
    sun = volume * chance.sometimes(0.55, 0.5, 10) * _sunshine(chance)
    gains = (
        person * occupants.people + sun + (0 if is_complete else _undescribed(chance, occupants))
    )
    needed = max(float(np.mean(outward * (wanted - outdoor) - gains)), 1.5 * volume)
    pull = outward * outdoor + inward * neighbour
    given = Thermal(
        outward + inward, pull, gains, *_heater(chance, needed), wanted, chance.log_uniform(0.3, 3)
    )
    temperature, heating = np.empty((2, chance.minutes))
    integrate_heat(given, fabric, temperature, heating)

    sensed = lagged(temperature, chance.log_uniform(0.3, 3) + roughness * chance.log_uniform(1, 25))
    sensed += chance.wander(roughness * chance.log_uniform(0.01, 0.15), chance.log_uniform(5, 60))
    noise = chance.log_uniform(0.01, 0.12)
    series = {"temperature": _read(chance, sensed, log, noise)}
    if is_complete or chance.happens(0.8):
        series["outdoor_temperature"] = _read(chance, outdoor, log, noise)
    if is_complete or chance.happens(0.5):
        series["neighbour_temperature"] = _read(chance, neighbour, log, noise)
    if is_complete or chance.happens(0.65):
        metered = heating * (
            1 if is_complete else chance.log_normal(1, chance.choice({1.1: 0.7, 1.6: 0.3}))
        )
        steps = in_steps(metered, log.interval)
        series["heating"] = on_rows(np.repeat(steps.mean(axis=1), steps.shape[1]))
    if sun.any() and (is_complete or chance.happens(0.4)):
        facade = sun if is_complete or chance.happens(0.5) else sun.max() * _sunshine(chance)
        series["gains"] = on_rows(facade) * chance.log_normal(1, 1.7)
    known = chance.choice({math.log(2): 0.8, chance.uniform(0, 0.5): 0.2})
    stated = fabric.air * math.exp(chance.normal(0, known))
    if known == math.log(2):  # the default, with or without a mass beside the air
        stated = volume * chance.choice({1.25: 0.7, 4.17: 0.3})
    return HeatFacts(stated, known, _PERSON, spread), series
