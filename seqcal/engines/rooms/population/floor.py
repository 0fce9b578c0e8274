"""Simulate a floor: one room, or several with doors between them."""

from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.doors import Door, Transfer
from seqcal.engines.rooms.population.balance import Doorways, integrate
from seqcal.engines.rooms.population.chance import Chance, on_rows
from seqcal.engines.rooms.population.doors import draw_door, record_door
from seqcal.engines.rooms.population.people import any_kind, draw_occupants
from seqcal.engines.rooms.population.room import SimulatedRoom, draw_site, observe, set_up
from seqcal.engines.rooms.population.sensor import draw_logger
from seqcal.util.arrays import Floats

_MOST_CHANGES = 35.0  # an hour, through all the doors of a room


class Plan(NamedTuple):
    """A kind of floor: its share, the kinds of the room in its middle, and those of the others."""

    share: float
    middle: dict[str, float]
    others: dict[str, float]


PLANS = (
    Plan(
        0.6,
        {"corridor": 0.7, "open office": 0.12, "small office": 0.13, "public room": 0.05},
        {"small office": 0.55, "meeting room": 0.2, "store": 0.17, "open office": 0.08},
    ),
    Plan(
        0.17,
        {"corridor": 0.85, "public room": 0.15},
        {"classroom": 0.65, "lecture room": 0.1, "small office": 0.13, "store": 0.12},
    ),
    Plan(0.18, {"corridor": 0.5, "home": 0.5}, {"bedroom": 0.55, "home": 0.2, "store": 0.25}),
    Plan(0.05, {"corridor": 1.0}, {"ward": 0.7, "small office": 0.15, "store": 0.15}),
)


class DoorTruth(NamedTuple):
    """A door's mean m³/h and its open share in each row; and its m³/h when open and when shut."""

    flow: Floats
    is_open: Floats
    size: float
    leak: float


class SimulatedFloor(NamedTuple):
    """Some rooms, the doors that are to be inferred with their truths, and the stated flows."""

    rooms: list[SimulatedRoom]
    doors: list[Door]
    door_truths: list[DoorTruth]
    stated: list[Transfer]


def _layout(chance: Chance, count: int) -> tuple[list[str], list[tuple[int, int]]]:
    """Draw the rooms' kinds, and the rooms that each door joins. Most lead to the first."""
    if count == 1:
        return [any_kind(chance)], []
    plan = PLANS[chance.choice({i: plan.share for i, plan in enumerate(PLANS)})]
    kinds = [chance.choice(plan.middle), *(chance.choice(plan.others) for _ in range(1, count))]
    central = chance.choice({1.0: 0.65, 0.6: 0.25, 0.0: 0.1})
    ends = [(0 if chance.happens(central) else room - 1, room) for room in range(1, count)]
    if count > 2 and (1, 2) not in ends and chance.happens(0.15):
        ends.append((1, 2))
    return kinds, ends


def simulate_floor(rng: np.random.Generator, days: int, count: int) -> SimulatedFloor:
    """Draw so many rooms, with rows for so many days. Their logs may cover only a part of them."""
    chance = Chance(rng, days + 1)
    site = draw_site(chance, count > 1)
    kinds, ends = _layout(chance, count)
    occupants = [draw_occupants(chance, kind, site.calendar) for kind in kinds]
    anyone = np.any([each.people > 0 for each in occupants], axis=0)
    volumes = np.array([each.volume for each in occupants])
    pairs = np.array(ends, np.int64).reshape(-1, 2)
    touches = (pairs[:, :, None] == np.arange(count)).any(axis=1).T  # (rooms, doors)
    # A small room with many doors is only a junction, through which less air passes.
    room_for_door = np.minimum(volumes, volumes * _MOST_CHANGES / 12 / touches.sum(axis=1).clip(1))
    doorways = [
        draw_door(chance, occupants[b], anyone, room_for_door[[a, b]].min(), site.roughness)
        for a, b in ends
    ]
    flows = np.array([door.flow for door in doorways]).reshape(-1, chance.minutes)
    setups = [
        set_up(chance, site, each, int(n))
        for each, n in zip(occupants, touches.sum(axis=1), strict=True)
    ]
    courses = integrate(
        [each.forcing for each in setups],
        [each.air.controller for each in setups],
        [each.geometry for each in setups],
        Doorways(pairs, flows, volumes),
    )
    logger = draw_logger(chance, anyone)
    changes = touches @ flows / volumes[:, None]
    rooms = [
        observe(chance, site, setup, course, logger, doors)
        for setup, course, doors in zip(setups, courses, changes, strict=True)
    ]
    with_contacts = chance.choice({0.0: 0.6, 0.5: 0.1, 1.0: 0.3})
    floor = SimulatedFloor(rooms, [], [], [])
    for pair, door in zip(ends, doorways, strict=True):
        contact, size, spread, is_steady = record_door(
            chance, door, logger.interval, chance.happens(with_contacts)
        )
        if is_steady:
            floor.stated.extend(Transfer(*way, size, size * spread) for way in (pair, pair[::-1]))
        else:
            floor.doors.append(Door(pair, contact, size, spread))
            truth = DoorTruth(on_rows(door.flow), on_rows(door.is_open), door.size, door.leak)
            floor.door_truths.append(truth)
    return floor


def simulate_room(rng: np.random.Generator, days: int) -> SimulatedRoom:
    """Draw a room that is logged alone."""
    return simulate_floor(rng, days, 1).rooms[0]
