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
from seqcal.engines.rooms.population import records
from seqcal.engines.rooms.population.balance import Doorways, Forcing, Geometry, integrate
from seqcal.engines.rooms.population.chance import Chance
from seqcal.engines.rooms.population.floor import simulate_floor, simulate_room
from seqcal.engines.rooms.population.heat import Fabric, Thermal, integrate_heat
from seqcal.engines.rooms.population.ventilation import Controller
from seqcal.engines.rooms.weights import SHIPPED, weights_at

MINUTES = 600
CONTROLLER = Controller(
    start=400.0, band=200.0, positions=0.0, hysteresis=0.75, integral=False, minutes=3.0
)


def forcing(**given):
    usual = dict.fromkeys(Forcing._fields, 0.0) | {"stuffy": np.inf, "neighbour_air": 1.0}
    return Forcing(**{name: value + np.zeros(MINUTES) for name, value in (usual | given).items()})


def alone(given, controller, geometry):
    doors = Doorways(np.zeros((0, 2), np.int64), np.zeros((0, MINUTES)), np.ones(1))
    return integrate([given], [controller], [geometry], doors)[0]


def test_a_door_between_two_rooms_agrees_with_scipy():
    rooms = [forcing(source=900, background=0.5), forcing(background=1.2)]
    doors = Doorways(np.array([[0, 1]]), np.full((1, MINUTES), 200.0), np.array([50.0, 80.0]))
    courses = integrate(rooms, [CONTROLLER] * 2, [Geometry(0.0, 1.0, 1.0)] * 2, doors)

    def change(_, co2):
        carried = 200 * (co2[0] - co2[1])
        return [900 - 0.5 * co2[0] - carried / 50, carried / 80 - 1.2 * co2[1]]

    exact = solve_ivp(change, (0, 10), [0, 0], t_eval=np.arange(MINUTES) / 60, rtol=1e-8).y
    np.testing.assert_allclose([each.mean for each in courses], exact, atol=3)


def test_the_heat_balance_agrees_with_scipy():
    given = Thermal(*(np.full(MINUTES, x) for x in (30.0, 150.0, 200.0, 500.0, 500.0, 20.0)), 1.0)
    temperature, heating = np.empty((2, MINUTES))
    integrate_heat(given, Fabric(air=80, mass=900, to_mass=150, emitter=1), temperature, heating)

    def change(_, state):
        stored = 150 * (state[0] - state[1])
        return [(700 + 30 * (5 - state[0]) - stored) / 80, stored / 900]

    exact = solve_ivp(change, (0, 10), [20, 20], t_eval=np.arange(MINUTES) / 60, rtol=1e-8).y
    np.testing.assert_allclose(temperature, exact[0], atol=0.02)


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 9))
def test_any_floor_is_linked_and_stays_finite(seed, count):
    floor = simulate_floor(np.random.default_rng(seed), 1, count)
    linked = [door.ends for door in floor.doors] + [each[:2] for each in floor.stated]
    assert set(np.ravel(linked)) == set(range(count))
    assert all(
        -1 < room.truth.excess.min() <= room.truth.excess.max() < 1e6 for room in floor.rooms
    )


def test_the_balance_agrees_with_scipy():
    given = forcing(source=900, background=0.7, door=1.5, neighbour_source=200, neighbour_air=0.4)
    course = alone(given, CONTROLLER, Geometry(stagnant=0.3, swap=2.0, neighbour=2.5))

    def change(_, state):
        mixed, stagnant, beyond = state
        gain = 900 - 0.7 * mixed + 1.5 * (beyond - mixed) + 2 * 0.3 * (stagnant - mixed)
        return [gain / 0.7, 2 * (mixed - stagnant), 200 - 0.4 * beyond + 0.6 * (mixed - beyond)]

    hours = np.arange(MINUTES) / 60
    mixed, stagnant, _ = solve_ivp(change, (0, 10), [0, 0, 0], t_eval=hours, rtol=1e-8).y
    np.testing.assert_allclose(course.mean, 0.7 * mixed + 0.3 * stagnant, atol=5)


@pytest.mark.parametrize("integral", [False, True])
def test_demand_control_settles_where_its_law_says(integral):
    given = forcing(source=1500, background=0.2, capacity=8, most=1)
    course = alone(given, CONTROLLER._replace(integral=integral), Geometry(0.0, 1.0, 1.0))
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
    assert all(np.isfinite(series).all() for series in truth[:5])
    assert (truth.air > 0).all()
    assert ((truth.people == 0) | (truth.people > 0.99)).all()
    assert not log.facts.seats_stated or truth.people.max() <= 1.2 * log.facts.seats + 1e-6


def test_the_weights_were_trained_on_this_population():
    message = "the simulator or the features changed: run `seqcal train`, and ship its weights"
    np.testing.assert_allclose(fingerprint(), weights_at(None).fingerprint, 1e-3, err_msg=message)


@pytest.mark.slow
def test_a_small_change_of_the_simulator_shows(monkeypatch):
    monkeypatch.setattr(records, "PPM_AN_HOUR", 3700.0)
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
