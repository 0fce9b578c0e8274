"""The cost of one log density of the eight-zone window, as ratios measured in one run.

pytest benchmarks/kernels.py --benchmark-columns=min,median
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.linalg import expm

import seqcal
from seqcal.engines.posterior.observations import Window
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.kernels.density import evaluate_many

CALLS = 2000  # in each timed round, so that all rounds compare directly


@pytest.fixture(scope="module")
def posterior():
    scenario = seqcal.get_scenario("eight-zone")
    readings = scenario.simulate().iloc[11:51]
    window = Window(readings.index.to_numpy(), readings.to_numpy(), {}, np.zeros(16))
    return WindowPosterior(
        ParameterSpace(seqcal.Network(scenario.building), seqcal.Gaussian()), window
    )


def numpy_density(posterior):
    """The same density as one would write it in NumPy: one `expm` a network, then a loop."""
    resolved, table, observed = (
        posterior.space.model.resolved,
        posterior.table,
        posterior.observations.observed,
    )
    node = {name: i for i, name in enumerate([*resolved.building.zones, "Atm"])}
    doors, walls = (
        [[node[end] for end in link.ends] for link in links]
        for links in (resolved.openings, resolved.walls)
    )
    balance, volumes = (
        resolved.topology.flows(np.eye(5)),
        np.array([z.volume for z in resolved.building.zones.values()]),
    )

    def trajectory(start, conductances, capacities, sources, outside):
        matrix = np.zeros((9, 9))
        matrix[:8] = conductances[:8] - np.eye(8, 9) * conductances[:8].sum(axis=1, keepdims=True)
        matrix[:8, 8] = matrix[:8, 8] * outside + sources
        matrix[:8] /= capacities[:, None]
        step, states = expm(60 * matrix), [np.append(start, 1)]
        for _ in range(len(observed) - 1):
            states.append(step @ states[-1])
        return np.array(states)[:, :8]

    def density(theta):
        people, free, resistances, capacitances, start, noise = np.split(theta, [8, 13, 32, 40, 56])
        air, heat = np.zeros((2, 9, 9))
        for (a, b), flow in zip(doors, free @ balance, strict=True):
            air[b, a], air[a, b] = max(flow, 0), max(-flow, 0)
        for (a, b), resistance in zip(walls, resistances, strict=True):
            heat[a, b] = heat[b, a] = 1 / resistance
        co2 = trajectory(start[:8], air, volumes, 5 * people, 400)
        temperature = trajectory(start[8:], heat + 1200 * air, capacitances, 100 * people, 20)
        misses = np.vstack([observed - np.hstack([co2, temperature]), start - observed[0]])
        variance = noise**2 + posterior.observations.known_variance
        fit = (misses**2 / variance).sum() + len(misses) * np.log(variance).sum()
        prior = (table.precision * (theta - table.mean) ** 2).sum() + 2 * table.log_normaliser.sum()
        return -0.5 * (fit + prior + observed.size * np.log(2 * np.pi))

    return density


def batch(posterior, calls, gradient=False):
    points, values = np.tile(posterior.initial, (calls, 1)), np.empty(calls)
    gradients = np.empty((calls * gradient, posterior.size))
    return lambda: evaluate_many(posterior.compiled(), points, values, gradients)


def test_numpy_loop(benchmark, posterior):
    density, theta = numpy_density(posterior), posterior.initial
    assert density(theta) == pytest.approx(posterior.log_density(theta), rel=1e-9)
    benchmark(lambda: [density(theta) for _ in range(CALLS)])


@pytest.mark.benchmark(min_rounds=1, max_time=1)
def test_scipy_twin(benchmark, posterior):
    twin = ParameterSpace(seqcal.SciPyNetwork(posterior.space.model.building), seqcal.Gaussian())
    plain = WindowPosterior(twin, posterior.window)
    benchmark(lambda: [plain.plain_density(plain.initial) for _ in range(CALLS)])


def test_density(benchmark, posterior):
    benchmark(batch(posterior, CALLS))


def test_density_called_from_python(benchmark, posterior):
    benchmark(lambda: [posterior.log_density(posterior.initial) for _ in range(CALLS)])


def test_gradient(benchmark, posterior):
    benchmark(batch(posterior, CALLS, gradient=True))


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.benchmark(group="threads")
def test_threads(benchmark, posterior, threads):
    tasks = [batch(posterior, 10 * CALLS) for _ in range(2)]
    with ThreadPoolExecutor(threads) as pool:
        benchmark(lambda: list(pool.map(lambda task: task(), tasks)))
