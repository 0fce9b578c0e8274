"""The compiled posterior and its adjoint against NumPy and finite differences."""

import numpy as np
import pytest
from attrs import evolve
from buildings import BOTH, random_case, room
from numpy.testing import assert_allclose
from scipy import stats

import seqcal as sc
from seqcal.engines.posterior.observations import Window
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import Background, WindowPosterior
from seqcal.kernels.events import FREE, KEPT, STAY, ZERO

LIKELIHOODS = [sc.Gaussian(), sc.StudentT(3), sc.ProcessNoise(), sc.Kalman()]


class Triangular(sc.Prior):
    def __init__(self, middle, half):
        self.frozen = stats.triang(0.4, middle - half, 2 * half)

    def log_density(self, value):
        return float(self.frozen.logpdf(value))

    def quantile(self, probability):
        return self.frozen.ppf(probability)


def window_of(case, model, rng, missing=0.2):
    states = sc.SciPyNetwork(case.building).simulate(case.values, case.times, case.inputs)
    states += rng.normal(
        0, [5 if o.quantity == "co2" else 0.1 for o in model.outputs], states.shape
    )
    states[rng.random(states.shape) < missing] = np.nan
    states[:, [output.column is None for output in model.outputs]] = np.nan
    return Window(case.times, states, case.inputs, rng.choice([0, 0.1], len(model.outputs)))


def with_sensor_errors(building):
    """Give the zones known and inferred noises and offsets in turn."""
    zones = {}
    for i, (name, zone) in enumerate(building.zones.items()):
        scales = {q: 5 if q == "co2" else 0.1 for q in zone.sensors}
        zones[name] = evolve(
            zone,
            noise={q: s if i % 2 else sc.Normal(s, s) for q, s in scales.items() if i % 3},
            offset={q: sc.Normal(0, s) for q, s in scales.items() if i % 2 == 0},
        )
    return evolve(building, zones=zones)


def every_family(case, custom):
    """Cycle the priors of the model's parameters through the families, around the truth."""
    families = [
        lambda v: sc.Normal(v, 0.1 * abs(v)),
        lambda v: sc.Normal(0.9 * v, 0.2 * abs(v), v - 0.3 * abs(v), v + 0.5 * abs(v)),
        lambda v: sc.Uniform(v - 0.3 * abs(v), v + 0.2 * abs(v)),
        lambda v: sc.LogNormal(v, 1.2) if v > 0 else sc.Normal(v, -0.1 * v, upper=0),
        lambda v: sc.LogNormal(v, 1.5, 0.7 * v, 1.2 * v) if v > 0 else sc.Uniform(2 * v, 0),
        *[lambda v: Triangular(v, 0.3 * abs(v))] * custom,
    ]
    named = [(name, v) for name, v in case.values.items() if not name.startswith("initial")]
    return {name: families[i % len(families)](v) for i, (name, v) in enumerate(named)}


def random_events(space, rows, rng):
    events = rng.choice([STAY, ZERO, FREE], (len(space.jumping), rows), p=[0.8, 0.07, 0.13])
    events[:, 0] = rng.choice([FREE, KEPT], len(events))
    for c, p in enumerate(space.jumping):
        if not space.parameters[p].name.startswith(("occupancy", "offset")):
            events[c, events[c] == ZERO] = FREE  # a flow of exactly zero lies on a kink
    return events


def check_density_and_gradient(posterior, rng):
    theta = posterior.inside(
        posterior.initial + 0.1 * posterior.scale * rng.normal(size=posterior.size)
    )
    value, gradient = posterior.gradient(theta)
    assert value == pytest.approx(posterior.plain_density(theta), rel=1e-9)
    assert posterior.log_density(theta) == pytest.approx(value, rel=1e-12)
    steps = np.diag(np.minimum(1e-4 * posterior.scale, 1e-4 * np.abs(theta)))
    rise = posterior.log_densities(theta + steps) - posterior.log_densities(theta - steps)
    slope = gradient * 2 * steps.diagonal()
    assert_allclose(slope, rise, rtol=2e-5, atol=2e-12 * abs(value))


@pytest.mark.parametrize("path", ["dense", "sparse"])
@pytest.mark.parametrize(
    "likelihood",
    [*LIKELIHOODS[:-1], pytest.param(LIKELIHOODS[-1], marks=pytest.mark.slow)],
    ids=lambda each: type(each).__name__,
)
@pytest.mark.parametrize(
    ("zones", "masses", "quantities"),
    [(1, 0, BOTH), (3, 2, BOTH), (5, 1, BOTH), (9, 0, BOTH[:1]), (7, 1, BOTH[1:]), (17, 1, BOTH)],
)
def test_compiled_density_and_adjoint(zones, masses, quantities, likelihood, path):
    rng = np.random.default_rng([zones, LIKELIHOODS.index(likelihood)])
    case = random_case(rng, zones, masses, quantities, rows=11)
    model = sc.Network(with_sensor_errors(case.building), path=path)
    space = ParameterSpace(model, likelihood, every_family(case, custom=False))
    window = window_of(case, model, rng)
    jumping = space.layout(11, random_events(space, 11, rng))
    for layout, anchor in ((None, True), (jumping, False)):
        posterior = WindowPosterior(space, window, layout, Background(anchor=anchor))
        assert posterior.releases_gil  # or the plain density would be compared with itself
        check_density_and_gradient(posterior, rng)


@pytest.mark.parametrize(
    ("path", "volume", "rows"),
    [("dense", 1e-3, 5), ("sparse", 0.3, 5), ("sparse", 3e-3, 5), ("sparse", 30, 140)],
)
def test_adjoint_of_a_stiff_building_or_a_long_window(path, volume, rows):
    rng = np.random.default_rng(5)
    case = random_case(rng, 3, rows=rows, tiny=volume)
    model = sc.Network(case.building, path=path)
    space = ParameterSpace(model, sc.ProcessNoise(), every_family(case, custom=False))
    check_density_and_gradient(WindowPosterior(space, window_of(case, model, rng)), rng)


def test_a_prior_in_python_joins_the_compiled_rest():
    rng = np.random.default_rng(1)
    case = random_case(rng, 3)
    model = sc.Network(case.building)
    space = ParameterSpace(model, sc.Gaussian(), every_family(case, custom=True))
    posterior = WindowPosterior(space, window_of(case, model, rng))
    assert not posterior.releases_gil
    check_density_and_gradient(posterior, rng)


def test_the_papers_posterior_term_by_term():
    people, noise = sc.Normal(1, 2, 0, 6), sc.Normal(5, 2, 0, 8)
    space = ParameterSpace(sc.Network(room(occupancy=people, noise={"co2": noise})), sc.Gaussian())
    times, readings = np.array([0, 60, 200, 260.0]), np.array([500, 512, np.nan, 531])
    posterior = WindowPosterior(space, Window(times, readings[:, None], {}, np.zeros(1)))
    theta = {"occupancy": 2.0, "exchange": 0.025, "initial_co2": 503.0, "noise_co2": 4.0}
    assert [name.split("[")[0] for name in posterior.names] == list(theta)
    steady = 420 + 5 * 2 / 0.025
    path = steady + (503 - steady) * np.exp(-0.025 / 50 * times)
    sd = np.hypot(4, space.outputs[0].floor)
    expected = (
        stats.truncnorm.logpdf(2, -0.5, 2.5, 1, 2)
        + stats.lognorm.logpdf(0.025, np.log(1.5), scale=0.03)
        + stats.truncnorm.logpdf(4, -2.5, 1.5, 5, 2)
        + stats.norm.logpdf(503, 500, sd)
        + np.nansum(stats.norm.logpdf(readings, path, sd))
    )
    assert posterior.log_density(np.array([*theta.values()])) == pytest.approx(expected, rel=1e-10)
    for impossible in (6.01, -0.01, np.nan):
        assert posterior.log_density(np.array([impossible, 0.025, 503, 4])) == -np.inf


def test_the_benchmark_has_72_parameters():
    space = ParameterSpace(sc.Network(sc.get_scenario("eight-zone").building), sc.Gaussian())
    assert space.layout(40).size == 72
