"""The doors of simulated rooms: when they stand open, what they pass, and what is known of them."""

import math
from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.population.chance import ROW_MINUTES, Chance, in_steps, on_rows, within
from seqcal.engines.rooms.population.people import Calendar, Occupants, any_kind, draw_occupants
from seqcal.engines.rooms.population.records import PPM_AN_HOUR
from seqcal.util.arrays import Bools, Floats

_HABITS = {"always": 0.15, "never": 0.08, "while in": 0.13, "while out": 0.12, "now and then": 0.52}
_MOST_CHANGES = 12.0  # an hour, of the smaller room


class Doorway(NamedTuple):
    """A door. `flow` is in m³/h both ways, and `is_open` the share of each minute."""

    flow: Floats
    is_open: Floats
    size: float
    leak: float


class DoorRecord(NamedTuple):
    """What the user logs and states of a door, as in `doors.Door`.

    A door that `is_steady` is stated to pass its flow all the time.
    """

    contact: Floats
    size: float
    spread: float
    is_steady: bool


def draw_door(
    chance: Chance, occupants: Occupants, anyone: Bools, volume: float, roughness: float
) -> Doorway:
    """Draw the door of a room. `anyone` is on the floor, and `volume` is its smaller side's."""
    present = occupants.people > 0
    habit = chance.choice(_HABITS)
    size = chance.log_normal(210, 1.8)
    is_open = np.full(chance.minutes, habit == "always")
    if habit == "always":  # or it is a grille, or an arch
        size *= chance.log_uniform(0.1, 2)
    elif habit == "while in":
        is_open = within(present, 5)
    elif habit == "while out":
        is_open = ~present & (within(anyone, 30) | chance.happens(0.4))
    elif habit == "now and then":
        passing = within(present if present.any() and chance.happens(0.4) else anyone, 10)
        rate = chance.log_uniform(0.1, 1.2) * np.maximum(passing, chance.sometimes(0.5, 0.01, 0.1))
        is_open = chance.spells(rate, chance.log_uniform(10, 180)) > 0
        is_open &= within(anyone, 30) | chance.happens(0.5)
    size = min(size, _MOST_CHANGES * volume)
    leak = min(chance.log_normal(6, 2.2), size / 5)
    comings = np.abs(np.diff(occupants.people, prepend=0)) * roughness * chance.uniform(0, 0.25)
    share = np.minimum(is_open + comings, 1)
    widths = chance.rng.lognormal(
        0, roughness * chance.sometimes(0.6, 0.1, 0.6), chance.minutes + 1
    )
    width = widths[np.cumsum(np.diff(is_open, prepend=False))]
    draught = np.exp(chance.wander(roughness * chance.log_uniform(0.1, 0.4), 60))
    flow = np.maximum(share * size * width, leak) * draught
    return Doorway(np.minimum(flow, 1.5 * _MOST_CHANGES * volume), share, size, leak)


def _contact(chance: Chance, is_open: Floats, interval: int) -> Floats:
    """Log a door's contact: at each change, at each reading, or as the share between readings."""
    how = chance.choice({"changes": 0.4, "state": 0.3, "share": 0.3})
    if chance.happens(0.08):  # its battery is flat for a while, or the door stands ajar
        is_wrong = chance.spells(np.full(chance.minutes, 0.03), 300) > 0
        is_open = np.where(is_wrong, chance.happens(0.5), is_open)
    step = 1 if how == "changes" else max(interval, ROW_MINUTES * (how == "share"))
    steps = in_steps(is_open, step)
    logged = steps.mean(axis=1) if how == "share" else steps[:, 0] > 0.5
    late = how == "share" and chance.happens(0.35)  # stamped at the end of its step
    return on_rows(np.repeat(np.roll(logged, int(late)), steps.shape[1]))


def record_door(chance: Chance, door: Doorway, interval: int, has_contact: bool) -> DoorRecord:
    blank = on_rows(door.flow) * np.nan
    contact = _contact(chance, door.is_open, interval) if has_contact else blank
    is_fixed = door.is_open.min() == 1 and not has_contact
    if not chance.happens(0.75 if has_contact else 0.55 if is_fixed else 0.12):
        return DoorRecord(contact, np.nan, 0.0, False)
    spread = chance.sometimes(0.8 if has_contact or is_fixed else 1, 0.1, 1.2)
    size = door.size * math.exp(chance.normal(0, spread))
    return DoorRecord(contact, size, spread, is_fixed and chance.happens(0.6 if spread else 1))


class HiddenNeighbour(NamedTuple):
    """A room or corridor without a sensor. Flows are 1/h, and the source is ppm an hour."""

    door: Floats
    source: Floats
    air: Floats
    is_described: bool


def hidden_neighbour(
    chance: Chance, occupants: Occupants, calendar: Calendar, roughness: float, doors: int
) -> HiddenNeighbour:
    """Draw what lies beyond a further door, in a room that has so many `doors` already."""
    is_described = chance.happens(0.05)
    if not (is_described or chance.happens(roughness * (0.15 if doors else 0.4))):
        nothing = np.zeros(chance.minutes)
        return HiddenNeighbour(nothing, nothing, nothing + 1, False)
    others = draw_occupants(chance, any_kind(chance), calendar)
    volume = occupants.volume
    door = draw_door(chance, occupants, occupants.people > 0, volume, roughness)
    usual = door.size if is_described else chance.log_normal(1.0, 2.5) * volume ** (2 / 3)
    share = chance.choice({1: 0.45, 0.25: 0.35, 0: 0.2})
    source = share * others.people * 5 * PPM_AN_HOUR / others.volume
    in_use = source.max() / chance.log_normal(1200, 2) * within(source > 0, 60)
    changes = np.minimum(door.flow * usual / door.size / volume, _MOST_CHANGES)
    return HiddenNeighbour(changes, source, chance.log_normal(0.8, 2.3) + in_use, is_described)
