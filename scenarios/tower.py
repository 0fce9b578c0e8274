"""A generated office building of any size, with random schedules and some sensors missing."""

import numpy as np

from seqcal.building.network import Network
from seqcal.building.scenario import Scenario
from seqcal.building.spec import AMBIENT, Boundary, Building, Exchange, Opening, Person, Wall, Zone
from seqcal.core.priors import LogNormal, Normal
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError

_SECTION = 5  # a stretch of corridor and the four rooms on it
_LARGEST = 5000
_NOISE = {"co2": LogNormal(8, 2, 1), "temperature": LogNormal(0.1, 2, 0.01)}


def _zone(name: str, volume: float, seats: int, sensed: bool) -> Zone:
    return Zone(
        volume,
        sensors={quantity: f"{quantity}_{name}" for quantity in _NOISE if sensed},
        occupancy=Normal(seats / 2, seats / 2, 0, seats + 1) if seats else 0,
        capacitance=LogNormal(5e3 * volume, 1.3),
        noise=_NOISE if sensed else {},
    )


def _building(count: int, per_floor: int, unsensed: float, rng: np.random.Generator) -> Building:
    """Air is supplied to each room, passes to its corridor, and is extracted there."""
    places = [divmod(i, per_floor) for i in range(count)]
    names = [f"{'R' if k % _SECTION else 'C'}{floor + 1}.{k + 1:02}" for floor, k in places]
    zones = {}
    openings = []
    exchanges = []
    walls = []
    for i, (name, (floor, k)) in enumerate(zip(names, places, strict=True)):
        if k % _SECTION == 0:
            zones[name] = _zone(name, 60.0, 0, True)
            openings.append(Opening((name, AMBIENT)))
            if k:
                exchanges.append(Exchange((names[i - _SECTION], name), LogNormal(0.02, 1.3)))
            continue
        volume = float(rng.choice([30, 45, 60, 90]))
        corridor = names[i - k % _SECTION]
        zones[name] = _zone(name, volume, int(volume // 15), i == 1 or rng.random() >= unsensed)
        design = 1.5 * volume / 3600
        openings += [
            Opening((AMBIENT, name), Normal(design, 0.25 * design, 0.2 * design, 3 * design)),
            Opening((name, corridor)),
        ]
        walls += [
            Wall((name, AMBIENT), LogNormal(6 / volume, 1.3)),
            Wall((name, corridor), LogNormal(0.25, 1.3)),
        ]
        beside = [names[i - 1]] * (k % _SECTION > 1) + [names[i - per_floor * (floor > 0)]] * (
            floor > 0
        )
        walls += [Wall((name, other), LogNormal(0.4, 1.3)) for other in beside]
    return Building(
        name=f"tower-{count}",
        ambient=Boundary(co2=420, temperature=18),
        person=Person(co2=5e-6, heat=80),
        zones=zones,
        openings=openings,
        exchanges=exchanges,
        walls=walls,
    )


def _schedule(
    times: Floats, seats: int, stay: tuple[float, float], rng: np.random.Generator
) -> Floats:
    people = np.zeros(len(times))
    now = -rng.uniform(0, stay[0])
    count = 0
    while now < times[-1]:
        leave = (count > 0 or now < 0) and rng.random() < 0.4
        count = 0 if leave else int(rng.choice([n for n in range(1, seats + 1) if n != count]))
        people[times >= now] = count
        now += rng.uniform(*stay)
    return people


def tower(
    zones: int = 100,
    *,
    per_floor: int = 20,
    unsensed: float = 0.2,
    stay: tuple[float, float] = (1800, 7200),
    minutes: int = 120,
    seed: int = 0,
) -> Scenario:
    """Generate a building, and draw its true parameters from its priors.

    Parameters
    ----------
    zones, per_floor
        Rooms and stretches of corridor, in all and on each floor. Every fifth is a corridor.
    unsensed
        The share of rooms without sensors.
    stay
        The shortest and the longest time for which a room's occupancy stays put, in seconds.
    minutes
        The length of the log, which has a reading every minute.
    seed
        For the layout, the true parameters and the schedules.
    """
    if not (2 <= zones <= _LARGEST and per_floor >= 2):
        raise InputError(f"a tower has 2 to {_LARGEST} zones, and at least 2 on a floor")
    rng = np.random.default_rng([seed, zones])
    times = np.arange(0, 60 * minutes + 1, 60, dtype=np.float64)
    building = _building(zones, per_floor, unsensed, rng)
    truth: dict[str, Floats | float] = {}
    for parameter in Network(building).parameters:
        if parameter.name.startswith("occupancy"):
            truth[parameter.name] = _schedule(
                times, int(parameter.prior.summary_statistics.upper) - 1, stay, rng
            )
        elif parameter.name.startswith("initial"):
            truth[parameter.name] = (
                rng.normal(500, 30) if "co2" in parameter.name else rng.normal(21, 0.5)
            )
        elif parameter.jumps and parameter.jumps.optional:
            truth[parameter.name] = 0.0
        else:
            truth[parameter.name] = float(parameter.prior.quantile(rng.random(1))[0])
    return Scenario(
        building=building, times=times, truth=truth, noise={"co2": 5.0, "temperature": 0.1}
    )
