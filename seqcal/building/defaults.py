"""What is assumed of an ordinary room. docs/defaults.md gives the reasons and sources."""

from typing import NamedTuple

from seqcal.core.model import Jumps
from seqcal.core.priors import Anchored, LogNormal, Normal, Prior
from seqcal.core.screening import ScreeningRules
from seqcal.util.times import DAY, HOUR

# Outdoor air's CO2 in ppm. A cheap sensor's offset makes what it reads there far less certain.
OUTDOOR_CO2 = 420.0
AMBIENT = {"co2": Normal(450, 60, 300, 900), "temperature": Normal(15, 10)}
AMBIENT_DRIFT = {"co2": 40.0, "temperature": 5.0}  # in a day
INITIAL = {"co2": Anchored(600, 300), "temperature": Anchored(20, 3)}
NOISE = {"co2": LogNormal(5, 2.5, 0.5), "temperature": LogNormal(0.08, 2.5, 0.01)}
NOISE_FLOOR = {"co2": 0.05, "temperature": 0.001}
PROCESS_NOISE = {"co2": LogNormal(4, 3), "temperature": LogNormal(0.03, 8)}
STATE_NOISE = {"co2": LogNormal(10, 4), "temperature": LogNormal(0.1, 4)}  # under `Kalman`
MIXING = {"co2": LogNormal(0.15, 2.5)}
UNDESCRIBED_HEAT = LogNormal(0.5, 1.2)  # process noise of a room left to these defaults
UNDESCRIBED_CO2 = LogNormal(4, 3, upper=50)  # more than this is people
RECALIBRATION = {"co2": Normal(0, 100)}
SCREENING = {
    "co2": ScreeningRules(
        spike=150.0,
        frozen_after=HOUR,
        frozen_after_if_repeating=2 * DAY,
        raised=150.0,
        jump=100.0,
        resting=450.0,  # a self-calibrating sensor rests at its lowest value all night
        least_ceiling=1000.0,
        holds_values=True,
    ),
    "temperature": ScreeningRules(
        spike=2.0, frozen_after=3 * HOUR, frozen_after_if_repeating=DAY, holds_values=True
    ),
}

PERSON_CO2 = LogNormal(5e-6, 1.2)
ACTIVITIES = {
    "sleeping": LogNormal(3e-6, 1.2),
    "children": LogNormal(3.5e-6, 1.2),
    "office": PERSON_CO2,
    "sport": LogNormal(13e-6, 1.4),
}


class Use(NamedTuple):
    """What a kind of room usually has: the m³ for each seat, its people's CO2, and its standard."""

    space: float
    person: Prior = PERSON_CO2
    standard: str | None = None


USES = {
    "office": Use(25),
    "meeting": Use(8),
    "nursery": Use(9, LogNormal(2.8e-6, 1.25), "bb101"),
    "primary": Use(7, ACTIVITIES["children"], "bb101"),
    "secondary": Use(7.5, LogNormal(4.5e-6, 1.2), "bb101"),
    "classroom": Use(7.5, LogNormal(4.2e-6, 1.25), "bb101"),  # pupils of any age
    "laboratory": Use(12),
    "lecture": Use(6),
    "auditorium": Use(6),
    "library": Use(12),
    "restaurant": Use(5),
    "shop": Use(20),
    "gym": Use(30, ACTIVITIES["sport"]),
    "bedroom": Use(20, ACTIVITIES["sleeping"]),
    "home": Use(55),
    "ward": Use(18, LogNormal(4.2e-6, 1.25)),  # who rest by day and sleep by night
}
PERSON_HEAT = 75.0
_CROWD = 0.4  # the sd of a head count, as a share of the seats
EVIDENCE = ("window", "motion", "booking")

OCCUPANCY_JUMPS = Jumps(every=HOUR, zero=0.2)
AIRFLOW_JUMPS = Jumps(every=24 * HOUR, carried=True)
EXCHANGE_JUMPS = Jumps(every=48 * HOUR, carried=True, passing=True)
UNDESCRIBED_AIR_DRIFT = 6.0  # sd of the logarithm in a day, which is a factor of 3 in an hour


def heat_jumps(optional: bool) -> Jumps:
    """Unlogged heat is rare where the user describes the heat balance, and else always there."""
    zero = 0.95 if optional else 0.0
    return Jumps(24 * HOUR, zero, carried=not optional, optional=optional, passing=True)


def occupancy(volume: float, seats: float | None, use: str | None = None) -> Prior:
    """Without a stated number of seats, the room could hold one for every 3 m³, but rarely does."""
    if seats is not None:
        return Normal(0, max(1, _CROWD * seats), 0, seats)
    most = max(6, volume / 3)
    usual = 0.6 * _CROWD * most if use is None else 0.6 * volume / USES[use].space
    return Normal(0, max(2, usual), 0, most)


def unlogged_heat(volume: float) -> Prior:
    return Normal(0, 6 * volume)


def airflow(volume: float) -> Prior:
    return Normal(0, 2 * volume / HOUR)


def exchange(volume: float) -> LogNormal:
    return LogNormal(0.7 * volume / HOUR, 3)


def ventilation(volume: float) -> LogNormal:
    """All the outdoor air of a room with people. Fans and windows mostly follow them."""
    return LogNormal(3 * volume / HOUR, 3)


def leakage(volume: float) -> LogNormal:
    return LogNormal(0.2 * volume / HOUR, 3)


def capacitance(volume: float, beside_mass: bool) -> Prior:
    """Air and furniture, plus the surface of the walls unless a mass stands for them."""
    return LogNormal((4.5e3 if beside_mass else 15e3) * volume, 2)


def mass_capacitance(volume: float) -> Prior:
    return LogNormal(55e3 * volume, 3)


def outer_resistance(volume: float) -> Prior:
    return LogNormal(1 / (0.2 * volume), 2.5)


def inner_resistance(volume: float) -> Prior:
    return LogNormal(1 / (1.5 * volume ** (2 / 3)), 3)


def mass_resistance(volume: float) -> Prior:
    return LogNormal(1 / (2.9 * volume), 3)
