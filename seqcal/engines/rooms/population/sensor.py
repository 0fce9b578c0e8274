"""What a cheap CO2 sensor makes of a room's air, and which of its readings get logged."""

from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.population.balance import Course
from seqcal.engines.rooms.population.chance import DAY_MINUTES, Chance, lagged
from seqcal.util.arrays import Bools, Floats

_INTERVALS = {1: 0.3, 2: 0.03, 5: 0.33, 10: 0.1, 15: 0.06, 20: 0.01, 30: 0.06, 60: 0.08, 120: 0.03}


def local_air(chance: Chance, course: Course, source: Floats, roughness: float) -> Floats:
    """Return the CO2 above outdoor air at the sensor, which is not quite that of the room."""
    air = lagged(course.mixed, chance.log_uniform(0.7 if roughness else 0.3, 7))
    if not roughness:
        return air
    # The room's air is slow to reach it, above all where no supply of air stirs the room.
    stillness = 1 / (1 + np.average(course.air, weights=source + 1e-3) / 2)
    if chance.happens(0.15 + 0.4 * stillness):
        air = lagged(air, chance.log_uniform(3, 32) * (0.2 + 0.8 * stillness))
    if delay := round(chance.sometimes(0.3, 2, 14)):
        air = np.pad(air, (delay, 0), "edge")[:-delay]
    if hours := roughness * chance.sometimes(0.65, 0.01, 0.22):
        # People nearby wrap it in their plume, which holds so many hours of what all give off.
        nearby = np.exp(chance.wander(chance.log_uniform(0.15, 0.9), chance.log_uniform(5, 120)))
        flushed = 1 + course.air * chance.uniform(0, 0.2)
        air = air + hours * lagged(source * nearby / flushed, chance.log_uniform(3, 25))
    if ppm := roughness * chance.sometimes(0.3, 15, 200):
        # Someone sits right beside it now and then, which shows most in still air.
        beside = chance.spells(
            chance.log_uniform(0.1, 1) * (source > 0), chance.log_uniform(8, 90), 0.5
        )
        air = air + ppm * lagged(np.minimum(beside, 2) * (source > 0) / (1 + course.air), 6)
    stirred = np.minimum(lagged((source > 0).astype(float), 15) + chance.log_uniform(0.05, 0.6), 1)
    eddies = chance.wander(roughness * chance.log_uniform(0.012, 0.16), chance.log_uniform(3, 25))
    currents = chance.wander(
        roughness * chance.sometimes(0.6, 0.02, 0.15), chance.log_uniform(25, 200)
    )
    return np.asarray(air * np.exp(stirred * (eddies + currents)))


def zero_error(chance: Chance, offset: float, roughness: float) -> Floats:
    """Return how much too high a sensor reads: its offset, its drift, and its recalibrations."""
    error = offset + chance.wander(
        chance.sometimes(0.25 + 0.5 * roughness, 2, 20), chance.log_uniform(60, 3000)
    )
    ppm_a_day = chance.sometimes(0.25, 1, 45) * chance.choice({-1: 1, 1: 1})
    error += ppm_a_day * (chance.minute / DAY_MINUTES - chance.days / 2)
    if steps_a_day := chance.sometimes(0.22, 0.12, 1):
        size = chance.log_uniform(25, 140)
        for moment in chance.moments(np.full(chance.minutes, steps_a_day / 24)).astype(int):
            error[:moment] += chance.normal(0, size)
    return error


def breath(chance: Chance, present: Bools) -> Floats:
    """Return the brief peaks of people who breathe on the sensor."""
    puffs = np.zeros(chance.minutes)
    if not (rate := chance.sometimes(0.15, 0.04, 0.8)):
        return puffs
    moments = chance.moments(rate * np.maximum(present, 0.05)).astype(int)
    minutes = chance.log_uniform(1, 7)
    puffs[moments] = chance.log_uniform(100, 2500) * chance.rng.lognormal(0, 0.5, len(moments))
    puffs[0] = 0
    return lagged(puffs, minutes) * (minutes + 0.5)


def broken(chance: Chance, co2: Floats) -> Floats:
    """Return the readings of a sensor that has failed, or that measures no ordinary room."""
    fault = chance.choice(
        {"offset": 3, "gain": 1, "periodic": 2, "plants": 1, "wandering": 2, "vapours": 2}
    )
    if fault == "periodic":  # as from a dosing valve, or a column of something else
        turns = chance.minute / chance.log_uniform(30, 700) + chance.uniform(0, 1)
        waves = [np.sin(np.pi * turns) ** 2, turns % 1, turns % 1 < chance.uniform(0.2, 0.8)]
        wave = waves[chance.rng.integers(len(waves))]
        return np.asarray(chance.log_uniform(300, 900) + chance.log_uniform(300, 3000) * wave)
    if fault == "plants":  # which take up CO2 by day, and give it off by night
        light = lagged(chance.daily(7, 19).astype(float), chance.log_uniform(20, 200))
        night = chance.log_uniform(480, 1200)
        return night + (chance.uniform(120, 260) - night) * light
    if fault == "offset":
        return co2 + chance.choice(
            {chance.log_uniform(4000, 12000): 1, -chance.uniform(230, 400): 1}
        )
    if fault == "gain":
        return co2 * chance.log_uniform(0.02, 0.4)
    wandering = chance.wander(1, chance.log_uniform(10, 600))
    if fault == "wandering":
        return chance.log_uniform(150, 9000) * np.exp(chance.log_uniform(0.15, 0.7) * wandering)
    # A sensor of volatile compounds rests at 400, and leaps with cooking, cleaning and perfume.
    whiffs = chance.spells(np.full(chance.minutes, chance.log_uniform(0.1, 1)), 10, 1.2)
    vapours = lagged(whiffs, chance.log_uniform(2, 30)) + chance.uniform(0.1, 0.6) * wandering
    above = chance.log_uniform(200, 1500) * vapours + 0.3 * (co2 - co2.min())
    return np.asarray(400 + np.maximum(above, 0))


class Log(NamedTuple):
    """Readings at some minutes. `clipped` is 1 at the sensor's ceiling, and -1 at its floor."""

    minutes: Floats
    co2: Floats
    clipped: Floats
    interval: int
    averaged: bool


class Logger(NamedTuple):
    """What the sensors of a floor share: the minutes in which they log, and at what interval."""

    on: Bools
    interval: int
    averaged: bool


def draw_logger(chance: Chance, present: Bools) -> Logger:
    """Draw a logger, which is off on the first day."""
    day = DAY_MINUTES
    on = chance.minute >= day
    # Most logs end while the room is in use, as they do for a run that follows them.
    busy = np.flatnonzero(present[-day:]) + chance.minutes - day
    end = (
        chance.rng.choice(busy)
        if len(busy) and chance.happens(0.6)
        else chance.minutes - chance.uniform(0, day)
    )
    end = (
        min(end + chance.uniform(0, 40), chance.minutes - 60)
        if chance.happens(0.85)
        else chance.minutes - 60
    )
    start = day + chance.uniform(0, day / 2) * chance.happens(0.6)
    if chance.days == 2 and chance.happens(0.5):  # a spot check
        start = end - chance.log_uniform(20, 600)
    start = max(day, min(start, end - 20))
    on &= (chance.minute >= start) & (chance.minute < max(end, start + 20))
    if chance.happens(0.12):
        on = _unless_too_few(on, chance.daily(chance.uniform(4, 10.5), chance.uniform(14, 23)))
    interval = chance.choice(_INTERVALS)
    return Logger(on, interval, interval >= 15 and chance.happens(0.45))


def _unless_too_few(on: Bools, kept: Bools) -> Bools:
    return on & kept if (on & kept).sum() >= 20 else on


def log_of(chance: Chance, co2: Floats, present: Bools, floor: float, logger: Logger) -> Log:
    """Add a sensor's noise, limits and outages to what it senses, and log that."""
    on = logger.on
    if rate := chance.sometimes(0.35, 0.01, 0.12):
        outages = chance.spells(rate * np.maximum(present, 0.15), chance.log_uniform(60, 400))
        on = _unless_too_few(on, outages == 0)
    interval = min(logger.interval, max(1, int(on.sum()) // 6))
    co2 = co2 + chance.wander(chance.sometimes(0.5, 1, 14), chance.log_uniform(2, 40))
    noise = chance.log_uniform(1, 20) * (1 + chance.sometimes(0.3, 0.1, 1) * np.abs(co2) / 1000)
    ceiling = chance.choice({np.inf: 0.83, 2000.0: 0.1, 5000.0: 0.07})
    minutes = np.flatnonzero(on & (chance.minute % interval == chance.rng.integers(interval)))
    minutes = minutes if len(minutes) > 1 else np.flatnonzero(on)[[0, -1]]
    averaged = logger.averaged and interval >= 15
    if averaged or (interval > 1 and chance.happens(0.2)):
        sums = np.append(0, np.cumsum(co2))
        first = minutes if averaged and chance.happens(0.85) else np.maximum(minutes - interval, 0)
        last = np.minimum(first + interval, chance.minutes)
        read, noise = (sums[last] - sums[first]) / (last - first), noise / np.sqrt(interval)
    else:
        read = co2[minutes]
    read = read + noise[minutes] * chance.rng.standard_normal(len(minutes))
    if floor and chance.happens(0.4):  # it does not stop at its floor, but flattens what is below
        knee = floor + chance.normal(0, 12)
        read, floor = np.maximum(read, knee + chance.log_uniform(0.03, 0.4) * (read - knee)), 0.0
    if chance.happens(0.05):  # an error code, alone or as a part of a mean
        wrong = chance.rng.integers(len(read), size=chance.rng.integers(1, 3))
        read[wrong] += chance.choice({chance.log_uniform(400, 9000): 0.8, -read.min(): 0.2})
    if step := chance.sometimes(0.12, 4, 40):
        read = step * np.round(read / step)
    kept = chance.rng.random(len(minutes)) >= chance.sometimes(0.2, 0.003, 0.25)
    if interval <= 5 and (change := chance.sometimes(0.04, 10, 60)):  # logged only on a change
        kept = (np.diff(read // change, prepend=np.inf) != 0) | (minutes % 60 < interval)
    kept[[0, -1]] = True
    minutes, read = minutes[kept], np.clip(read[kept], floor, ceiling)
    clipped = (read == ceiling).astype(float) - (read == floor) * bool(floor)
    return Log(minutes.astype(float), read, clipped, interval, averaged)
