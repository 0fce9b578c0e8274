"""A simulated office with default priors, and what real sensors do to its log."""

import numpy as np
import pandas as pd
import pytest

from seqcal import Adaptive, Boundary, Building, Estimator, Normal, Sliding, Zone

MINUTES = np.arange(400)
PEOPLE = 3.0 * ((MINUTES >= 100) & (MINUTES < 220))
SENSORS = {"co2": "co2", "temperature": "temperature"}
OFFICE = Building(zones={"office": Zone(60, sensors=SENSORS)})


def log(people=PEOPLE, heater=0.0, flow=0.04):
    """Euler steps of a second, with no help from the library."""
    co2, temperature, rows = 430.0, 21.0, []
    for n, watts, q in np.broadcast(people, heater, flow):
        rows.append((co2, temperature))
        for _ in range(60):
            co2 += (q * (430 - co2) + 5 * n) / 60
            temperature += ((20 + 1200 * q) * (21 - temperature) + 75 * n + watts) / 5e5
    noisy = rows + np.random.default_rng(0).normal(size=(len(rows), 2)) * [6, 0.04]
    return pd.DataFrame(noisy, pd.Index(60.0 * MINUTES, name="time"), list(SENSORS))


@pytest.fixture(params=[True, False], ids=["rooms", "windows"])
def estimate(request):
    def run(readings, building=OFFICE, tracking="adaptive"):
        tracking = Adaptive(switching=request.param) if tracking == "adaptive" else tracking
        options = {"sampler": "laplace", "windows": Sliding(40, 40), "tracking": tracking}
        return Estimator(building, **options).run(readings)

    return run


def assert_finds_the_people(run, people=PEOPLE):
    track = run.track("occupancy[office]")
    true = people[(track.index // 60).astype(int) - 1]
    assert track["lower"].iloc[0] <= true[0] <= track["upper"].iloc[0]
    # From then on the outdoor level is known, but CO2 output per person is uncertain by a fifth.
    assert (abs(track["mean"] - true) < 0.55 + 0.35 * true).iloc[1:].all(), track["mean"]


def warned(run):
    return " ".join(run.windows["warnings"])


def test_clean_log(estimate):
    run = estimate(log())
    assert_finds_the_people(run)
    assert run.rooms["air_changes"].iloc[-1] == pytest.approx(2.4, rel=0.2)
    assert run.track("co2[Atm]")["mean"].iloc[-1] == pytest.approx(430, abs=12)
    busy = run.track("occupancy[office]").loc[199 * 60]
    assert busy["sd"] > 0.15 * busy["mean"]  # the doubt about output per person is in there


@pytest.mark.slow
@pytest.mark.parametrize("ambient", [Boundary(), Boundary(temperature=21)])
def test_unlogged_heat_is_not_people(estimate, ambient):
    building = Building(ambient=ambient, zones=OFFICE.zones)
    assert_finds_the_people(estimate(log(heater=1500.0 * (MINUTES >= 300)), building))


def test_spikes_are_left_out_and_named(estimate):
    readings = log()
    readings.iloc[[50, 79, 150, 151, 330], 0] += [3000, 900, 1500, 1200, -250]
    run = estimate(readings)
    assert_finds_the_people(run)
    assert "spikes in" in warned(run)


@pytest.mark.parametrize("estimate", [False], indirect=True)
def test_a_recalibration_is_neither_people_nor_air(estimate):
    readings = log()
    readings.iloc[50:, 0] += 80
    run = estimate(readings)
    assert_finds_the_people(run)
    change = run.changes.iloc[0]
    assert change["parameter"] == "offset_co2[office]"
    assert change["after"] == pytest.approx(80, abs=15)


@pytest.mark.slow
@pytest.mark.parametrize(("value", "said"), [(np.nan, "No readings"), (800.0, "frozen")])
def test_a_dead_or_frozen_sensor_is_said_and_not_believed(estimate, value, said):
    readings = log()
    readings.iloc[170:, 0] = value
    run = estimate(readings)
    assert said in run.windows["warnings"].iloc[-1]
    last = run.track("occupancy[office]").iloc[-1]
    assert last["lower"] < 0.1
    assert not last["informed"]


def test_no_window_spans_a_long_gap(estimate):
    readings = log()
    readings.index += 3 * 86400.0 * (MINUTES >= 290)
    run = estimate(readings)
    assert (run.windows["end"] - run.windows["start"]).max() < 3600
    after = run.track("occupancy[office]").iloc[-3:]
    assert (after["lower"] == 0).all()
    assert after["mean"].iloc[-1] < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("tracking", ["paper", "adaptive"])
@pytest.mark.parametrize("step", [0.5, 5 / 9])
def test_rounded_temperatures_do_not_collapse_the_noise(estimate, tracking, step):
    readings = log()
    readings["temperature"] = step * np.round(readings["temperature"] / step)
    zone = Zone(60, sensors=SENSORS, noise={"temperature": Normal(0.1, 0.1, 0, 0.5)})
    run = estimate(readings, Building(zones={"office": zone}), tracking=tracking)
    assert run.track("noise_temperature[office]")["mean"].min() > 0.01
    bands = run.reconstructions.query("quantity == 'temperature' and window > 2")
    assert (bands["reading_upper"] - bands["reading_lower"]).min() > step
    if tracking == "adaptive":
        assert_finds_the_people(run)


@pytest.mark.parametrize("estimate", [False], indirect=True)
def test_airing_a_single_room_is_a_change_of_its_exchange(estimate):
    people = 3.0 * (((MINUTES >= 20) & (MINUTES < 70)) | (MINUTES >= 140))
    run = estimate(log(people, flow=np.where(MINUTES < 300, 0.04, 0.2)))
    assert_finds_the_people(run, people)
    assert run.rooms["air_changes"].iloc[-1] == pytest.approx(12, rel=0.3)
