"""NUTS and its Metropolis moves, against answers that are worked out here by other means."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.special import logsumexp

import seqcal as sc
from seqcal.backends.nuts import NUTS
from seqcal.backends.nuts_kernel import (
    GRADIENTS,
    STATISTICS,
    Schedule,
    run_chain,
    trajectory_memory,
)
from seqcal.backends.nuts_proposals import (
    NO_MODE_JUMPS,
    NO_RIDGE_PROPOSALS,
    fit_mode_jumps,
    fit_ridge_proposals,
)
from seqcal.backends.nuts_proposals_kernel import MEMORY_ROWS
from seqcal.core.convergence import diagnose
from seqcal.core.inference.modes import find_local_mode
from seqcal.core.inference.reparameterisation import crossed_kinks, reparameterised
from seqcal.core.inference.transforms import no_bounds
from seqcal.core.inference.whitening import Whitening, dense_root, diagonal_root
from seqcal.kernels.record import scratch

FLOW, WIDTH = stats.norm(0.4, 1), 0.3


def on_the_ridge(theta):
    """Standardise a density whose ridge turns a corner where the flow changes sign."""
    flow, follower = np.moveaxis(theta, -1, 0)
    return (flow - 0.4), (follower - 2 * np.abs(flow)) / WIDTH


def moved(
    whitening,
    theta,
    step,
    depth,
    rng,
    *,
    ridges=NO_RIDGE_PROPOSALS,
    jumps=NO_MODE_JUMPS,
    u_turn_every=1,
):
    """Take one transition from each draw. Also return the gradients that each took."""
    width = whitening.width
    points = whitening.whiten(theta)
    statistics = np.zeros((len(points), 1, STATISTICS))
    ridges = ridges.replace(every=1, position=scratch(width))
    jumps = jumps.replace(memory=scratch(MEMORY_ROWS, width))
    schedule = Schedule(
        u_turn_every=u_turn_every, max_depth=depth, short_time=1.5, target_acceptance=0
    )
    moves = whitening.compiled(), trajectory_memory(width), ridges, jumps, schedule
    for point, row in zip(points, statistics, strict=True):
        run_chain(*moves, rng, point.copy(), step, point[None], row)
    return whitening.transform(points).theta, statistics[:, 0, GRADIENTS]


def test_ridge_proposals_alone_keep_exact_draws_exact():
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
    # From few draws, so that the fit is off and the Metropolis step has work to do.
    whitening = reparameterised(find_local_mode(problem, problem.initial).whitening, before[:30])
    ridges = fit_ridge_proposals(
        whitening, whitening.whiten(before[:30]), crossed_kinks(problem, before[:30])
    )
    after, _ = moved(whitening, before, 1e-9, 1, rng, ridges=ridges)  # a step that goes nowhere
    assert (after[:, 0] * before[:, 0] < 0).mean() > 0.3
    for standard in on_the_ridge(after):
        assert stats.kstest(standard, "norm").pvalue > 1e-3


# Three modes with gaps between them: the share of each, and its mean and sd of two flows.
SHARES = np.array([0.7, 0.2, 0.1])
MEANS = np.array([[6.0, 6.0], [-3.0, 9.0], [-9.0, -2.0]])
SDS = np.array([[1.0, 1.0], [0.4, 1.5], [1.5, 0.3]])


@pytest.mark.slow
def test_mode_jumps_alone_keep_exact_draws_exact():
    def log_density(theta):
        return logsumexp(-0.5 * (((theta - MEANS) / SDS) ** 2).sum(axis=1), b=SHARES / SDS.prod(1))

    problem = sc.Problem(["one", "other"], log_density)
    problem.directed = np.arange(2)
    rng = np.random.default_rng(0)
    modes = rng.choice(3, 3000, p=SHARES)
    before = rng.normal(MEANS[modes], SDS[modes])
    whitening = Whitening(problem, no_bounds(2), np.zeros(2), dense_root(np.eye(2)))
    seen = before[:300]
    jumps = fit_mode_jumps(whitening, seen, whitening.whiten(seen), crossed_kinks(problem, seen))
    after, _ = moved(whitening, before, 1e-9, 1, rng, jumps=jumps)
    reached = (after < 0).sum(axis=1)
    assert (reached != modes)[modes > 0].mean() > 0.5
    assert stats.chisquare(np.bincount(reached), SHARES * len(after)).pvalue > 1e-3
    for standard in ((after - MEANS[reached]) / SDS[reached])[reached > 0].T:
        assert stats.kstest(standard, "norm").pvalue > 1e-3


@pytest.mark.parametrize("u_turn_every", [1, 2], ids=["no-u-turn", "short"])
def test_split_steps_keep_exact_draws_exact_in_a_funnel(u_turn_every):
    """The neck is far too narrow for a whole step."""

    def gradient(theta):
        pull = theta[1] * np.exp(-4 * theta[0])
        return np.array([-theta[0] - 2 + 2 * theta[1] * pull, -pull])

    problem = sc.Problem(
        ["log_width", "x"],
        lambda t: -0.5 * t[0] ** 2 - 2 * t[0] - 0.5 * t[1] ** 2 * np.exp(-4 * t[0]),
        gradient,
    )
    rng = np.random.default_rng(0)
    log_width = rng.standard_normal(2000)
    before = np.column_stack([log_width, rng.normal(0, np.exp(2 * log_width))])
    whitening = Whitening(problem, no_bounds(2), np.zeros(2), diagonal_root(np.ones(2)))
    after, gradients = moved(whitening, before, 0.6, 2, rng, u_turn_every=u_turn_every)
    neck = log_width < -1
    assert (gradients[neck] > 3).mean() > 0.9
    assert (after[neck, 0] != before[neck, 0]).mean() > 0.5
    for standard in (after[:, 0], after[:, 1] / np.exp(2 * after[:, 0])):
        assert stats.kstest(standard, "norm").pvalue > 1e-3
    # In equilibrium as many leave the neck as enter it.
    left, entered = (neck & (after[:, 0] >= -1)).sum(), (~neck & (after[:, 0] < -1)).sum()
    assert stats.binomtest(int(left), int(left + entered)).pvalue > 1e-3


@pytest.mark.parametrize(("eye", "retuned"), [(np.eye, True), (sparse.identity, False)])
def test_slow_mixing_retunes_only_a_dense_metric(monkeypatch, eye, retuned):
    """The first parameter has two wells, between which chains seldom pass."""
    wells = np.array([3.0, 0.0, 0.0])
    problem = sc.Problem(
        ["slow", "quick", "other"],
        lambda x: -0.5 * x @ x + np.logaddexp(wells @ x, -wells @ x),
        lambda x: wells * np.tanh(wells @ x) - x,
        initial=wells,
    )
    retunings = []
    monkeypatch.setattr(problem, "information", lambda theta: eye(3))
    monkeypatch.setattr(NUTS, "_retune", lambda *arguments: retunings.append(arguments))
    samples = NUTS(budget=40_000).sample(problem, np.random.default_rng(0), {})
    assert not samples.failed
    assert bool(retunings) == retuned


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
