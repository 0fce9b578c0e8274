"""Priors and likelihoods against scipy.stats and a textbook Kalman filter."""

import numpy as np
import pytest
from buildings import room, room_log
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from scipy import stats

import seqcal as sc
from seqcal.core.likelihoods import Fit
from seqcal.engines.posterior.observations import Window
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior

CHANCES = np.array([0, 1e-4, 0.025, 0.3, 0.5, 0.975, 1])


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (sc.Normal(3, 2), stats.norm(3, 2)),
        (sc.Normal(1, 0.5, 0.5, 2), stats.truncnorm(-1, 2, 1, 0.5)),
        (sc.Normal(0, 1, lower=0), stats.halfnorm()),
        (sc.Normal(0, 1, 30, 31), stats.truncnorm(30, 31)),
        (sc.Normal(0, 1, upper=-12), stats.truncnorm(-np.inf, -12)),
        (sc.LogNormal(5e-6, 1.2), stats.lognorm(np.log(1.2), scale=5e-6)),
        (sc.Uniform(-2, 5), stats.uniform(-2, 7)),
        (sc.Anchored(600, 300), stats.norm(600, 300)),
    ],
)
def test_priors(prior, expected):
    points = expected.ppf(CHANCES)
    assert_allclose(prior.quantile(CHANCES), points, rtol=1e-8, atol=1e-14)
    densities = [prior.log_density(point) for point in points[1:-1]]
    assert_allclose(densities, expected.logpdf(points[1:-1]), rtol=1e-9)
    assert prior.log_density(points[0] - 1) == prior.log_density(points[-1] + 1) == -np.inf


def test_a_truncated_log_normal():
    prior, whole = sc.LogNormal(10, 2.5, 4, 50), stats.lognorm(np.log(2.5), scale=10)
    below, mass = whole.cdf(4), whole.cdf(50) - whole.cdf(4)
    assert_allclose(prior.quantile(CHANCES), whole.ppf(below + mass * CHANCES))
    assert prior.log_density(7) == pytest.approx(whole.logpdf(7) - np.log(mass))
    assert prior.log_density(3.9) == -np.inf


def test_a_log_normal_from_its_moments():
    prior = sc.LogNormal.from_moments(3, 2)
    assert_allclose(stats.lognorm(np.log(prior.factor), scale=prior.median).stats(), [3, 4])


@pytest.mark.parametrize(
    ("likelihood", "expected"),
    [
        (sc.Gaussian(), stats.norm),
        (sc.StudentT(2.5), stats.t(2.5)),
        (sc.ProcessNoise(), stats.norm),
    ],
)
def test_independent_errors(likelihood, expected):
    rng = np.random.default_rng(0)
    observed, predicted, noise = *rng.normal(size=(2, 12, 3)), np.array([0.1, 1, 7])
    observed[rng.random(observed.shape) < 0.3] = np.nan
    fit = sc.Fit(np.arange(12.0), observed, predicted, noise, np.zeros(3), np.ones((11, 3)))
    terms = expected.logpdf((observed - predicted) / noise) - np.log(noise)
    assert likelihood.log_density(fit) == pytest.approx(np.nansum(terms))
    assert stats.kstest(likelihood.errors(rng, (2000,)), expected.cdf).pvalue > 0.01


def test_process_noise_is_the_kalman_filter_of_one_zone():
    rng = np.random.default_rng(2)
    times, damper = np.cumsum(rng.choice([20.0, 60, 900], 25)), rng.choice([0.0, 0.01, 0.2], 25)
    readings = room_log(25)["co2"].to_numpy(copy=True)
    readings[[3, 4, 17]] = np.nan
    building = room(ventilation=sc.Column("damper"), leakage=0.002, noise={"co2": 6.0})
    space = ParameterSpace(sc.Network(building), sc.ProcessNoise())
    window = Window(times, readings[:, None], {"damper": damper}, np.zeros(1))
    posterior = WindowPosterior(space, window)
    values = {"occupancy[office]": 2.0, "initial_co2[office]": 497, "process_noise_co2[office]": 40}
    fit = posterior.observations.fit(
        np.array([values.get(name, 0.0) for name in posterior.names])
    )  # well mixed

    kalman, expected = KalmanFilter(1, 1), 0.0
    kalman.x, kalman.P, kalman.H = np.array([[497.0]]), np.zeros((1, 1)), np.ones((1, 1))
    kalman.R = np.array([[36 + space.outputs[0].floor ** 2]])
    for k, reading in enumerate(readings):
        if k:
            flow = damper[k - 1] + 0.002
            kept = np.exp(-flow / 50 * (times[k] - times[k - 1]))
            gained = 40**2 / 3600 * (1 - kept**2) / (2 * flow / 50)
            pull = np.array([[(1 - kept) * (420 + 10 / flow)]])
            kalman.predict(pull, np.ones((1, 1)), np.array([[kept]]), np.array([[gained]]))
        if not np.isnan(reading):
            kalman.update(reading)
            expected += stats.norm.logpdf(kalman.y.item(), 0, np.sqrt(kalman.S.item()))
    assert sc.ProcessNoise().log_density(fit) == pytest.approx(expected, rel=1e-9)


def test_whitened_process_noise_has_the_squares_of_its_density():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(30, 600, 12))
    deviations = rng.normal(size=(4, 12, 3))
    missing = np.where(rng.random((12, 3)) < 0.2, np.nan, 0.0)
    noise, process_noise = rng.uniform(0.5, 2, (2, 3))
    errors = {"relaxation": rng.uniform(0, 1e-3, (11, 3)), "mixing": rng.random((12, 3))}

    def fit(deviation):
        return Fit(
            times=times,
            observed=missing,
            predicted=-deviation,
            noise=noise,
            process_noise=process_noise,
            **errors,
        )

    likelihood, perfect = sc.ProcessNoise(), fit(np.zeros((12, 3)))
    drops = [likelihood.log_density(perfect) - likelihood.log_density(fit(d)) for d in deviations]
    assert_allclose(0.5 * (likelihood.whiten(perfect, deviations) ** 2).sum(axis=(1, 2)), drops)
