"""NUTS and its hops, against answers that are worked out here by other means."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqcal as sc
from seqcal.backends.nuts_hops import fit_hops
from seqcal.backends.nuts_kernel import STATISTICS, run_chain, trajectory_memory
from seqcal.core.convergence import diagnose
from seqcal.inference.local_mode import find_local_mode
from seqcal.kernels.record import scratch

FLOW, WIDTH = stats.norm(0.4, 1), 0.3


def on_the_ridge(theta):
    """Standardise a density whose ridge turns a corner where the flow changes sign."""
    flow, follower = np.moveaxis(theta, -1, 0)
    return (flow - 0.4), (follower - 2 * np.abs(flow)) / WIDTH


def test_hops_alone_keep_exact_draws_exact():
    problem = sc.Problem(
        ["flow", "follower"],
        lambda theta: -0.5 * sum(z**2 for z in on_the_ridge(theta)),
        lower=[-np.inf, -5],
        initial=[0.5, 1],
    )
    problem.directed = np.array([0])
    rng = np.random.default_rng(0)
    flow = FLOW.rvs(1500, random_state=rng)
    before = np.column_stack([flow, rng.normal(2 * np.abs(flow), WIDTH)])
    whitening = find_local_mode(problem, problem.initial).whitening
    width = whitening.width
    # From few draws, so that the regression is off and the Metropolis step has work to do.
    hops = fit_hops(whitening, before[:30], 10).replace(proposal=scratch(width))
    points = whitening.whiten(before)
    for point in points:
        memory = whitening.compiled(), trajectory_memory(width), hops
        out = point[None], np.zeros((1, width)), np.zeros((1, STATISTICS))
        run_chain(*memory, rng, point.copy(), 1e-9, 0.0, 1, *out)  # a step that goes nowhere
    after = whitening.transform(points).theta
    assert (after[:, 0] * before[:, 0] < 0).mean() > 0.3
    for standard in on_the_ridge(after):
        assert stats.kstest(standard, "norm").pvalue > 1e-3


def test_a_flow_of_unknown_direction_agrees_with_quadrature():
    """Air comes from outdoors or from a stuffy hall, and either way some occupancy would fit."""
    building = sc.Building(
        ambient=sc.Boundary(co2=400),
        boundaries={"hall": sc.Boundary(co2=600)},
        person=sc.Person(co2=5e-6),
        zones={
            "room": sc.Zone(
                50,
                sensors={"co2": "co2"},
                noise={"co2": 15.0},
                initial={"co2": sc.Normal(700, 30)},
                occupancy=sc.Normal(2, 1, 0, 6),
                leakage=0.0,
            )
        },
        openings=[sc.Opening(("Atm", "room"), sc.Normal(0, 0.02)), sc.Opening(("room", "hall"))],
    )
    times = 60.0 * np.arange(15)

    def co2(flow, people, start, time):
        steady = np.where(flow > 0, 400, 600) + 5 * people / np.abs(flow)
        return steady + (start - steady) * np.exp(-np.abs(flow) * time / 50)

    readings = co2(0.01, 2, 700, times) + np.random.default_rng(0).normal(0, 15, len(times))
    axes = np.linspace(-0.1, 0.1, 200), np.linspace(0.02, 5.98, 150), np.linspace(660, 745, 60)
    flow, people, start = np.meshgrid(*axes, indexing="ij")
    squares = (flow / 0.02) ** 2 + (people - 2) ** 2 + ((start - 700) / 30) ** 2
    for time, reading in zip(times, readings, strict=True):
        squares += ((reading - co2(flow, people, start, time)) / 15) ** 2
    weights = np.exp(-0.5 * (squares - squares.min()))

    sampler = sc.get_sampler("nuts", ess=4000)
    estimator = sc.Estimator(building, sampler=sampler, tracking="paper", windows=sc.Sliding(15))
    (estimate,) = estimator.update(pd.DataFrame({"time": times, "co2": readings}))
    drawn_flow, drawn_people = (
        estimate.draws[n] for n in ("airflow[Atm->room]", "occupancy[room]")
    )
    assert estimate.converged
    assert 0.2 < np.average(flow > 0, weights=weights) < 0.8
    for exact, drawn in [
        (flow > 0, drawn_flow > 0),
        (np.abs(flow), np.abs(drawn_flow)),
        (people, drawn_people),
        (people**2, drawn_people**2),
    ]:
        error = drawn.std() / np.sqrt(diagnose(drawn[..., None] * 1.0).bulk_ess[0])
        assert drawn.mean() == pytest.approx(np.average(exact, weights=weights), abs=4 * error)
