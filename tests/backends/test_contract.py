import numpy as np
import pytest
from attrs import evolve, frozen

from seqcal import Sampler, Samples, get_sampler
from seqcal.backends.ekf import EKF
from seqcal.backends.laplace import Laplace
from seqcal.testing import CHECKS, cases, check_sampler, samplers

# Shorter runs than the defaults, as every density here is a call into Python.
OPTIONS = {
    "ekf": {},
    "emcee": {"steps": 700, "walkers": 40},
    "laplace": {},
    "nuts": {},
    "ram": {"steps": 10_000, "chains": 2},
    "ram-paper": {"steps": 15_000},
}


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("name", OPTIONS)
def test_built_in_sampler_passes(name, check):
    brief = {"steps": 100} if check is samplers.same_seed and "steps" in OPTIONS[name] else {}
    check(get_sampler(name, **OPTIONS[name] | brief))


def test_samplers_state_whether_they_are_exact():
    assert {name for name in OPTIONS if not get_sampler(name).exact} == {"ekf", "laplace"}


@frozen
class Altered(Sampler):
    """Laplace, which is exact on a Gaussian, with its draws spoilt."""

    exact = False
    alter: object

    def sample(self, problem, rng, carry):
        return Samples(self.alter(Laplace().sample(problem, rng, carry).draws))


def shuffled(draws):
    return np.random.default_rng(0).permuted(draws, axis=1)


@pytest.mark.parametrize(
    ("alter", "fault"),
    [
        (lambda d: d + 0.2 * d.std(axis=1), "biased.*mean"),
        (lambda d: d.mean(axis=1) + 0.85 * (d - d.mean(axis=1)), "biased.*variance"),
        (lambda d: d.mean(axis=1) + 1.2 * (d - d.mean(axis=1)), "biased.*variance"),
        (shuffled, "biased.*principal axis"),
        (lambda d: d[:, :40], "effective draws"),
        (lambda d: 0 * d + d.mean(axis=1), "effective draws"),
        (lambda d: d[0], "shape"),
        (lambda d: d * np.nan, "not finite"),
        (lambda d: d + 1e-9 * np.random.default_rng().random(), "two results for one seed"),
    ],
)
def test_spoilt_sampler_fails(alter, fault):
    with pytest.raises(AssertionError, match=f"Altered .*{fault}"):
        check_sampler(Altered(alter))


def test_unspoilt_sampler_passes():
    check_sampler(Altered(lambda draws: draws))


def test_approximation_that_claims_to_be_exact_fails():
    class Boastful(Laplace):
        exact = True

    with pytest.raises(AssertionError, match="biased"):
        samplers.bounds(Boastful(draws=20_000))


def test_sampler_must_state_its_kind_and_use_its_seed():
    class Careless(Sampler):
        def sample(self, problem, rng, carry):
            return Samples(np.random.default_rng(0).normal(size=(1, 500, problem.size)))

    for check, fault in [
        (samplers.states_its_kind, "exact"),
        (samplers.same_seed, "one result for two seeds"),
        (samplers.bounds, "outside the bounds"),
        (samplers.not_a_number, "where the density is NaN"),
    ]:
        Careless.exact = None if check is samplers.states_its_kind else False
        with pytest.raises(AssertionError, match=fault):
            check(Careless())


def test_filter_that_forgets_earlier_windows_fails():
    class Forgetful(EKF):
        def sample(self, problem, rng, carry):
            return evolve(super().sample(problem, rng, {}), carry={})

    with pytest.raises(AssertionError, match="biased"):
        samplers.linear_gaussian(Forgetful())


@pytest.mark.parametrize("name", ["ram", "ram-paper"])
def test_ram_learns_a_correlated_and_badly_scaled_gaussian(name):
    case, rng = cases.badly_scaled(), np.random.default_rng(3)
    samples = get_sampler(name, steps=20_000, chains=2).sample(case.problem, rng, {})
    assert samples.statistics["acceptance"] == pytest.approx(0.234, abs=0.02)
    sd = np.sqrt(case.covariance.diagonal())
    found = np.cov(samples.draws.reshape(-1, 4).T)
    error = np.sqrt(2 / case.problem.diagnose(samples.draws)[0].min())
    assert np.abs((found - case.covariance) / sd / sd[:, None]).max() < 4 * error < 0.25


def test_paper_ram_moves_a_parameter_that_starts_at_zero():
    case = cases.gaussian(np.ones(2), np.eye(2), initial=0.0)
    sampler = get_sampler("ram-paper", steps=6000)
    draws = sampler.sample(case.problem, np.random.default_rng(0), {}).draws
    assert draws.std(axis=(0, 1)) == pytest.approx(1, abs=0.15)
