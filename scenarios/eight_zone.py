"""The paper's benchmark: four offices, two meeting rooms and a hallway in two halves."""

import numpy as np

from seqcal.building.scenario import Scenario
from seqcal.building.spec import AMBIENT, Boundary, Building, Opening, Person, Wall, Zone
from seqcal.core.priors import Normal

VOLUMES = {"A": 30, "B": 30, "C": 30, "D": 30, "E": 60, "F": 60, "H1": 15, "H2": 15}
FREE_FLOWS = {"A": 0.01, "B": 0.01, "C": 0.01, "D": 0.01, "E": -0.01}  # from outside, m³/s
DEPENDENT_OPENINGS = [
    (AMBIENT, "F"),
    *[("A", "H1"), ("B", "H1"), ("C", "H2"), ("D", "H2"), ("H1", "E"), ("H2", "F"), ("H1", "H2")],
]
RESISTANCES = {
    ("H1", "H2"): 1.0,
    **{(zone, AMBIENT): 2.0 for zone in ("A", "D")},
    **{(zone, AMBIENT): 3.0 for zone in ("B", "C", "H1", "H2")},
    **dict.fromkeys([("A", "B"), ("B", "C"), ("C", "D"), *DEPENDENT_OPENINGS[1:-1]], 1.5),
    **dict.fromkeys([("E", "F"), ("E", AMBIENT), ("F", AMBIENT)], 1.5),
}
_OCCUPANCY = {30: Normal(1, 1, 0, 2), 60: Normal(3, 2, 0, 7), 15: Normal(0, 0.3, 0, 1)}
_CAPACITANCE = {
    30: Normal(20e3, 10e3, 10e3, 30e3),
    60: Normal(40e3, 20e3, 20e3, 60e3),
    15: Normal(10e3, 5e3, 5e3, 20e3),
}
_MOVE = 7200.0


def _scenario(
    name: str, resistance: Normal, co2_noise: Normal, temperature_noise: Normal
) -> Scenario:
    zones = {
        zone: Zone(
            volume,
            sensors={"co2": f"co2_{zone}", "temperature": f"temperature_{zone}"},
            occupancy=_OCCUPANCY[volume],
            capacitance=_CAPACITANCE[volume],
            noise={"co2": co2_noise, "temperature": temperature_noise},
        )
        for zone, volume in VOLUMES.items()
    }
    building = Building(
        name=name,
        ambient=Boundary(co2=400, temperature=20),
        person=Person(co2=5e-6, heat=100),
        zones=zones,
        openings=[Opening((AMBIENT, zone), Normal(0, 0.05, -0.1, 0.1)) for zone in FREE_FLOWS]
        + [Opening(ends) for ends in DEPENDENT_OPENINGS],
        walls=[Wall(ends, resistance) for ends in RESISTANCES],
    )
    times = np.arange(0, 14401, 60, dtype=np.float64)
    people = dict.fromkeys("ABCD", 1.0 * (times < _MOVE)) | {"F": 4.0 * (times >= _MOVE)}
    truth = {
        **{f"occupancy[{zone}]": people.get(zone, 0.0) for zone in VOLUMES},
        **{f"airflow[{AMBIENT}->{zone}]": flow for zone, flow in FREE_FLOWS.items()},
        **{f"resistance[{a}--{b}]": value for (a, b), value in RESISTANCES.items()},
        **{f"capacitance[{zone}]": 800.0 * volume for zone, volume in VOLUMES.items()},
        **{f"initial_co2[{zone}]": 400.0 for zone in VOLUMES},
        **{f"initial_temperature[{zone}]": 20.0 for zone in VOLUMES},
    }
    noise = {"co2": 5.0, "temperature": 0.1}
    return Scenario(building=building, times=times, truth=truth, noise=noise)


def printed() -> Scenario:
    """With the priors as the paper prints them, which exclude four of the true resistances."""
    priors = Normal(1, 0.5, 0.5, 2), Normal(5, 2, 0, 8), Normal(0.1, 0.1, 0, 0.5)
    return _scenario("eight-zone", *priors)


def wide() -> Scenario:
    """With priors that contain the truth, and leave the noise room to show a misfit."""
    priors = Normal(2, 1.5, 0.5, 5), Normal(5, 20, 0, 60), Normal(0.1, 0.3, 0, 1.5)
    return _scenario("eight-zone-wide", *priors)
