"""What `seqcal init` takes for rooms, for the weather and for signals, and which interval."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from seqcal.app.cli import init
from seqcal.app.target import Room, load_room_or_target, load_target
from seqcal.logs import read_log
from seqcal.util.errors import InputError

TIMES = pd.date_range("2024-10-14 07:00", periods=60, freq="10min", name="time")
PHASE = np.linspace(0, 2 * np.pi, len(TIMES))
CO2 = (850 - 400 * np.cos(PHASE)).round()
OTHER_CO2 = (750 - 300 * np.cos(2 * PHASE)).round()
NOISE = np.random.default_rng(5).normal(0, 12, len(TIMES)).round()
WARM = (21 + np.sin(PHASE)).round(1)
COOL = (18 + np.cos(PHASE)).round(1)
SWITCH = (PHASE > 3).astype(int)


@pytest.fixture
def table(save):
    return lambda columns, name="log.csv": save(pd.DataFrame(columns, TIMES).to_csv(), name)


def start(*arguments):
    return CliRunner().invoke(init, list(map(str, arguments)), catch_exceptions=False)


def zones(result):
    return {name: zone["sensors"] for name, zone in tomllib.loads(result.stdout)["zones"].items()}


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("a.csv", {"temperature_2m (°C)": COOL, "apparent_temperature (°C)": COOL - 2}),
        ("b.csv", {"temp": COOL, "dwpt": COOL - 5, "wspd": 7.0, "prcp": 0.0}),
        ("c.csv", {"HourlyDryBulbTemperature": COOL, "HourlyWindSpeed": 3.0}),
        ("d.csv", {"Airport temp": COOL, "rain": 0.0}),
        ("e.csv", {"temp": COOL - 15}),
        ("meteostat.csv", {"temp": COOL}),
        ("f.csv", {"Location type": "Outdoor", "Temperature": COOL}),
    ],
)
def test_weather_goes_under_ambient(table, name, columns):
    result = start(table({"co2": CO2, "temp": WARM}), table(columns, name))
    building = tomllib.loads(result.stdout)
    outdoor = building["ambient"]["temperature"]["column"]
    (sensors,) = zones(result).values()
    readings = read_log(building["data"]["files"]).table
    assert readings[sensors["temperature"]].tolist() == WARM.tolist()
    assert readings[outdoor].max() < WARM.min()
    assert f"Took '{outdoor}' for the air outside" in result.stderr


def test_rooms_beside_wind_stay_rooms_and_weather_alone_is_none(table):
    assert list(zones(start(table({"Den temp": WARM, "Loft temp": COOL, "wind": 3.0})))) == [
        "Den",
        "Loft",
    ]
    with pytest.raises(InputError, match="only the air outside"):
        start(table({"temp": COOL, "wind": 3.0}))


@pytest.mark.parametrize(
    "derived",
    [
        {"DPT(°C)": WARM - 9},
        {"Wet bulb (°C)": WARM - 4},
        {"Current Temp": 0.8 * WARM + 0.2 * COOL},
        {"House average temp": 0.3 * WARM + 0.7 * COOL},
        {"Downstairs temp": ((WARM + COOL) / 2).round(1)},
        {"Den CO2 net": CO2 - 410},
        {"CO2 above outdoor": CO2},
        {"CO2 Den avg": CO2 + NOISE},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_a_derived_column_is_no_sensor(table, derived):
    result = start(table(derived | {"Den CO2 raw": CO2, "Den temp": WARM, "Loft temp": COOL}))
    assert zones(result) == {
        "Den": {"co2": "Den CO2 raw", "temperature": "Den temp"},
        "Loft": {"temperature": "Loft temp"},
    }
    assert f'#   "{next(iter(derived))}": ' in result.stdout


def test_a_room_between_two_others_is_still_a_room(table):
    columns = {"a temp": WARM - 1, "b temp": WARM, "c temp": WARM + 1}
    assert list(zones(start(table(columns)))) == ["a", "b", "c"]


def test_sensors_that_move_together_are_one_room_unless_asked(table):
    path = table({"CO2 front": CO2, "CO2 back": CO2 + NOISE - 45, "temp": WARM})
    one = start(path)
    assert zones(one) == {"room": {"co2": ["CO2 front", "CO2 back"], "temperature": "temp"}}
    assert "--many-rooms" in one.stderr
    assert "--many-rooms" in one.stdout
    assert zones(start(path, "--many-rooms"))["back"] == {"co2": "CO2 back"}
    job = load_room_or_target([str(path)], (), Room(volume=70), {}, {})
    assert list(job.building.zones["room"].columns("co2")) == ["CO2 front", "CO2 back"]
    assert "one room" in job.about["notes"][0]


@pytest.mark.parametrize(
    "columns",
    [
        {"CO2 front": CO2, "CO2 back": OTHER_CO2},
        {"CO2 kitchen": CO2, "CO2 office": CO2 + NOISE},
        {"CO2 room 1": CO2, "CO2 room 2": CO2 + NOISE},
    ],
)
def test_other_sensors_are_many_rooms_unless_asked(table, columns):
    many = start(table(columns))
    assert len(zones(many)) == 2
    assert "--one-room" in many.stderr
    assert zones(start(table(columns), "--one-room")) == {"room": {"co2": list(columns)}}


def test_signals_are_proposed_for_their_own_rooms_and_load(table, save):
    columns = {"den_co2": CO2, "den_temp": WARM, "loft_co2": OTHER_CO2, "loft_temp": COOL}
    columns |= dict.fromkeys(["den_window", "loft_door_contact", "loft_pir", "garage_door"], SWITCH)
    columns |= {"den_window_battery": 90, "loft_damper (%)": 60 * SWITCH}
    columns |= {"den_heater (kW)": 1.5 * SWITCH, "loft_radiator_valve": SWITCH}
    text = start(table(columns)).stdout.replace("volume = 0", "volume = 40")
    text = re.sub(r"(?m)^# (evidence|heat|\[\[|between|airflow)", r"\1", text)
    building = tomllib.loads(text)
    den, loft = building["zones"].values()
    assert den["evidence"] == {"window": "den_window"}
    assert loft["evidence"] == {"window": "loft_door_contact", "motion": "loft_pir"}
    assert den["heat"] == [{"column": "den_heater (kW)"}]
    assert loft["heat"][0]["column"] == "loft_radiator_valve"
    (exchange,) = building["exchanges"]
    assert (exchange["between"], exchange["airflow"]["gain"]["mean"]) == (["Atm", "loft"], 0.001)
    assert load_target(str(save(text, "b.toml"))).readings["den_heater (kW)"].max() == 1500


@pytest.mark.parametrize(
    ("minutes", "line"),
    [
        ({"co2": np.arange(0.5, 400, 2)}, 'interval = "5min"'),
        ({"co2": np.arange(0, 1440, 60)}, '# interval = "1h"'),
        ({"co2": [*range(0, 600, 60), *np.arange(600.5, 1500)]}, '# interval = "1h"'),
        ({"co2": np.arange(0.5, 600, 20)}, '# interval = "20min"'),
    ],
)
def test_the_interval_is_never_finer_than_a_table_of_states(save, minutes, line):
    rows = [
        f"sensor.{name},{500 + n},{TIMES[0] + pd.Timedelta(minutes=minute)}\n"
        for name, own in minutes.items()
        for n, minute in enumerate(own)
    ]
    text = start(save("entity_id,state,last_changed\n" + "".join(rows))).stdout
    assert re.findall(r'(?m)^.*interval = ".*"', text) == [line]


def test_loggers_on_different_clocks_get_their_own_step(save):
    paths = [
        save(pd.DataFrame({"co2": values}, TIMES + pd.Timedelta(shift)).to_csv(), f"{name}.csv")
        for name, values, shift in (("den", CO2, "0min"), ("loft", OTHER_CO2, "3min"))
    ]
    assert tomllib.loads(start(*paths).stdout)["data"]["interval"] == "10min"


def test_fit_asks_for_the_co2_of_a_log_of_temperatures(table):
    with pytest.raises(InputError, match=r"'temp'\) but no CO2.*--data FILE"):
        load_room_or_target([str(table({"temp": WARM}))], (), Room(volume=70), {}, {})
