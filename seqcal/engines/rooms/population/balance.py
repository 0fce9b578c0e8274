"""The CO2 of a simulated room, minute by minute, in ppm above outdoor air."""

import math
from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.population.ventilation import Controller
from seqcal.kernels.jit import entry, kernel
from seqcal.util.arrays import Floats

_SENSING = 3.0  # minutes by which a controller's sensor lags
_RESETTING = 30.0  # minutes in which an integral controller crosses its range


class Forcing(NamedTuple):
    """What drives the balance at each minute. Sources are ppm an hour, and flows 1/h.

    Attributes
    ----------
    background
        The outdoor air through leaks, and through windows that open whatever the CO2.
    door
        The air that is exchanged with the neighbour.
    capacity, least, most, stuffy, airing, airing_minutes
        As in `Ventilation`.
    """

    source: Floats
    background: Floats
    capacity: Floats
    least: Floats
    most: Floats
    stuffy: Floats
    airing: Floats
    airing_minutes: Floats
    outdoor: Floats
    door: Floats
    neighbour_source: Floats
    neighbour_air: Floats


class Geometry(NamedTuple):
    """`stagnant` is the share of the room that only swaps air with the rest, `swap` times an hour.

    `neighbour` is the volume beyond the door, over the room's.
    """

    stagnant: float
    swap: float
    neighbour: float


class Course(NamedTuple):
    """What happened, at the start of each minute or during it.

    Attributes
    ----------
    mean, mixed, neighbour
        The CO2 in the whole room, in its well-mixed part, and beyond the door.
    outdoor
        The CO2 that the room would hold had nobody ever come.
    air, damper, aired
        All outdoor air, the share at which the plant ran, and 1 while it was aired for stuffiness.
    """

    mean: Floats
    mixed: Floats
    neighbour: Floats
    outdoor: Floats
    air: Floats
    damper: Floats
    aired: Floats


@kernel
def _relaxed(level: float, supply: float, removal: float) -> float:
    """Take one minute's exact step of d(level)/dt = supply - removal * level."""
    return level - (supply / removal - level) * math.expm1(-removal / 60)


@kernel
def _demand(controller: Controller, sensed: float, before: float) -> float:
    """Return the share of its range to which a controller wants the damper open."""
    place = (sensed - controller.start) / controller.band
    if controller.integral:
        return min(max(before + min(max(place - 0.5, -2.0), 2.0) / _RESETTING, 0.0), 1.0)
    place = min(max(place, 0.0), 1.0)
    if controller.positions == 0:
        return place
    if abs(place - before) * controller.positions < 0.75:  # hysteresis
        return before
    return math.floor(place * controller.positions + 0.5) / controller.positions


@entry
def _integrate(given: Forcing, controller: Controller, room: Geometry, course: Course) -> None:
    mixed = stagnant = beyond = sensed = demand = damper = airing_left = 0.0
    outdoor = given.outdoor[0]
    share = 1 - room.stagnant
    for t in range(len(given.source)):
        sensed += (mixed - sensed) / _SENSING
        demand = _demand(controller, sensed, demand)
        damper += (demand - damper) / controller.minutes
        running = given.least[t] + damper * (given.most[t] - given.least[t])
        if airing_left <= 0 and mixed > given.stuffy[t]:
            airing_left = given.airing_minutes[t]
        aired = airing_left > 0
        airing_left -= 1
        air = given.background[t] + running * given.capacity[t] + aired * given.airing[t]

        course.mean[t] = share * mixed + room.stagnant * stagnant
        course.mixed[t], course.neighbour[t], course.outdoor[t] = mixed, beyond, outdoor
        course.air[t], course.damper[t], course.aired[t] = air, running, aired

        door, swapped = given.door[t], room.swap * room.stagnant
        supply = given.source[t] + door * beyond + swapped * stagnant
        after = _relaxed(mixed, supply / share, (air + door + swapped) / share)
        during = (mixed + after) / 2
        stagnant = _relaxed(stagnant, room.swap * during, room.swap)
        door /= room.neighbour
        supply = given.neighbour_source[t] + door * during
        beyond = _relaxed(beyond, supply, given.neighbour_air[t] + door)
        outdoor = _relaxed(outdoor, air * given.outdoor[t], air)
        mixed = after


def integrate(given: Forcing, controller: Controller, room: Geometry) -> Course:
    """Simulate a room that starts with outdoor air."""
    course = Course(*np.empty((len(Course._fields), len(given.source))))
    _integrate(given, controller, room, course)
    return course
