import numpy as np
import pytest

from seqcal import Boundary, Building, Exchange, Normal, Person, Scenario, Zone


@pytest.fixture(scope="session")
def office():
    """Make a simulated room with a CO2 sensor, logged each minute."""

    def make(occupancy=2.0, exchange=0.02, rows=120):
        zone = Zone(
            40,
            sensors={"co2": "co2"},
            occupancy=Normal(1, 2, 0, 6),
            noise={"co2": Normal(8, 6, 0, 30)},
        )
        building = Building(
            zones={"office": zone},
            ambient=Boundary(co2=420),
            person=Person(co2=5e-6),
            exchanges=[Exchange(("Atm", "office"), Normal(0.03, 0.03, 0, 0.2))],
        )
        truth = {
            "occupancy[office]": occupancy,
            "exchange[Atm--office]": exchange,
            "initial_co2[office]": 450.0,
        }
        times = 60.0 * np.arange(rows)
        return Scenario(building=building, times=times, truth=truth, noise={"co2": 4.0})

    return make
