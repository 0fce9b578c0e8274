"""The Kalman likelihood against FilterPy and closed forms, and with every sampler."""

import pickle

import numpy as np
import pandas as pd
import pytest
from attrs import evolve
from buildings import BOTH, random_case
from filterpy.kalman import KalmanFilter
from heated import CAPACITY, LOSS, assert_near, heated_log, heated_room
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from scipy.linalg import expm

import seqcal as sc
from seqcal.core.likelihoods import error_step
from seqcal.engines.kalman.posterior import BatchPosterior
from seqcal.engines.posterior.observations import Window
from seqcal.engines.posterior.parameters import ParameterSpace

slow = pytest.mark.slow  # whatever compiles the filter


def integral(function, step):
    return quad_vec(function, 0, step, epsabs=0, epsrel=1e-13)[0]


def filterpy_likelihood(case, posterior, values):
    """Take the physics from the test's own account, and the integrals by quadrature."""
    outputs = posterior.space.outputs
    size = len(outputs)
    window = posterior.window
    diffusion = np.diag([values[o.named("process_noise")] ** 2 / 3600 for o in outputs])
    initial = np.diag(posterior.observations.initial_sd**2)
    tracker = KalmanFilter(size, 1)
    tracker.x = posterior.observations.initial_mean.copy()
    tracker.P = initial.copy()
    steps = {}
    total = 0.0
    for k, readings in enumerate(window.readings):
        if k:
            step = window.times[k] - window.times[k - 1]
            row = min(k, len(case.times)) - 1
            if (row, step) not in steps:
                supply = case.rates(np.zeros(size), row)
                a = case.rates(np.eye(size), row) - supply[:, None]
                steps[row, step] = {
                    "F": expm(a * step),
                    "B": integral(lambda t, a=a: expm(a * t), step),
                    "Q": integral(lambda t, a=a: expm(a * t) @ diffusion @ expm(a.T * t), step),
                    "u": supply,
                }
            tracker.predict(**steps[row, step])
            tracker.P += initial * window.restarts[k]
        for i in np.flatnonzero(~np.isnan(readings)):
            variance = values[outputs[i].named("noise")] ** 2 + outputs[i].floor ** 2
            tracker.update(readings[i], R=variance, H=np.eye(size)[[i]])
            total += tracker.log_likelihood
    return total


def posed(case, rng, rows, model=sc.Network):
    """After the case's own uneven rows, the step and the inputs stay, so the filter settles."""
    network = model(case.building)
    extra = rows - len(case.times)
    times = np.append(case.times, case.times[-1] + 900.0 * np.arange(1, extra + 1))
    inputs = {name: np.pad(x, (0, extra), "edge") for name, x in case.inputs.items()}
    states = sc.Network(case.building).simulate(case.values, times, inputs)
    noise = [5 if o.quantity == "co2" else 0.1 for o in network.outputs]
    readings = states + rng.normal(0, noise, states.shape)
    readings[:20][rng.random(readings[:20].shape) < 0.25] = np.nan
    readings[-3, ::2] = np.nan
    readings[:, [o.column is None for o in network.outputs]] = np.nan
    window = Window(times, readings, inputs, np.zeros(len(noise)), restarts=np.arange(rows) == 5)
    posterior = BatchPosterior(ParameterSpace(network, sc.Kalman()), window)
    values = dict(zip(posterior.names, posterior.initial * rng.uniform(1, 2), strict=True))
    values |= {name: value for name, value in case.values.items() if name in values}
    return posterior, values, np.array(list(values.values()))


@slow
@pytest.mark.parametrize(
    ("zones", "masses", "quantities"), [(1, 1, BOTH[1:]), (3, 2, BOTH), (6, 4, BOTH[1:])]
)
def test_the_likelihood_equals_filterpys(zones, masses, quantities):
    rng = np.random.default_rng(zones)
    case = random_case(rng, zones, masses, quantities, rows=9)
    posterior, values, theta = posed(case, rng, rows=600)
    found = posterior.log_density(theta) - posterior.table.log_density(theta)
    assert found == pytest.approx(filterpy_likelihood(case, posterior, values), abs=1e-8)
    assert posterior.plain_density(theta) == pytest.approx(posterior.log_density(theta), abs=1e-8)
    assert len(set(posterior.filtered(theta).owner)) < 500  # so rows did share a covariance


@slow
@pytest.mark.parametrize("model", [sc.Network, sc.SciPyNetwork])
@pytest.mark.parametrize("settling", [np.inf, 9000.0])
def test_the_gradient_through_a_settled_filter(model, settling):
    rng = np.random.default_rng(4)
    posterior, _, theta = posed(random_case(rng, 2, 1, BOTH[1:]), rng, 60, model)
    posterior = posterior.over(evolve(posterior.window, settling=settling))
    _, gradient = posterior.gradient(theta)
    steps = np.diag(1e-5 * np.abs(theta))
    rise = posterior.log_densities(theta + steps) - posterior.log_densities(theta - steps)
    assert_allclose(gradient * 2 * steps.diagonal(), rise, rtol=1e-4, atol=1e-9)
    again = pickle.loads(pickle.dumps(posterior))
    assert again.log_density(theta) == posterior.log_density(theta)


@pytest.mark.parametrize("rate", [1e-9, 1e-4, 1.0, 1e3])
def test_a_step_of_one_state_has_its_closed_form(rate):
    factor, gained = error_step(np.array([[-rate]]), np.array([0.3]), 1800.0)
    assert factor.item() == pytest.approx(np.exp(-rate * 1800), abs=1e-12)
    assert gained.item() == pytest.approx(0.09 / 3600 * -np.expm1(-3600 * rate) / (2 * rate))


class Room(sc.LinearModel):
    parameters = (
        sc.Parameter("loss", sc.LogNormal(40, 2), "W/K"),
        sc.Parameter("capacity", sc.LogNormal(2e6, 2), "J/K"),
        sc.Parameter("start", sc.Anchored(20, 3), "°C"),
    )
    outputs = (sc.Output("room", "temperature", "T", sc.LogNormal(0.05, 2), initial="start"),)
    inputs = ("outdoor", "heater")

    def coefficients(self, values, inputs):
        supply = (values["loss"] * inputs["outdoor"] + inputs["heater"]) / values["capacity"]
        return [[-values["loss"] / values["capacity"]]], supply[:, None]

    def derived(self, values, inputs):
        return {"hours": ("h", values["capacity"] / values["loss"] / 3600)}


def test_a_linear_model_simulates_exactly():
    times = np.array([0, 10, 4000, 90000.0])
    inputs = {"outdoor": np.full(4, 5.0), "heater": np.full(4, 500.0)}
    states = Room().simulate({"loss": 50, "capacity": 3e6, "start": 20}, times, inputs)
    assert_allclose(states[:, 0], 15 + 5 * np.exp(-times / 6e4), rtol=1e-12)


@slow
def test_a_users_linear_model_is_fitted_saved_and_reported(tmp_path):
    log = heated_log(push=0.05)
    result = sc.fit(Room(), log, tmp_path, until=log.index[300], sampler="laplace")
    assert_near(result, "loss", LOSS, 0.1)
    assert_near(result, "hours", CAPACITY / LOSS / 3600, 0.2)
    assert len(result.forecasts) == len(log) - 300
    assert "hours" in sc.LogFit.load(tmp_path).summary()
    assert "Estimates" in (tmp_path / "report.html").read_text(encoding="utf-8")


@slow
def test_a_model_that_is_not_linear_or_has_wrong_shapes_is_refused():
    class Wrong(Room):
        def coefficients(self, values, inputs):
            return [-1.0], [0.0]

    class Free(sc.ForwardModel):
        parameters, outputs = Room.parameters, Room.outputs

        def simulate(self, values, times, inputs):
            return np.full((len(times), 1), values["start"])

    with pytest.raises(sc.InputError, match="returned shapes"):
        sc.fit(Wrong(), heated_log())
    with pytest.raises(sc.InputError, match="a building or a LinearModel, not Free"):
        sc.Estimator(Free(), likelihood=sc.Kalman()).run(heated_log()[:60])


@slow
@pytest.mark.parametrize("sampler", ["nuts", "laplace", "ram", "emcee"])
def test_every_sampler_takes_it(sampler):
    result = sc.fit(heated_room(), heated_log(push=0.05), sampler=sampler)
    assert result.about["converged"]
    assert_near(result, "heat_loss", LOSS, 0.1)


@slow
@pytest.mark.parametrize("tracking", ["paper", "adaptive"])
@pytest.mark.parametrize("model", [heated_room(leakage=0), Room()], ids=["building", "own"])
def test_windows_take_it_and_their_bands_hold(model, tracking):
    log = heated_log(days=10, push=0.2)
    options = {"windows": sc.Sliding(96, 24), "tracking": tracking, "horizon": 16}
    run = sc.Estimator(model, sampler="laplace", likelihood=sc.Kalman(), **options).run(log)
    rows = run.forecasts.merge(log, left_on="time", right_index=True)
    # 36 forecasts, whose errors run together: three standard errors are about 0.09.
    assert rows["T"].between(rows["reading_lower"], rows["reading_upper"]).mean() > 0.86
    longest = rows[rows["time"] == rows.groupby("window")["time"].transform("max")]
    assert pd.Series(longest["upper"] - longest["lower"]).median() < 2 * 4 * 0.2 * np.sqrt(4)
