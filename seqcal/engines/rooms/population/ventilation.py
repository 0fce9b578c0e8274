"""How outdoor air gets into a room: leaks, plant and windows. Flows are air changes an hour."""

from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.population.chance import Chance, within
from seqcal.engines.rooms.population.kinds import KINDS
from seqcal.engines.rooms.population.people import Occupants
from seqcal.util.arrays import Bools, Floats, as_floats

_PLANTS = {"constant": 0.3, "timer": 0.26, "presence": 0.08, "variable": 0.09, "demand": 0.27}
_PLANTS_IN_DWELLINGS = {"constant": 0.75, "timer": 0.03, "variable": 0.1, "demand": 0.12}
_AIRING_HABITS = {
    "while in": 0.18,
    "now and then": 0.4,
    "when stuffy": 0.17,
    "breaks": 0.13,
    "long": 0.12,
}
_MOST_AIR = 14.0
_USUAL_VOLUME = 150.0  # m³


class Controller(NamedTuple):
    """Opens a damper as the CO2 above outdoor air goes from `start` to `start` + `band`.

    Attributes
    ----------
    positions
        How many the damper has beyond shut; zero for any.
    hysteresis
        The positions by which the damper must be off, before it moves.
    integral
        Whether it goes on opening until the CO2 is back in the middle of the band.
    minutes
        That it takes to respond.
    """

    start: float
    band: float
    positions: float
    hysteresis: float
    integral: bool
    minutes: float


class Ventilation(NamedTuple):
    """Each array has a value a minute.

    Attributes
    ----------
    capacity, least, most
        The plant's air when fully on, and the shares of it between which the controller moves.
    windows
        The air through the windows that are opened whatever the CO2.
    stuffy, airing, airing_minutes
        The ppm above outdoor air at which someone airs the room, with how much air, for how long.
    """

    plant: str
    leak: Floats
    capacity: Floats
    least: Floats
    most: Floats
    controller: Controller
    windows: Floats
    stuffy: Floats
    airing: Floats
    airing_minutes: Floats


def _timer(chance: Chance, occupants: Occupants) -> Bools:
    on = chance.daily(chance.normal(6.8, 1), chance.normal(18.2, 1.9))
    return on & occupants.working[chance.day] if chance.happens(0.5) else on


def _plant(chance: Chance, plant: str, occupants: Occupants) -> tuple[Floats, Floats]:
    """Return the least and the most share of its capacity at which a plant runs."""
    people = occupants.people
    setback = chance.sometimes(0.3, 0.08, 0.5)
    if plant == "demand":
        awake = chance.choice({"always": 0.4, "timer": 0.35, "presence": 0.25})
        on = np.ones(chance.minutes, bool) if awake == "always" else _timer(chance, occupants)
        on = within(people > 0, chance.log_uniform(3, 240)) if awake == "presence" else on
        least = chance.sometimes(0.65, 0.04, 0.5) * on
        if chance.happens(0.35):  # it also opens to cool the room
            warm = chance.wander(chance.uniform(0.1, 0.35), chance.log_uniform(30, 300))
            least = (
                np.clip(least + warm + chance.uniform(0, 0.5) * people / occupants.seats, 0, 1) * on
            )
        return as_floats(least), as_floats(on | chance.happens(0.5))
    if plant == "timer":
        share = np.maximum(_timer(chance, occupants), setback)
    elif plant == "presence":
        share = np.maximum(within(people > 0, chance.log_uniform(1, 60)), setback)
    elif plant == "variable":  # by the crowd, by the weather, or by hand
        by_crowd = chance.uniform(0, 1)
        varying = np.exp(chance.wander(chance.uniform(0.15, 0.6), chance.log_uniform(30, 1500)))
        share = np.minimum(by_crowd * people / occupants.seats + (1 - by_crowd) * 0.6 * varying, 1)
        share = share * _timer(chance, occupants) if chance.happens(0.6) else share
    else:
        share = np.full(chance.minutes, float(plant == "constant"))
    return share.astype(float), share.astype(float)


def _windows(chance: Chance, habit: str, present: Bools) -> Floats:
    """Return how far the windows are open, in their usual width, whatever the CO2."""
    varying = chance.sometimes(0.7, 0.1, 0.7)
    widths = chance.rng.lognormal(0, varying, chance.minutes + 1)
    if habit == "while in":
        is_open = within(present, chance.sometimes(0.4, 3, 60))
    elif habit == "breaks":
        # They are opened as people leave, and are shut in the end even if nobody comes back.
        is_open = within(present, chance.log_uniform(5, 180)) & ~present
        if chance.happens(0.5):
            is_open &= within(present[::-1], 150)[::-1]  # but not after the last lesson
        widths *= chance.rng.random(len(widths)) < min(1, chance.uniform(0.3, 1.5))
    elif habit == "seldom":
        rate, minutes = chance.log_uniform(0.03, 0.2), chance.log_uniform(10, 40)
        is_open = (chance.spells(rate * present, minutes) > 0) & within(present, 15)
    elif habit in ("now and then", "long"):
        rate, minutes = chance.log_uniform(0.05, 1), chance.log_uniform(4, 90)
        if habit == "long":
            rate, minutes = chance.log_uniform(0.02, 0.25), chance.log_uniform(90, 900)
        is_open = chance.spells(rate * within(present, 10), minutes) > 0
        is_open &= within(present, np.inf if chance.happens(0.3) else chance.log_uniform(5, 90))
    else:
        return np.zeros(chance.minutes)
    return np.asarray(is_open * widths[np.cumsum(np.diff(is_open, prepend=False))])


def draw_ventilation(chance: Chance, occupants: Occupants, roughness: float) -> Ventilation:
    """Draw a room's ventilation. `roughness` scales how much the wind moves it."""
    kind = KINDS[occupants.kind]
    plant = chance.choice(_PLANTS_IN_DWELLINGS if kind.is_dwelling else _PLANTS)
    if occupants.kind == "lecture room" and chance.happens(0.3):
        plant = "demand"
    plant = plant if chance.happens(kind.mechanical) else "none"
    present = occupants.people > 0
    litres = chance.log_normal(9 if plant == "demand" else 6, 1.7 if plant == "demand" else 2.1)
    design = occupants.seats * litres * 3.6 / occupants.volume
    if chance.happens(0.2):  # sized by the room, not by its people
        design = chance.log_normal(2, 2)
    capacity = min(design, _MOST_AIR) * np.exp(
        chance.wander(roughness * chance.sometimes(0.6, 0.01, 0.15), 40)
    )
    wind = np.exp(
        chance.wander(roughness * chance.log_uniform(0.05, 0.6), chance.log_uniform(30, 1500))
    )
    leak = wind * (chance.log_normal(0.3, 2.6) if plant == "none" else chance.log_normal(0.14, 2.3))
    if plant == "none" and chance.happens(0.25):  # doors and vents are shut when people go home
        leak = leak + wind * chance.log_normal(0.5, 2) * within(
            present, chance.sometimes(0.6, 5, 200)
        )
    if chance.happens(0.08):  # a fan is mended or breaks, or a vent is opened for good
        change = np.where(
            chance.minute < chance.uniform(0, chance.minutes), chance.log_normal(1, 3.5), 1
        )
        capacity, leak = (
            np.minimum(capacity * change, _MOST_AIR),
            leak * change ** (plant == "none"),
        )
    controller = Controller(
        start=chance.log_normal(300, 1.9),
        band=chance.log_uniform(40, 700),
        positions=chance.choice({0.0: 0.52, 1.0: 0.1, 2.0: 0.08, 3.0: 0.2, 4.0: 0.1}),
        hysteresis=chance.uniform(0.55, 0.95),
        integral=chance.happens(0.2),
        minutes=chance.log_uniform(1, 20),
    )
    habits = set()
    for probability in (0.65, 0.3) if plant == "none" else (0.15,):
        if not chance.happens(probability):
            break
        habits.add(
            chance.choice(
                _AIRING_HABITS | ({"breaks": 0.8} if occupants.kind == "classroom" else {})
            )
        )
    if chance.happens(0.3):
        habits.add("seldom")
    windows, stuffy = np.zeros(chance.minutes), np.full(chance.minutes, np.inf)
    gusts = wind**0.7 * np.exp(chance.wander(roughness * 0.25 * bool(habits), 12))
    facade = (_USUAL_VOLUME / occupants.volume) ** 0.25  # a small room has more window for its size
    for habit in sorted(habits):
        usual = {"while in": min(design, 8), "long": facade * chance.log_uniform(0.4, 5)}
        wide_open = facade * chance.log_uniform(2 if habit == "seldom" else 1.2, 14)
        windows += usual.get(habit, wide_open) * gusts * _windows(chance, habit, present)
    if "when stuffy" in habits or chance.happens(0.75):  # few people put up with any air
        borne = chance.log_normal(1000 if "when stuffy" in habits else 4500, 1.45)
        stuffy[present] = borne * np.exp(chance.wander(chance.uniform(0.05, 0.4), 60))[present]
    airing = facade * chance.log_uniform(1.5, 14) * gusts
    minutes = chance.log_uniform(4, 60) * np.exp(chance.wander(0.5 * ("when stuffy" in habits), 60))
    least, most = _plant(chance, plant, occupants)
    return Ventilation(
        plant, leak, capacity, least, most, controller, windows, stuffy, airing, minutes
    )
