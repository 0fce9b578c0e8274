"""Adaptive tracking gives finite, ordered answers for every kind of part."""

import numpy as np
import pytest
from attrs import evolve

import seqcal
from seqcal import (
    Boundary,
    Column,
    Exchange,
    LogNormal,
    Mass,
    Normal,
    Opening,
    Shared,
    Uniform,
    Wall,
    Zone,
)

BOTH = {"co2": "c", "temperature": "t"}
ROOM = seqcal.Building(zones={"a": Zone(40, sensors=BOTH)})


class Triangle(seqcal.Prior):
    def log_density(self, value):
        return np.log(2 * (4 - value) / 16) if 0 <= value < 4 else -np.inf

    def quantile(self, probability):
        return 4 - 4 * np.sqrt(1 - probability)


def room(**fields):
    return evolve(ROOM, zones={"a": Zone(40, **{"sensors": BOTH, **fields})})


CASES = {
    "flat priors": (
        evolve(
            room(
                occupancy=Uniform(0, 5),
                capacitance=Uniform(1e4, 1e6),
                noise={"co2": Uniform(0, 30)},
            ),
            walls=[Wall(("a", "Atm"), Uniform(0.001, 1))],
            exchanges=[Exchange(("a", "Atm"), Uniform(0, 0.1))],
        ),
        {},
    ),
    "never empty": (room(occupancy=LogNormal(2, 1.5), leakage=Normal(0.01, 0.01)), {}),
    "own prior": (room(occupancy=Triangle()), {}),
    "nothing jumps": (room(sensors={"temperature": "t"}, unlogged_heat=0, leakage=0.01), {}),
    "known noise": (room(noise={"co2": 5, "temperature": 0.05}, offset={"co2": Normal(0, 20)}), {}),
    "hidden mass": (
        evolve(
            room(sensors={"temperature": "t"}, heat=[Column("u", Normal(5, 5, 0))]),
            ambient=Boundary(temperature=Column("u")),
            masses={"m": Mass()},
            walls=[Wall(("a", "m")), Wall(("m", "Atm"))],
        ),
        {},
    ),
    "shared and unsensed": (
        seqcal.Building(
            parameters={"leak": LogNormal(0.01, 2)},
            zones={
                "a": Zone(40, sensors=BOTH, leakage=Shared("leak")),
                "b": Zone(20, leakage=Shared("leak", 0.5)),
            },
            openings=[Opening(("Atm", "a")), Opening(("a", "b")), Opening(("b", "Atm"))],
        ),
        {},
    ),
    "student-t": (ROOM, {"likelihood": seqcal.StudentT()}),
    "gaussian": (ROOM, {"likelihood": seqcal.Gaussian()}),
    "two readings": (ROOM, {"windows": seqcal.Sliding(2, 20)}),
    "expanding": (ROOM, {"windows": seqcal.Expanding(20, 20)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_every_window_has_an_answer(case):
    building, settings = CASES[case]
    model, times = seqcal.Network(building), 60.0 * np.arange(60)
    truth = {p.name: p.prior.summary_statistics.median for p in model.parameters}
    truth |= {name: np.where(times < 1500, 3.0, 1.0) for name in truth if "occupancy" in name}
    noise, inputs = {"co2": 5, "temperature": 0.05}, {"u": np.linspace(5, 15, 60)}
    scenario = seqcal.Scenario(
        building=building, times=times, truth=truth, noise=noise, inputs=inputs
    )
    sampler = seqcal.get_sampler("laplace", draws=200)
    settings = {"windows": seqcal.Sliding(20, 10), **settings}
    run = seqcal.Estimator(building, sampler=sampler, horizon=3, **settings).run(
        scenario.simulate()
    )
    assert len(run.windows) >= 3
    assert "starts anew" not in " ".join(run.windows["warnings"])
    for table in (run.estimates, run.forecasts):
        assert np.isfinite(table[["mean", "lower", "upper"]]).all(axis=None)
        assert (table["lower"] <= table["upper"]).all()
