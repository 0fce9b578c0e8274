"""The CO2 of some simulated rooms, minute by minute, in ppm above outdoor air."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.population.ventilation import Controller
from seqcal.kernels.jit import entry, kernel
from seqcal.util.arrays import Floats, Ints

_SENSING = 3.0  # minutes by which a controller's sensor lags
_RESETTING = 30.0  # minutes in which an integral controller crosses its range


class Forcing(NamedTuple):
    """What drives the balance at each minute. Sources are ppm an hour, and flows 1/h.

    Attributes
    ----------
    background
        The outdoor air through leaks, and through windows that open whatever the CO2.
    door
        The air that is exchanged with a neighbour that has no sensor.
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


class Doorways(NamedTuple):
    """The doors between the rooms.

    Attributes
    ----------
    ends : (doors, 2)
    flows : (doors, minutes)
        In m³/h, both ways.
    volumes : (rooms,)
    """

    ends: Ints
    flows: Floats
    volumes: Floats


class Course(NamedTuple):
    """What happened, at the start of each minute or during it.

    Attributes
    ----------
    mean, mixed
        The CO2 in the whole room, and in its well-mixed part.
    outdoor
        The CO2 that the room would hold had nobody ever come.
    air, damper, aired
        All outdoor air, the share at which the plant ran, and 1 while it was aired for stuffiness.
    """

    mean: Floats
    mixed: Floats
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
    if abs(place - before) * controller.positions < controller.hysteresis:
        return before
    return math.floor(place * controller.positions + 0.5) / controller.positions


@entry
def _integrate(
    given: Forcing, controllers: Floats, geometries: Floats, doors: Doorways, course: Course
) -> None:
    rooms, minutes = given.source.shape
    mixed, stagnant, beyond, sensed, demand, damper, airing_left, gained = np.zeros((8, rooms))
    outdoor = given.outdoor[:, 0].copy()
    for t in range(minutes):
        gained[:] = 0
        for d in range(len(doors.ends)):
            first, second = doors.ends[d, 0], doors.ends[d, 1]
            carried = doors.flows[d, t] * (mixed[second] - mixed[first])
            gained[first] += carried / doors.volumes[first]
            gained[second] -= carried / doors.volumes[second]
        for r in range(rooms):
            row = controllers[r]
            controller = Controller(row[0], row[1], row[2], row[3], row[4] > 0, row[5])
            room = Geometry(geometries[r, 0], geometries[r, 1], geometries[r, 2])
            sensed[r] += (mixed[r] - sensed[r]) / _SENSING
            demand[r] = _demand(controller, sensed[r], demand[r])
            damper[r] += (demand[r] - damper[r]) / controller.minutes
            running = given.least[r, t] + damper[r] * (given.most[r, t] - given.least[r, t])
            if airing_left[r] <= 0 and mixed[r] > given.stuffy[r, t]:
                airing_left[r] = given.airing_minutes[r, t]
            aired = airing_left[r] > 0
            airing_left[r] -= 1
            air = given.background[r, t] + running * given.capacity[r, t]
            air += aired * given.airing[r, t]

            share = 1 - room.stagnant
            course.mean[r, t] = share * mixed[r] + room.stagnant * stagnant[r]
            course.mixed[r, t], course.outdoor[r, t] = mixed[r], outdoor[r]
            course.air[r, t], course.damper[r, t], course.aired[r, t] = air, running, aired

            door, swapped = given.door[r, t], room.swap * room.stagnant
            supply = given.source[r, t] + gained[r] + door * beyond[r] + swapped * stagnant[r]
            after = _relaxed(mixed[r], supply / share, (air + door + swapped) / share)
            during = (mixed[r] + after) / 2
            stagnant[r] = _relaxed(stagnant[r], room.swap * during, room.swap)
            door /= room.neighbour
            supply = given.neighbour_source[r, t] + door * during
            beyond[r] = _relaxed(beyond[r], supply, given.neighbour_air[r, t] + door)
            outdoor[r] = _relaxed(outdoor[r], air * given.outdoor[r, t], air)
            mixed[r] = after


def integrate(
    given: Sequence[Forcing],
    controllers: Sequence[Controller],
    geometries: Sequence[Geometry],
    doors: Doorways,
) -> list[Course]:
    """Simulate rooms that start with outdoor air."""
    stacked = Forcing._make(np.array(each, float) for each in zip(*given, strict=True))
    courses = np.empty((len(Course._fields), *stacked.source.shape))
    controls, shapes = np.array(controllers, float), np.array(geometries, float)
    _integrate(stacked, controls, shapes, doors, Course(*courses))
    return [Course(*each) for each in courses.swapaxes(0, 1)]
