"""The learned coordinates, on a room at its steady state: people times their CO2 equal the air."""

import numpy as np
import pytest
from buildings import random_case

import seqcal as sc
from seqcal.core.inference.modes import find_local_mode
from seqcal.core.inference.reparameterisation import reparameterised
from seqcal.engines.posterior.observations import Window
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior

WIDTH = 0.03
LOG_SD = np.array([0.6, 0.2])


def ridge(theta):
    return 3 + theta[..., 0] / theta[..., 1] + 2 * np.abs(theta[..., 2])


def log_density(theta):
    logs = np.log(theta[:2])
    squares = ((logs / LOG_SD) ** 2).sum() + theta[2] ** 2
    return -0.5 * (squares + ((theta[3] - ridge(theta)) / WIDTH) ** 2) - logs.sum()


@pytest.fixture(scope="module")
def fitted():
    """A whitening without a shear, one with, and exact draws that neither was fitted to."""
    names = ["air", "person", "flow", "people"]
    problem = sc.Problem(names, log_density, lower=[0, 0, -np.inf, 0], initial=[1, 1, 0.5, 5])
    problem.logarithmic[:2] = True
    problem.directed = np.array([2])
    rng = np.random.default_rng(0)
    theta = rng.standard_normal((600, 4))
    theta[:, :2] = np.exp(LOG_SD * theta[:, :2])
    theta[:, 3] = ridge(theta) + WIDTH * theta[:, 3]
    plain = find_local_mode(problem, problem.initial).whitening
    return plain, reparameterised(reparameterised(plain, theta[:300]), theta[:300]), theta[300:]


def test_a_bent_ridge_becomes_nearly_a_standard_normal(fitted):
    *whitenings, theta = fitted
    plain, sheared = (np.cov(each.whiten(theta)[:, :4].T) for each in whitenings)
    assert np.linalg.eigvalsh(plain).max() > 100
    assert np.linalg.eigvalsh(sheared) == pytest.approx(1, abs=0.5)


def test_the_kernel_inverts_the_numpy_map(fitted):
    _, whitening, theta = fitted
    assert whitening.transform(whitening.whiten(theta)).theta == pytest.approx(theta, rel=1e-9)


def test_the_density_has_the_right_gradient_and_volume(fitted):
    _, whitening, theta = fitted
    step = 1e-5
    steps = step * np.eye(4, whitening.width)
    unexplained = []
    for point in whitening.whiten(theta[:5]):
        (value,), (gradient,) = whitening.evaluate(point[None])
        slopes = whitening.evaluate(point + steps)[0] - whitening.evaluate(point - steps)[0]
        assert gradient[:4] == pytest.approx(slopes / (2 * step), abs=1e-4)
        ends = [whitening.transform(point + side * steps).theta for side in (1, -1)]
        log_volume = np.linalg.slogdet(ends[0] - ends[1])[1]
        unexplained.append(
            value - log_density(whitening.transform(point[None]).theta[0]) - log_volume
        )
    assert np.ptp(unexplained) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_the_kinks_of_a_building_are_its_inferred_net_flows(seed):
    case = random_case(seed, quantities=("co2",))
    space = ParameterSpace(sc.Network(case.building), sc.Gaussian())
    readings = np.full((len(case.times), len(space.outputs)), 600.0)
    posterior = WindowPosterior(
        space, Window(case.times, readings, case.inputs, np.zeros(readings.shape[1]))
    )
    theta = [case.values.get(name, 1.0) for name in posterior.names]
    kinks = posterior.bends.kinks @ [*theta, 1.0]
    assert len(kinks)
    for kink in kinks:
        assert np.isclose(case.flows[:, [0, -2]], kink).any()
    people = np.char.startswith(posterior.names, "occupancy")
    assert not posterior.bends.nonlinear[people].any()
