import numpy as np
import pandas as pd
import pytest
from attrs import evolve
from hypothesis import given, settings
from hypothesis import strategies as st

import seqcal
from seqcal import Estimator, Expanding, InputError, Normal, Problem, Sliding
from seqcal.backends.ekf import EKF
from seqcal.engines.posterior.observations import Window
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.testing import cases

PEOPLE, FLOW = "occupancy[office]", "exchange[Atm--office]"


class Recording(EKF):
    def sample(self, problem, rng, carry):
        Recording.last = super().sample(problem, rng, carry)
        return Recording.last


def run(scenario, readings=None, windows=(20, 10), **options):
    readings = scenario.simulate(1) if readings is None else readings
    windows = Sliding(*windows) if isinstance(windows, tuple) else windows
    sampler = Recording(**{"draws": 400} | options)
    return Estimator(scenario.building, sampler=sampler, windows=windows, horizon=5).run(readings)


def test_a_problem_with_no_state_space_is_refused_by_name():
    with pytest.raises(InputError, match=r"EKF .* no state space"):
        EKF().sample(Problem(["x"], lambda x: 0.0), np.random.default_rng(0), {})


def test_another_likelihood_is_refused_before_the_run(office):
    with pytest.raises(InputError, match=r"EKF .* StudentT"):
        Estimator(office().building, sampler="ekf", likelihood=seqcal.StudentT())


@settings(max_examples=6)
@given(st.floats(0, 0.8))
def test_is_exact_on_a_linear_model_whatever_is_missing(missing):
    case, carry = cases.tanks(missing=missing), {}
    for problem in case.windows:
        carry = EKF(drift=0, draws=100).sample(problem, np.random.default_rng(0), carry).carry
    assert carry["x"].shape == (4,)
    np.testing.assert_allclose(carry["x"], case.mean, atol=1e-6)
    np.testing.assert_allclose(carry["covariance"], case.covariance, atol=1e-6)


def test_the_step_has_the_jacobian_of_finite_differences():
    scenario = seqcal.get_scenario("eight-zone")
    readings = scenario.simulate().iloc[60:62]
    window = Window(readings.index.to_numpy(), readings.to_numpy(), {}, np.zeros(16))
    problem = WindowPosterior(
        ParameterSpace(seqcal.Network(scenario.building), seqcal.Gaussian()), window
    )
    space, theta = problem.state_space, problem.scatter(np.random.default_rng(0), 1)[0]
    steps = np.diag(1e-5 * problem.scale)
    points = np.vstack([theta, theta + steps, theta - steps])
    states, jacobian = space.step(points, 0, 60, space.inputs[0])
    ahead, behind = np.split(states[1:], 2)
    np.testing.assert_allclose(jacobian * problem.scale, (ahead - behind).T / 2e-5, atol=1e-5)


@pytest.mark.parametrize("windows", [Sliding(30, 10), Sliding(10, 10), Expanding(15, 15)])
def test_each_reading_is_used_once_however_the_windows_fall(office, windows):
    scenario = office(np.repeat([2.0, 4.0], 30), rows=60)
    run(scenario, windows=(60, 60))
    whole = Recording.last.carry
    run(scenario, windows=windows)
    for name in ("x", "covariance", "variance"):
        np.testing.assert_allclose(Recording.last.carry[name], whole[name], rtol=1e-3)


def test_the_first_reading_counts_once(office):
    scenario = office(rows=2)
    zone = evolve(scenario.building.zones["office"], noise={"co2": 4.0})
    scenario = evolve(scenario, building=evolve(scenario.building, zones={"office": zone}))
    start = run(scenario, windows=(2, 2), draws=4000).track("initial_co2[office]").iloc[0]
    assert start["sd"] == pytest.approx(4, rel=0.05)
    assert start["mean"] == pytest.approx(scenario.simulate(1)["co2"].iloc[0], abs=0.3)


def test_states_belong_to_the_start_of_the_window_and_forecasts_to_its_end(office):
    scenario = office()
    result, true = run(scenario), scenario.simulate(noise_free=True)["co2"]
    starts = result.track("initial_co2[office]")
    assert np.abs(starts["mean"].to_numpy() - true[starts["start"]].to_numpy()).max() < 10
    first = result.forecasts.groupby("window").first().iloc[:-1]
    assert np.abs(first["mean"].to_numpy() - true[first["time"]].to_numpy()).max() < 10


def test_follows_people_and_learns_the_noise(office):
    result = run(office(np.repeat([1.0, 4.0, 0.0], 60), rows=180))
    people = result.track(PEOPLE)
    assert people["mean"][[59 * 60, 79 * 60, 139 * 60]].tolist() == pytest.approx(
        [1, 4, 0], abs=0.5
    )
    assert people["lower"].min() >= 0
    noise = result.track("noise_co2[office]").iloc[-1]
    assert noise["mean"] == pytest.approx(4, abs=0.8)
    assert noise["sd"] < 0.5


def test_follows_a_window_being_opened(office):
    flow = run(office(3.0, np.repeat([0.015, 0.1], 90), rows=180)).track(FLOW)["mean"]
    assert flow[89 * 60] == pytest.approx(0.015, rel=0.2)
    assert flow.iloc[-1] == pytest.approx(0.1, rel=0.3)


def test_looking_for_jumps_beats_a_random_walk_of_any_speed(office):
    scenario = office(np.repeat([1.0, 4.0, 2.0], 60), rows=180)

    def error(**options):
        return run(scenario, **options).windows["forecast_nrmse_co2"].mean()

    assert error() < min(error(lags=0, wander=wander) for wander in (0.01, 0.1, 1))


def test_a_night_without_readings_is_not_simulated(office):
    day, next_day = office(4.0).simulate(1), office(1.0).simulate(2)
    result = run(office(), pd.concat([day, next_day.set_axis(next_day.index + 86400)]))
    assert result.track(PEOPLE)["mean"].iloc[-10:].tolist() == pytest.approx([1] * 10, abs=0.4)
    assert result.track(FLOW)["mean"].iloc[-1] == pytest.approx(0.02, rel=0.3)


def test_a_spike_does_not_ruin_the_parameters(office):
    readings = office().simulate(1)
    readings.iloc[60] += 2000
    estimator = Estimator(office().building, sampler="ekf", tracking="paper")  # no screening
    result = estimator.run(readings)
    assert result.track(PEOPLE)["mean"].iloc[-1] == pytest.approx(2, abs=0.5)
    assert result.track("noise_co2[office]")["mean"].iloc[-1] < 8


def test_learns_an_offset(office):
    scenario = office()
    zone = evolve(scenario.building.zones["office"], offset={"co2": Normal(0, 50)}, occupancy=2.0)
    known = [seqcal.Exchange(("Atm", "office"), 0.02)]
    building = evolve(scenario.building, zones={"office": zone}, exchanges=known)
    result = run(evolve(scenario, building=building), scenario.simulate(1) + 60, drift=0)
    offset = result.track("offset_co2[office]").iloc[-1]
    assert abs(offset["mean"] - 60) < 3 * offset["sd"] < 5


def test_goes_on_from_a_checkpoint(office, tmp_path):
    readings = office().simulate(1)
    estimator = Estimator(office().building, sampler="ekf")
    estimator.update(readings.iloc[:65])
    estimator.save(tmp_path / "live.npz")
    restored = estimator.restore(tmp_path / "live.npz")
    a, b = (e.update(readings.iloc[65:])[-1].parameters for e in (estimator, restored))
    pd.testing.assert_frame_equal(a, b)


def test_follows_the_move_in_eight_zones_with_sensors_missing():
    scenario = seqcal.get_scenario("eight-zone-wide")
    readings = scenario.simulate(4)
    readings = readings.mask(np.random.default_rng(0).random(readings.shape) < 0.1)
    readings["co2_H1"] = np.nan
    estimates = run(scenario, readings, (40, 40)).estimates
    people = estimates[
        estimates["parameter"].str.startswith("occupancy") & (estimates["window"] > 1)
    ]
    for row in people.itertuples():
        assert row.mean == pytest.approx(scenario.true_values(row.end)[row.parameter], abs=0.5)


@pytest.mark.parametrize("seed", [4, 8])
def test_does_not_settle_on_a_wrong_direction_while_rooms_are_empty(seed):
    scenario = seqcal.get_scenario("eight-zone-wide")
    late = 1.0 * (scenario.times >= 2400)
    people = {"A": 1.0, "B": late, "C": late, "D": 1.0, "E": 1.0, "F": 1.0}
    truth = {**scenario.truth, **{f"occupancy[{zone}]": n for zone, n in people.items()}}
    scenario = evolve(scenario, truth=truth)
    estimates = run(scenario, scenario.simulate(seed).iloc[:120], (40, 40)).estimates
    last = estimates[estimates["window"] == 2].set_index("parameter")["mean"]
    for zone in "ABCD":
        assert last[f"airflow[Atm->{zone}]"] == pytest.approx(0.01, abs=0.003)
        assert last[f"occupancy[{zone}]"] == pytest.approx(1, abs=0.3)


def test_counts_people_in_a_real_classroom(shared):
    readings, counts = (
        pd.read_csv(shared / "data/rooms" / name, index_col=0, parse_dates=True).iloc[: 2 * 1440]
        for name in ("classroom.csv", "classroom_counts.csv")
    )
    building = seqcal.Building(
        zones={"room": seqcal.Zone(486, seats=84, sensors={"co2": "co2"})},
        exchanges=[
            seqcal.Exchange(("Atm", "room"), seqcal.Column("damper", Normal(0.0133, 0.0133, 0)))
        ],
    )
    estimator = Estimator(building, sampler=EKF(draws=100), windows=Sliding(60, 60), horizon=1)
    people = estimator.run(readings).track("occupancy[room]")["mean"]
    true = counts.iloc[:, 0][people.index]
    assert ((people - true) ** 2).mean() < 0.5**2 * (true**2).mean()
