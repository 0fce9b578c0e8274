"""What a third party's sampler may ask of a problem: its prior, its likelihood and its modes."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from rooms import one_room
from scipy import stats
from scipy.special import logsumexp

import seqcal
from seqcal import InputError, LogNormal, Normal, Problem, Uniform, find_modes
from seqcal.backends.laplace import Laplace
from seqcal.testing import cases

READINGS = pd.DataFrame({"time": 60.0 * np.arange(12), "co2": 500.5 + 7.3 * np.arange(12)})
ROOM = one_room(
    50,
    {"ambient": seqcal.Boundary(co2=420), "person": seqcal.Person(co2=5e-6)},
    occupancy=Normal(1, 2, 0, 6),
    leakage=LogNormal(0.02, 2),
    noise={"co2": Uniform(2, 20)},
)


def handed(work):
    """Return the last problem that a sampler is given in some work."""
    problems = []

    class Catching(Laplace):
        def sample(self, problem, rng, carry):
            problems.append(problem)
            return super().sample(problem, rng, carry)

    work(Catching())
    return problems[-1]


@pytest.fixture(scope="module")
def window():
    settings = {"tracking": "paper", "windows": seqcal.Sliding(12)}
    return handed(lambda each: seqcal.Estimator(ROOM, sampler=each, **settings).run(READINGS))


def named(problem, thetas):
    kinds = [name.partition("[")[0] for name in problem.names]
    return dict(zip(kinds, np.transpose(thetas), strict=True))


PRIORS = {
    "occupancy": stats.truncnorm(-0.5, 2.5, 1, 2),
    "leakage": stats.lognorm(np.log(2), scale=0.02),
    "noise_co2": stats.uniform(2, 18),
}


def test_a_windows_prior_and_likelihood_are_scipys(window):
    for theta in window.prior_draws(np.random.default_rng(0), 5):
        x = named(window, theta)
        noise = np.sqrt(x["noise_co2"] ** 2 + window.observations.known_variance[0])
        prior = sum(each.logpdf(x[name]) for name, each in PRIORS.items())
        prior += stats.norm(500.5, noise).logpdf(x["initial_co2"])
        steady = 420 + 5 * x["occupancy"] / x["leakage"]
        co2 = steady + (x["initial_co2"] - steady) * np.exp(-x["leakage"] * READINGS["time"] / 50)
        assert window.log_prior(theta) == pytest.approx(prior)
        likelihood = stats.norm(co2, noise).logpdf(READINGS["co2"]).sum()
        assert window.log_likelihood(theta) == pytest.approx(likelihood)
    assert window.log_prior(window.lower - 1) == window.log_likelihood(window.lower - 1) == -np.inf


def test_draws_follow_a_windows_prior(window):
    x = named(window, window.prior_draws(np.random.default_rng(0), 4000))
    for name, prior in PRIORS.items():
        assert stats.kstest(x[name], prior.cdf).pvalue > 0.001
    assert stats.kstest((x["initial_co2"] - 500.5) / x["noise_co2"], "norm").pvalue > 0.001


@pytest.mark.parametrize("priors", [None, [Uniform(-6, 6), Normal(1, 2)]], ids=["none", "stated"])
def test_the_mean_likelihood_over_prior_draws_is_the_evidence(priors):
    problem = Problem(["a", "b"], lambda x: -0.5 * x @ x, initial=0.5, scale=2, priors=priors)
    draws = problem.prior_draws(np.random.default_rng(0), 3000)
    logs = np.array([problem.log_likelihood(theta) for theta in draws])
    error = stats.sem(np.exp(logs)) / (2 * np.pi)
    assert logsumexp(logs, b=1 / len(logs)) == pytest.approx(np.log(2 * np.pi), abs=4 * error)
    assert error < 0.05


def test_stated_priors_give_their_bounds_and_are_checked():
    problem = Problem(["a", "b"], np.sum, upper=2, priors=[Uniform(1, 3), LogNormal(1, 2)])
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([1, 0], [2, 2])
    with pytest.raises(InputError, match="a Prior for each of 2 names"):
        Problem(["a", "b"], np.sum, priors=[Normal(0, 1)])
    with pytest.raises(InputError, match="between 0 and 1"):
        problem.prior_transform([[0.5, 1.5]])


def test_a_whitened_gaussian_is_a_standard_normal():
    case = cases.badly_scaled()
    (mode,) = find_modes(case.problem, np.random.default_rng(0))
    sd = np.sqrt(case.covariance.diagonal())
    assert_allclose((mode.theta - case.mean) / sd, 0, atol=0.02)
    assert_allclose(mode.sd, sd, rtol=0.01)
    root = (mode.parameters(np.eye(4)) - mode.theta) / sd
    assert_allclose(root.T @ root, case.covariance / sd / sd[:, None], atol=0.01)
    points = np.random.default_rng(1).standard_normal((3, 4))
    drops = mode.whitened.log_densities(points) - mode.whitened.log_density(np.zeros(4))
    assert_allclose(drops, -0.5 * (points**2).sum(axis=1), atol=0.05)
    assert_allclose(mode.whitened.gradient(points[0])[1], -points[0], atol=0.02)
    with pytest.raises(InputError, match="4 coordinates"):
        mode.parameters(np.zeros(8))


def test_sampling_a_whitened_problem_finds_the_bounded_posterior():
    case = cases.bounded()
    rng = np.random.default_rng(0)
    mode = find_modes(case.problem, rng)[0]
    draws = mode.parameters(seqcal.get_sampler("nuts").sample(mode.whitened, rng, {}).draws)
    misses = (draws.mean(axis=(0, 1)) - case.mean) / np.sqrt(case.covariance.diagonal())
    assert np.abs(misses).max() < 4 / np.sqrt(400)


def everything(window):
    mode = find_modes(window, np.random.default_rng(0))[0]
    mode.whitened.log_density(np.zeros(window.size))  # which leaves compiled parts behind
    contract = [cases.regression(), cases.badly_scaled(), cases.bounded(), cases.holed()]
    return [window, mode.whitened, *(case.problem for case in contract)]


def figures(problem):
    value, gradient = problem.gradient(problem.initial)
    return [value, problem.log_prior(problem.initial), *gradient]


def test_problems_can_be_pickled(window):
    for problem in everything(window):
        assert figures(problem) == figures(pickle.loads(pickle.dumps(problem)))


@pytest.mark.slow
def test_problems_work_in_another_process(window):
    problems = everything(window)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for problem in problems:
            value, gradient = pool.submit(problem.gradient, problem.initial).result()
            assert [value, *gradient] == np.delete(figures(problem), 1).tolist()


def test_where_the_prior_is_zero_so_is_the_likelihood():
    problem = Problem(["x"], lambda theta: 0.0, priors=[LogNormal(1, 2)])
    assert problem.log_likelihood(np.zeros(1)) == -np.inf


def test_a_window_is_not_searched_again_by_its_sampler(monkeypatch):
    scenario = seqcal.get_scenario("eight-zone")
    readings = scenario.simulate().iloc[:40]
    problem = handed(lambda each: seqcal.Estimator(scenario.building, sampler=each).run(readings))
    searched = find_modes(pickle.loads(pickle.dumps(problem)), np.random.default_rng(0))[0]
    monkeypatch.setattr("seqcal.core.inference.modes.find_local_mode", None)
    kept = find_modes(problem, np.random.default_rng(0))[0]
    assert (np.abs(kept.theta - searched.theta) < 0.5 * searched.sd).all()
