"""Measured columns that would give a wrong answer in silence."""

import numpy as np
import pytest
from attrs import evolve
from buildings import room, room_log
from pandas.testing import assert_frame_equal

import seqcal as sc


def run(building, log):
    windows = sc.Sliding(12, 50)
    return sc.Estimator(building, sampler="laplace", tracking="paper", windows=windows).run(log)


def spoiled(value, wrong):
    return np.where(np.arange(12) == 5, wrong, value)


@pytest.mark.parametrize("offset", [0.0, 4.0])
def test_a_negative_exchange_is_taken_as_zero(offset):
    building = room(ventilation=sc.Column("damper", 0.001, offset=offset))
    found = run(building, room_log(12).assign(damper=offset + spoiled(30, -2)))
    expected = run(building, room_log(12).assign(damper=offset + spoiled(30, 0)))
    assert_frame_equal(found.estimates, expected.estimates)
    assert found.about["notes"] == [
        f"Column 'damper' must be at least {offset:g}, but is {offset - 2:g} at time 300.0; "
        f"taken as {offset:g}."
    ]
    assert expected.about["notes"] == []


@pytest.mark.parametrize(("gain", "value"), [(1.0, 420), (1e4, 0.042)])
def test_an_outdoor_reading_of_zero_is_left_blank(gain, value):
    building = evolve(room(), ambient=sc.Boundary(co2=sc.Column("roof", gain)))
    found = run(building, room_log(12).assign(roof=spoiled(value, 0)))
    assert_frame_equal(found.estimates, run(building, room_log(12).assign(roof=value)).estimates)
    assert "'roof'" in found.about["notes"][0]
    with pytest.raises(sc.InputError, match="input column 'roof' has no usable values"):
        run(building, room_log(12).assign(roof=0))


def test_an_outdoor_temperature_in_kelvin_is_questioned():
    building = evolve(
        room(sensors={"temperature": "in"}), ambient=sc.Boundary(420, sc.Column("out"))
    )
    with pytest.raises(sc.InputError, match=r"'out' holds 280 .* cannot be °C"):
        run(building, room_log(12).assign(**{"in": 21.0, "out": 280.0}))


@pytest.mark.parametrize(
    ("building", "warning"),
    [
        (room(ventilation=sc.Column("damper")), "Column 'damper' makes exchange[Atm--office] more"),
        (room(ventilation=sc.Normal(108, 20)), "exchange[Atm--office] is about 108 m³/s"),
        (
            evolve(room(), openings=[sc.Opening(("Atm", "office"))]),
            "airflow[Atm->office] is always",
        ),
    ],
)
def test_unlikely_flows_are_named(building, warning):
    log = room_log(12).assign(damper=60)
    assert any(note.startswith(warning) for note in run(building, log).about["notes"])
    with pytest.warns(UserWarning, match="Atm") as caught:
        sc.Estimator(building).update(log[:1])
    assert str(caught[0].message).startswith(warning)


def test_fahrenheit_is_converted_once(write, command):
    celsius = 20 + 0.05 * np.arange(12)
    room_log(12).assign(**{"Temp (°F)": 32 + 1.8 * celsius}).to_csv("log.csv", index=False)
    path = write('[zones.office]\nvolume = 50\nsensors = { temperature = "Temp (°F)" }')
    flags = "--data log.csv --window 12 --sampler laplace --tracking paper"
    assert command("run", "house.toml", *flags.split()).exit_code == 0
    building = sc.load_building(path)
    for each in (sc.Run.load("seqcal-out"), run(building, sc.read_log("log.csv").table)):
        np.testing.assert_allclose(each.reconstructions["observed"], celsius)


@pytest.mark.parametrize(("column", "power"), [("Heater (kW)", 1.0), ("Heater (W)", 1000.0)])
def test_a_simulation_takes_an_input_in_the_unit_of_its_name(column, power):
    zone = sc.Zone(
        50, sensors={"temperature": "T"}, heat=sc.Column(column), capacitance=1e6, unlogged_heat=0
    )
    building = sc.Building(
        zones={"a": evolve(zone, leakage=0)},
        ambient=sc.Boundary(temperature=5),
        walls=[sc.Wall(("a", "Atm"), 0.01)],
    )
    times = np.linspace(0, 3e4, 31)
    truth = {"initial_temperature[a]": 5.0}
    inputs = {column: np.full(31, power)}
    expected = 15 - 10 * np.exp(-times / 1e4)  # 1 kW through 0.01 K/W
    for model in (sc.Network(building), sc.SciPyNetwork(building)):
        assert model.simulate(truth, times, inputs)[:, 0] == pytest.approx(expected)
    log = sc.Scenario(
        building=building, times=times, truth=truth, noise={"temperature": 0.02}, inputs=inputs
    ).simulate()
    assert log[column].tolist() == pytest.approx(inputs[column])
    run = sc.Estimator(building, sampler="laplace", windows=sc.Sliding(31)).run(log)
    assert run.reconstructions["mean"].tolist() == pytest.approx(expected, abs=0.05)
