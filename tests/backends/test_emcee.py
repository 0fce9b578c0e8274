import numpy as np
import pytest

from seqcal import Estimator, InputError, Problem, Sliding
from seqcal.backends.emcee_ensemble import Emcee, autocorrelation_time
from seqcal.testing import cases


def sample(problem, carry=None, **options):
    return Emcee(**options).sample(problem, np.random.default_rng(0), carry or {})


@pytest.mark.slow
def test_agrees_with_nuts_on_a_small_building(office):
    scenario = office(rows=60)
    settings = {"tracking": "paper", "windows": Sliding(60, 60)}
    (emcee,), (nuts,) = (
        Estimator(scenario.building, sampler=name, **settings).update(scenario.simulate(1))
        for name in ("emcee", "nuts")
    )
    assert emcee.converged
    assert nuts.converged
    a, b = emcee.parameters, nuts.parameters
    error = np.sqrt(1 / a["ess"] + 1 / b["ess"])
    assert ((a["mean"] - b["mean"]).abs() / b["sd"] < 4 * error).all()
    assert ((a["sd"] / b["sd"] - 1).abs() < 4 * error).all()


def test_leaves_the_global_generator_alone_and_does_not_depend_on_it():
    problem, draws = cases.regression().problem, []
    for seed in (1, 2):
        np.random.seed(seed)  # noqa: NPY002
        draws.append(sample(problem, steps=30).draws)
        assert np.random.random() == np.random.RandomState(seed).random()  # noqa: NPY002
    np.testing.assert_array_equal(*draws)


def test_a_much_less_probable_window_does_not_freeze_the_walkers():
    first = sample(Problem(["x"], lambda x: 1e4 - 0.5 * x[0] ** 2), steps=30)
    second = sample(Problem(["x"], lambda x: -0.5 * (x[0] - 9) ** 2), first.carry, steps=200)
    assert second.statistics["acceptance"] > 0.2
    assert second.draws.mean() == pytest.approx(9, abs=0.2)


def test_too_few_walkers_are_refused():
    with pytest.raises(InputError, match="at least 12 walkers for 6 parameters"):
        sample(cases.regression().problem, walkers=11)


@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_a_density_that_is_nowhere_finite_is_an_error(value):
    with pytest.raises(InputError, match="NaN or -inf"):
        sample(Problem(["x", "y"], lambda x: value))


def test_a_start_on_a_bound_leaves_no_column_constant():
    problem = Problem(["x", "y"], lambda x: -x.sum(), lower=0, initial=0)
    draws = sample(problem, steps=300, walkers=15).draws  # halves of unequal size
    assert draws.shape[0] == 15
    assert draws.mean(axis=(0, 1)) == pytest.approx(1, abs=0.3)


def test_many_walkers_do_not_make_up_for_a_short_run():
    problem = cases.regression().problem
    samples = sample(problem, steps=100, walkers=200)
    assert problem.diagnose(samples.draws)[0].min() > 400
    assert samples.failed
    assert "autocorrelation times" in samples.warnings[0]


def test_a_stuck_walker_has_no_autocorrelation_time():
    chain = np.random.default_rng(0).normal(size=(200, 8, 2))
    assert autocorrelation_time(chain) < 2
    chain[:, 3] = 0.1
    assert autocorrelation_time(chain) == np.inf


def test_walkers_weigh_two_modes():
    def log_density(x):
        return np.logaddexp(
            np.log(0.6) - (x[0] - 1) ** 2 / 0.02, np.log(0.4) - (x[0] + 1) ** 2 / 0.02
        )

    problem = Problem(["flow"], log_density, initial=0.5)
    problem.directed = np.array([0])
    samples = sample(problem, steps=800)
    assert (samples.draws < 0).mean() == pytest.approx(0.4, abs=0.08)
    assert "Two modes" in samples.warnings[0]


def test_an_error_in_the_density_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        sample(Problem(["x"], lambda x: 1 / 0))
