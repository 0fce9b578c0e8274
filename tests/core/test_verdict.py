"""What counts as converged, whichever sampler drew."""

import numpy as np
import pytest
from buildings import room, room_log

import seqcal as sc


def verdict_on(shape_draws, **statistics):
    """Estimate a room with a sampler that returns given standard draws around the first guess."""

    class Given(sc.Sampler):
        exact = True

        def sample(self, problem, rng, carry):
            standard = shape_draws(rng.standard_normal((4, 2000, problem.size)))
            draws = problem.initial + 1e-3 * problem.scale * standard
            return sc.Samples(draws, statistics=statistics)

    (estimate,) = sc.Estimator(room(), sampler=Given(), tracking="paper").update(room_log(40))
    return estimate


def with_sticky_tail(draws):
    """Let every half chain make all its visits to the lowest 5% in one stay."""
    halves = draws[..., 0].reshape(8, -1)
    order = np.argsort(halves > np.quantile(halves, 0.05), axis=1, kind="stable")
    draws[..., 0] = np.take_along_axis(halves, order, axis=1).reshape(4, -1)
    return draws


def test_independent_draws_have_converged():
    assert verdict_on(lambda draws: draws, divergences=8).converged


def test_a_poorly_explored_tail_has_not():
    estimate = verdict_on(with_sticky_tail)
    row = estimate.tables["windows"].iloc[0]
    assert row["min_ess"] > 400
    assert row["max_r_hat"] < 1.01
    assert not estimate.converged
    assert row["min_tail_ess"] < 400


def test_nor_have_chains_that_diverge():
    estimate = verdict_on(lambda draws: draws, divergences=400)
    assert not estimate.converged
    assert any("400 of 8000 trajectories diverged" in warning for warning in estimate.warnings)


@pytest.mark.parametrize("seed", range(2))
def test_nuts_owns_up_to_a_cliff_that_it_keeps_falling_off(seed):
    def density(theta):
        return -0.5 * theta @ theta - 1e6 * (theta[0] > 1)

    problem = sc.Problem(["x", "y"], density, lambda theta: -theta)
    sampler = sc.get_sampler("nuts", budget=20_000)
    assert sampler.sample(problem, np.random.default_rng(seed), {}).failed
