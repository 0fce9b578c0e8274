"""What windows pass on."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import seqcal
from seqcal import Adaptive, Estimator, Normal, Output, Parameter, Sliding
from seqcal.engines.window.arrival_cost import GaussianFactor
from seqcal.scenarios.tower import tower

FOREVER = Adaptive(forgetting="100000d")


class Line(seqcal.ForwardModel):
    """Linear in two slow parameters, so that the posterior has a closed form."""

    parameters = tuple(Parameter(name, Normal(0, 2), slow=True) for name in "ab")
    outputs = (Output("y", "value", "y", noise=1.0),)
    inputs = ("x",)

    def simulate(self, values, times, inputs):
        return (values["a"] + values["b"] * inputs["x"])[:, None]


class Exact(seqcal.Sampler):
    """Points with just the mean and covariance of a Gaussian posterior in two dimensions."""

    exact = True

    def sample(self, problem, rng, carry):
        covariance = np.linalg.inv(problem.information(problem.initial))
        mean = problem.initial + covariance @ problem.gradient(problem.initial)[1]
        angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
        circle = np.sqrt(2) * np.column_stack([np.cos(angles), np.sin(angles)])
        return seqcal.Samples((mean + circle @ np.linalg.cholesky(covariance).T)[None])


def line_readings(rows=120):
    rng = np.random.default_rng(0)
    x = 2 + rng.normal(size=rows)
    return pd.DataFrame(
        {"time": 60.0 * np.arange(rows), "x": x, "y": 1 + 0.5 * x + rng.normal(size=rows)}
    )


def exact(readings, weights=1.0):
    design = np.column_stack([np.ones(len(readings)), readings["x"]])
    covariance = np.linalg.inv(design.T * weights @ design + np.eye(2) / 4)
    return covariance @ (design.T * weights @ readings["y"]), covariance


def last_draws(readings, step, tracking):
    estimator = Estimator(
        Line(), sampler=Exact(), windows=Sliding(40, step), tracking=tracking, horizon=1
    )
    estimate = estimator.update(readings)[-1]
    return np.vstack([estimate.draws["a"], estimate.draws["b"]]), estimate


def assert_matches(draws, mean, covariance):
    np.testing.assert_allclose(draws.mean(axis=1), mean, atol=1e-4)
    np.testing.assert_allclose(np.cov(draws, ddof=0), covariance, rtol=1e-3)


@pytest.mark.parametrize(
    ("step", "rows"), [(40, 120), (10, 110), (1, 90), (30, 160), (7, 131), (50, 140)]
)
def test_every_reading_counts_exactly_once(step, rows):
    readings = line_readings(rows)
    assert_matches(last_draws(readings, step, FOREVER)[0], *exact(readings))


def test_readings_are_forgotten_at_the_stated_rate():
    readings = line_readings()
    draws, _ = last_draws(readings, 40, Adaptive(forgetting="40min"))
    assert_matches(draws, *exact(readings, np.repeat([0.25, 0.5, 1], 40)))


def test_without_memory_a_window_stands_alone():
    readings = line_readings()
    assert_matches(last_draws(readings, 40, Adaptive(memory=False))[0], *exact(readings[80:]))


@pytest.mark.parametrize("fault", [6 * np.sin(np.arange(40) / 4), np.full(40, 2.0)])
def test_a_misfitting_window_leaves_no_trace(fault):
    readings = line_readings(200)
    readings.loc[120:159, "y"] += fault
    assert_matches(last_draws(readings, 40, FOREVER)[0], *exact(readings.drop(range(120, 160))))
    assert "left out of the memory" in " ".join(last_draws(readings[:160], 40, FOREVER)[1].warnings)


@given(st.integers(0, 2**32 - 1))
def test_drift_adds_its_variance(seed):
    rng = np.random.default_rng(seed)
    root, information, variances = (
        rng.normal(size=(3, 6)),
        rng.normal(size=3),
        rng.random(3) * [1, 0, 1],
    )
    faded = GaussianFactor(np.arange(3), np.zeros(3), information, root @ root.T).faded(
        1.0, variances
    )
    covariance = np.linalg.inv(root @ root.T)
    np.testing.assert_allclose(
        np.linalg.inv(faded.matrix), covariance + np.diag(variances), atol=1e-8
    )
    np.testing.assert_allclose(
        np.linalg.solve(faded.matrix, faded.information), covariance @ information, atol=1e-8
    )


@pytest.mark.slow
def test_a_buildings_capacitances_narrow_and_hold_the_truth():
    scenario = tower(3, unsensed=0, minutes=479, seed=2)

    def last(tracking):
        estimator = Estimator(
            scenario.building, sampler="laplace", windows=Sliding(40, 40), tracking=tracking
        )
        return estimator.update(scenario.simulate())[-1].parameters.filter(
            like="capacitance", axis=0
        )

    table, alone = last("adaptive"), last(Adaptive(memory=False))
    assert (table["sd"] < 0.5 * alone["sd"]).all()
    assert (
        abs(table["mean"] - [scenario.truth[name] for name in table.index]) < 3.5 * table["sd"]
    ).all()


def test_a_window_between_two_that_feed_the_memory_starts_from_its_own_time():
    times = 60.0 * np.arange(120)
    zone = seqcal.Zone(50, sensors={"co2": "co2"}, occupancy=Normal(0, 4, 0))
    building = seqcal.Building(
        zones={"room": zone},
        ambient=seqcal.Boundary(420),
        person=seqcal.Person(co2=5e-6),
        exchanges=[seqcal.Exchange(("Atm", "room"), 0.02)],
    )
    truth = {"occupancy[room]": np.where(times < times[40], 0.0, 5.0), "initial_co2[room]": 420}
    truth = {p.name: truth.get(p.name, 0.0) for p in seqcal.Network(building).parameters}
    scenario = seqcal.Scenario(building=building, times=times, truth=truth, noise={"co2": 3.0})
    run = Estimator(building, sampler="laplace", windows=Sliding(40, 10)).run(scenario.simulate())

    true_start = scenario.simulate(noise_free=True)["co2"][run.windows["start"]]
    np.testing.assert_allclose(run.track("initial_co2[room]")["mean"], true_start, atol=4 * 3.0)
    np.testing.assert_allclose(run.track("occupancy[room]")["mean"].iloc[1:], 5, atol=0.5)
    assert len(run.changes) == 1
    assert not run.windows["misfit"].any()
