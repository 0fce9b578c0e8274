"""The simulator that is the `rooms` engine's prior, and the weights that were trained on it."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from seqcal.engines.rooms.examples import fingerprint
from seqcal.engines.rooms.population import room as population
from seqcal.engines.rooms.population.balance import Forcing, Geometry, integrate
from seqcal.engines.rooms.population.chance import Chance
from seqcal.engines.rooms.population.room import simulate_room
from seqcal.engines.rooms.population.ventilation import Controller
from seqcal.engines.rooms.weights import SHIPPED, weights_at

MINUTES = 600
CONTROLLER = Controller(start=400.0, band=200.0, positions=0.0, integral=False, minutes=3.0)


def forcing(**given):
    usual = dict.fromkeys(Forcing._fields, 0.0) | {"stuffy": np.inf, "neighbour_air": 1.0}
    return Forcing(**{name: value + np.zeros(MINUTES) for name, value in (usual | given).items()})


def test_the_balance_agrees_with_scipy():
    given = forcing(source=900, background=0.7, door=1.5, neighbour_source=200, neighbour_air=0.4)
    course = integrate(given, CONTROLLER, Geometry(stagnant=0.3, swap=2.0, neighbour=2.5))

    def change(_, state):
        mixed, stagnant, beyond = state
        gain = 900 - 0.7 * mixed + 1.5 * (beyond - mixed) + 2 * 0.3 * (stagnant - mixed)
        return [gain / 0.7, 2 * (mixed - stagnant), 200 - 0.4 * beyond + 0.6 * (mixed - beyond)]

    hours = np.arange(MINUTES) / 60
    mixed, stagnant, beyond = solve_ivp(change, (0, 10), [0, 0, 0], t_eval=hours, rtol=1e-8).y
    np.testing.assert_allclose(course.mean, 0.7 * mixed + 0.3 * stagnant, atol=5)
    np.testing.assert_allclose(course.neighbour, beyond, atol=5)


@pytest.mark.parametrize("integral", [False, True])
def test_demand_control_settles_where_its_law_says(integral):
    given = forcing(source=1500, background=0.2, capacity=8, most=1)
    course = integrate(given, CONTROLLER._replace(integral=integral), Geometry(0.0, 1.0, 1.0))
    proportional = max(np.roots([8 / 200, 0.2 - 8 * 400 / 200, -1500]))
    assert course.mean[-180:].mean() == pytest.approx(500 if integral else proportional, rel=0.01)
    assert (course.air * course.mean)[-180:].mean() == pytest.approx(1500, rel=0.02)


def test_a_wandering_quantity_has_about_its_spread_and_its_memory():
    series = Chance(np.random.default_rng(0), 200).wander(3.0, 90)
    assert series.std() == pytest.approx(3, rel=0.1)
    assert np.corrcoef(series[90:], series[:-90])[0, 1] == pytest.approx(np.exp(-1), abs=0.08)


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([1, 3]))
def test_any_room_has_a_log_and_a_possible_truth(seed, days):
    log, truth, _, _ = simulate_room(np.random.default_rng(seed), days)
    assert np.isfinite(log.series["co2"]).any()
    assert all(np.isfinite(series).all() for series in truth[:6])
    assert (truth.air > 0).all()
    assert ((truth.people == 0) | (truth.people > 0.99)).all()
    assert not log.facts.seats_stated or truth.people.max() <= 1.2 * log.facts.seats + 1e-6


def test_the_weights_were_trained_on_this_population():
    message = "the simulator or the features changed: run `seqcal train`, and ship its weights"
    np.testing.assert_allclose(fingerprint(), weights_at(None).fingerprint, 1e-3, err_msg=message)


@pytest.mark.slow
def test_a_small_change_of_the_simulator_shows(monkeypatch):
    monkeypatch.setattr(population, "_PPM_AN_HOUR", 3700.0)
    assert not np.allclose(fingerprint(), weights_at(None).fingerprint, 1e-3)


def test_the_weights_are_small_and_a_fit_needs_no_training_framework():
    assert SHIPPED.stat().st_size < 5e6
    code = (
        "import sys, seqcal, pandas as pd;"
        "log = pd.DataFrame({'time': range(0, 6000, 300), 'co2': range(500, 900, 20)});"
        "seqcal.fit(seqcal.Building(zones={'a': seqcal.Zone(50, sensors={'co2': 'co2'})}), log);"
        "sys.exit('jax' in sys.modules or 'optax' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def looks(co2):
    """Describe five-minute means by their range, their roughness, and their fastest changes."""
    steps = np.diff(co2)
    low, high = np.nanquantile(co2, [0.02, 0.98])
    is_high = co2[1:-1] > (low + high) / 2
    bends = np.abs(np.diff(steps))
    sizes = [np.nanmedian(bends[is_high]), np.nanmedian(bends[~is_high]) + 0.5]
    return [
        low,
        high - low,
        *np.divide([*sizes, *np.abs(np.nanquantile(steps, [0.01, 0.99]))], high - low),
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_real_logs_look_like_those_of_the_population(shared):
    rng = np.random.default_rng(0)
    logs = (simulate_room(rng, 4) for _ in range(600))
    simulated = [looks(each.observations.series["co2"]) for each in logs if not each.truth.broken]
    lowest, highest = np.nanquantile(simulated, [0.005, 0.995], axis=0)
    for path in sorted(shared.glob("data/counted/*/readings.csv")):
        co2 = pd.read_csv(path, index_col="time", parse_dates=True)["co2"].dropna()[:6000]
        step = max(pd.Timedelta("5min"), co2.index.diff().median())
        real = looks(co2.resample(step).mean().to_numpy())
        assert ((lowest < real) & (real < highest)).all(), path.parent.name
