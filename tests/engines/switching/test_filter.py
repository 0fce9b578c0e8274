"""The compiled filter and path sampler, against sums over every path."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rooms import one_room, room_log
from scipy import stats

import seqcal
from seqcal.core.readings import Readings
from seqcal.core.series import RowGrid
from seqcal.engines.switching import filtering
from seqcal.engines.switching.model import SwitchingModel
from seqcal.engines.switching.model_selection import StaticProblem, select_model
from seqcal.engines.switching.tuning import Tuning
from seqcal.engines.switching.zone_model import levels_of
from seqcal.util.times import Clock

# With exact readings and no outlier, the concentration is known and the chain is a plain HMM.
PLAIN = Tuning(lag=0.0, diffusion=150.0, mixing=0, scatter=0, draught=0, airing=(2.0,))


def switching_model(building, readings, tuning):
    clock = Clock.of(readings.index)
    log = Readings(clock.seconds(readings.index), {"co2": readings["co2"].to_numpy()}, clock)
    return SwitchingModel(building, log, tuning, {})


def small_model(rows=5):
    readings, _ = room_log(hours=(7.9, 9), noise=10)
    stated = {"ambient": seqcal.Boundary(co2=420), "person": seqcal.Person(co2=15e-6)}
    exact = {"noise": {"co2": 1e-3}, "offset": {"co2": 0.0}}
    building = one_room(building=stated, seats=2, leakage=1.4 * 90 / 3600, **exact)
    return switching_model(building, readings[:rows], PLAIN).model("room", 2), readings["co2"][
        :rows
    ]


def transitions(chain, hours):
    """Write out the chain's matrix over (regime, level) from its description."""
    arrive, leave, redraw, walk, switch = chain.rates * hours
    arrive, leave = np.array([arrive, leave]) / (1 + arrive + leave)
    redraw, walk, switch = (rate / (1 + rate) for rate in (redraw, walk, switch))
    steps = np.diag(chain.up[:-1], 1) + np.diag(chain.down[1:], -1)
    steps = np.eye(chain.levels) + walk * (steps - np.diag(steps.sum(axis=1)))
    levels = (1 - leave) * (redraw * chain.fresh + (1 - redraw) * steps)
    levels[:, 0] = leave
    levels[0] = np.append(1 - arrive, arrive * chain.fresh[1:])
    regimes = (1 - switch) * np.eye(2)[:, :, None] + switch * chain.regime_share
    return np.einsum("ij,rsj->risj", levels, regimes).reshape(2 * chain.levels, -1)


def every_path(model, co2):
    """Return each path of states, and its joint density with the readings after the first."""
    chain = model.chain
    air = np.repeat([1.4, 3.4], chain.levels)
    steady = 420 + np.tile(chain.people, 2) * 15 * 3600 / 90 / air
    kept = np.exp(-air / 12)
    sd = 150 * np.sqrt((1 - kept**2) / (2 * air))
    values = co2.to_numpy()[:, None]
    fits = stats.t.pdf(values[1:], 3, steady + kept * (values[:-1] - steady), sd)
    paths = np.array(list(product(range(len(air)), repeat=len(co2))))
    density = transitions(chain, 1e4).mean(axis=0)[paths[:, 0]]
    for row, fit in enumerate(fits, 1):
        density *= transitions(chain, 1 / 12)[paths[:, row - 1], paths[:, row]] * fit[paths[:, row]]
    return paths, density


def test_the_likelihood_is_the_sum_over_all_paths():
    model, co2 = small_model()
    assert transitions(model.chain, 0.3).sum(axis=1) == pytest.approx(1)
    rows = filtering.log_likelihoods(model, np.zeros((1, len(model.parameters))))
    assert rows[1:].sum() == pytest.approx(np.log(every_path(model, co2)[1].sum()), abs=1e-4)


@pytest.mark.parametrize("stretch", [1024, 2])
def test_paths_are_drawn_as_often_as_they_are_probable(stretch, monkeypatch):
    monkeypatch.setattr(filtering, "_STRETCH", stretch)
    model, co2 = small_model()
    paths, density = every_path(model, co2)
    z = np.zeros((8, len(model.parameters)))
    drawn = filtering.draw_states(model, z, 8000, np.random.default_rng(1))
    for row in range(1, len(co2)):
        expected = np.bincount(paths[:, row], density) / density.sum()
        found = np.bincount(drawn[row], minlength=len(expected)) / 8000
        assert np.abs(found - expected).max() < 4 * 0.5 / np.sqrt(8000)


def test_each_lane_is_filtered_as_if_alone():
    readings, _ = room_log()
    model = switching_model(one_room(), readings.clip(upper=1100), Tuning()).model("room", 3)
    z = np.random.default_rng(0).standard_normal((11, len(model.parameters)))
    alone = [filtering.log_likelihoods(model, point[None])[:, 0] for point in z]
    assert filtering.log_likelihoods(model, z) == pytest.approx(np.array(alone).T, abs=1e-9)


def test_the_problem_starts_at_its_mode_and_its_gradient_is_its_slope():
    problem = StaticProblem(
        select_model(switching_model(one_room(), room_log()[0], Tuning()), lambda: None)
    )
    sd = np.sqrt(np.diag(np.linalg.inv(problem.information(problem.initial))))
    steps = np.diag(sd)
    around = problem.log_densities(problem.initial + np.vstack([steps, -steps]))
    assert (around < problem.log_density(problem.initial)).all()
    point = problem.initial + sd
    ends = problem.log_densities(point + 1e-3 * np.vstack([steps, -steps])).reshape(2, -1)
    assert problem.gradient(point)[1] * sd == pytest.approx((ends[0] - ends[1]) / 2e-3, 0.03, 0.02)


@given(st.floats(1, 2000), st.floats(0.05, 2), st.integers(0, 300))
def test_levels_are_whole_numbers_that_cover_the_prior_and_the_counts(seats, share, counted):
    people, arrivals = levels_of(seqcal.Normal(0, share * seats, 0, seats), 1.0, counted)
    assert people[:2].tolist() == [0, 1]
    assert (np.diff(people) >= 1).all()
    assert (people == people.round()).all()
    assert people[-1] >= max(counted, 0.99 * min(seats, 3 * share * seats) - 1)
    assert (arrivals[0], arrivals.sum()) == (0, pytest.approx(1))


@given(st.lists(st.floats(1, 20_000), min_size=4, max_size=60), st.integers(0, 99))
def test_a_grid_keeps_every_reading_and_the_area_under_an_input(steps, seed):
    times = np.cumsum(steps)
    grid = RowGrid.of(times)
    assert (np.diff(grid.times) > 0).all()
    assert grid.row_of(times).tolist() == grid.row.tolist()
    values = np.random.default_rng(seed).random(len(times))
    edges = np.clip(np.append(times, np.inf), grid.times[0], grid.times[-1])
    area = (grid.held_means(times, values) * grid.steps)[1:].sum()
    assert area == pytest.approx(values @ np.diff(edges))
