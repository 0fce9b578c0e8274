"""The pieces of a heat fit that need no sampler, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from buildings import random_case
from heated import heated_log, heated_room
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

import seqcal as sc
from seqcal.answers.heat_what_if import heat_what_if
from seqcal.app.building_comparison import _ranking
from seqcal.building.heat import Conductances, heat_figures
from seqcal.building.thermostat import HeatHistory
from seqcal.core.intake import Intake
from seqcal.core.residuals import Whiteness, not_white
from seqcal.core.series import TimeSeries
from seqcal.engines.kalman.data import ModelData
from seqcal.results.tables import Tables
from seqcal.util.times import Clock


def test_the_figures_of_a_small_house():
    sun = sc.Column("Sun (W/m²)", sc.Normal(2, 1))
    house = sc.Building(
        ambient=sc.Boundary(temperature=5),
        boundaries={"cellar": sc.Boundary(temperature=10)},
        zones={
            "a": sc.Zone(50, capacitance=1e6, leakage=0.01, heat=[sun, sc.Column("console", 3)]),
            "b": sc.Zone(50, capacitance=2e6, leakage=0, sensors={"temperature": "b"}),
        },
        masses={"wall": sc.Mass(capacitance=9e6)},
        walls=[
            sc.Wall(("a", "wall"), 1 / 300),
            sc.Wall(("wall", "Atm"), 1 / 100),
            sc.Wall(("a", "b"), 1 / 500),
            sc.Wall(("b", "cellar"), 1 / 20),
        ],
    )
    model = sc.Network(house)
    values = {parameter.name: np.array([2.5]) for parameter in model.parameters}
    found = heat_figures(model, values, dict.fromkeys(model.inputs, 0.0), tells_air=True)
    network = np.array([[812, -500, -300], [-500, 520, 0], [-300, 0, 400]])
    hours = np.sort(1 / np.linalg.eigvals(network / [[1e6], [2e6], [9e6]]))[::-1] / 3600
    assert {name: draws.item() for name, (_, draws) in found.items()} == pytest.approx(
        {
            "heat_loss": 107,
            "heat_loss_fabric": 95,
            "heat_loss_air": 12,
            "heat_loss[to Atm]": 87,
            "heat_loss[to cellar]": 20,
            "heat_loss[a]": 87,
            "heat_loss[a to Atm]": 87,
            "heat_loss[b]": 20,
            "heat_loss[b to cellar]": 20,
            **{f"time_constant[{i + 1}]": each for i, each in enumerate(hours)},
            "heat_capacity": 12e6,
            "solar_aperture": 2.5,
            "solar_aperture[a]": 2.5,
        }
    )


@given(st.integers(0, 10_000), st.integers(1, 4), st.integers(0, 3))
def test_the_heat_loss_is_the_steady_power_of_any_building(seed, zones, masses):
    case = random_case(seed, zones, masses, ("temperature",))
    size = len(case.keys)
    stores = np.array([case.store(key, 0) for key in case.keys])
    network = (
        -(case.rates(np.eye(size), 0) - case.rates(np.zeros(size), 0)[:, None]) * stores[:, None]
    )
    warmth = np.ones(size)
    warmth[zones:] = -np.linalg.solve(network[zones:, zones:], network[zones:, :zones].sum(axis=1))
    values = {name: np.array([value]) for name, value in case.values.items()}
    inputs = {name: series[0] for name, series in case.inputs.items()}
    found = Conductances.of(sc.Network(case.building), values, inputs)
    assert_allclose(found.losses()[0].sum(axis=(1, 2)), (network @ warmth)[:zones], atol=1e-6)


def one_node(temperature=20.0, outdoor=0.0, rows=24 * 30 + 1):
    """A room of 50 W/K and 3 MJ/K at rest, hour by hour."""
    history = HeatHistory(
        zones=["room"],
        volumes=np.array([120.0]),
        air_capacity=1200.0,
        capacities=np.full((2, 1), 3e6),
        network=np.full((2, 1, 1), 50.0),
        steps=np.append(np.full(rows - 1, 3600.0), 0),
        temperatures=np.full((rows, 1), temperature),
        heating=np.full((rows, 1), 50 * (temperature - outdoor)),
        outdoor=np.full(rows, outdoor),
    )
    return sc.LogFit(Tables({}, Clock()), arrays={"heat": history._asdict()})


def test_a_higher_set_point_costs_its_loss_and_its_storage():
    found = heat_what_if(one_node(), set_point=22, power=2000)
    assert found.logged_energy == pytest.approx(720)
    assert found.energy.mean == pytest.approx(720 * 1.1 + 2 * 3e6 / 3.6e6, abs=0.2)
    # From 18 °C towards 40 °C, until it is within 0.05 K of 22 °C.
    assert found.warm_up.hours.mean == pytest.approx(np.log(22 / 18.05) * 6e4 / 3600, abs=1 / 12)


def test_a_lower_set_point_coasts_and_never_cools():
    found = heat_what_if(one_node(), set_point=15)
    coasting = np.log(20 / 15) * 6e4 / 3600
    assert found.energy.mean == pytest.approx(0.75 * (720 - coasting), abs=0.1)
    assert found.comfort.hours_cold.mean == pytest.approx(720 - 2, abs=1)


def test_extra_air_costs_heat_or_comfort():
    found = heat_what_if(one_node(), extra_air=0.5)  # which is 20 W/K
    assert found.energy.mean == pytest.approx(720 * 70 / 50)
    assert found.comfort.mean_temperature.mean == pytest.approx(20)
    settled = 1000 / 70
    on_the_way = (20 - settled) * 3e6 / 70 / 3600 / 720
    drifted = found.comfort_if_unchanged.mean_temperature.mean
    assert drifted == pytest.approx(settled + on_the_way, abs=0.01)


def test_too_little_power_never_warms_up():
    data = one_node().what_if_heat(set_point=22, power=1000)
    assert data["warm_up"]["hours"] == {"median": None, "lower": None, "upper": None}
    assert data["comfort"]["mean_temperature"]["mean"] == pytest.approx(20)


@pytest.mark.parametrize(
    ("question", "cause"),
    [
        ({"set_point": 70}, "set point must be a number from 0 to 50"),
        ({"power": -1}, "the power"),
        ({"extra_air": float("nan")}, "extra air"),
        ({"zone": "rom"}, "room"),
    ],
)
def test_a_bad_what_if_names_its_cause(question, cause):
    with pytest.raises(sc.InputError, match=cause):
        one_node().what_if_heat(**question)


def test_whiteness_has_its_level_and_finds_a_pattern():
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((200, 2000))
    alarms = np.mean([Whiteness.of(series).p_value < 0.05 for series in noise.T])
    assert 0.025 < alarms < 0.065  # three standard errors, and the test is a little cautious
    coloured = signal.lfilter([1], [1, -0.5], noise[:, 0])
    assert not_white(np.column_stack([noise[:, 1], coloured, np.full(200, np.nan)])) == [1]
    found = Whiteness.of(coloured)
    power = signal.periodogram(coloured)[1][1:100]
    assert_allclose(found.cumulative, np.cumsum(power) / power.sum())
    assert found.correlations[0] == pytest.approx(0.5, abs=3 / np.sqrt(200))


@given(st.lists(st.floats(0, 100), min_size=7, max_size=40), st.integers(1, 3))
def test_thinning_an_input_keeps_its_energy(values, stride):
    series = TimeSeries(60.0 * np.arange(len(values)), np.array(values))
    times = series.times[::stride]
    energy = series.held(times)[:-1] @ np.diff(times)
    assert energy == pytest.approx(60 * sum(values[: (len(times) - 1) * stride]), abs=1e-6)


def model_log(log, until=None):
    model = sc.Network(heated_room())
    readings = Intake(model).whole_log(log)[0]
    return ModelData(model, readings if until is None else readings.split(until))


def test_a_dense_log_is_thinned_to_its_own_readings():
    log = heated_log(days=6, step=60)
    found = model_log(log)
    assert found.step == 600
    assert_allclose(found.readings[:, 0], log["T"].iloc[9::10])


def test_a_missing_input_restarts_the_model_but_one_logged_on_change_holds():
    log = heated_log()
    on_change = log.assign(heater=log["heater"].where(log["heater"].diff() != 0))
    window = model_log(on_change).window(0.0)
    assert not window.restarts.any()
    assert_allclose(window.inputs["heater"][:-1], log["heater"][:-1])

    log.iloc[100:140, log.columns.get_loc("outdoor")] = np.nan
    found = model_log(log)
    resumed = found.times[found.window(0.0).restarts]
    assert list(found.clock.times(resumed)) == [log.index[140]]
    assert "10% of the time an input" in found.notes[0]


def test_an_input_that_ends_early_leaves_nothing_to_forecast_and_says_so():
    log = heated_log()
    log.iloc[200:, log.columns.get_loc("outdoor")] = np.nan
    found = model_log(log, log.index[300])
    assert not len(found.later_times)
    assert found.notes[-1].startswith("Nothing is forecast")


def test_a_frozen_thermometer_is_left_out():
    log = heated_log()
    log.iloc[150:280, 0] = 21.3
    found = model_log(log)
    assert np.isnan(found.readings[150:280]).all()
    assert "130 frozen readings of 'T'" in found.notes[0]


def test_readings_after_until_do_not_reach_the_fit():
    log = heated_log()
    until = log.index[200]
    spoilt = log.assign(T=log["T"].where(np.arange(len(log)) < 200, 40.0))
    one, other = (model_log(each, until).window(0.5, later=True) for each in (log, spoilt))
    np.testing.assert_array_equal(one.readings, other.readings)
    np.testing.assert_array_equal(one.resolution, other.resolution)


@pytest.mark.parametrize(
    ("until", "cause"),
    [
        ("03/02/2025", "must be a time such as"),
        ("2025-02-04T00:00Z", "has a time zone"),
        ("2024-01-01", "but the log runs from 2025-02-03"),
        ("2025-02-03T01:00", "too few usable readings in 'T' before"),
    ],
)
def test_a_bad_until_names_its_cause(until, cause):
    with pytest.raises(sc.InputError, match=cause):
        sc.fit(heated_room(), heated_log(), until=until)


def test_until_is_on_the_logs_own_clock():
    assert Clock(True, "Europe/Paris").seconds_of("1970-01-02", "") == 23 * 3600
    assert Clock(True).seconds_of(pd.Timestamp("1970-01-02").date(), "") == 24 * 3600
    assert Clock().seconds_of("90", "") == 90


def test_a_ranking_names_a_winner_only_beyond_chance():
    base, noise = np.random.default_rng(0).standard_normal((2, 400))
    clear = _ranking({"poor": base - 0.5 + noise, "good": base})
    assert clear[["building", "verdict"]].values.tolist() == [["good", "winner"], ["poor", "worse"]]
    assert clear["difference_se"][1] == pytest.approx(20, rel=0.5)
    close = _ranking({"a": base, "b": base + noise - noise.mean() - 0.02, "c": base - 1})
    assert close["verdict"].tolist() == ["tie", "tie", "worse"]
