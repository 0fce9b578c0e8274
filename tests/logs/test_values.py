"""Units, marks for no value and implausible readings."""

import numpy as np
import pytest

from seqcal.logs import ReadOptions
from seqcal.util.errors import InputError


@pytest.mark.parametrize(
    ("header", "logged", "value"),
    [
        ("Temp (°F)", 68, 20),
        ("Temp, (*F)", 68, 20),
        ("Temp [F]", 14, -10),
        ("Temp （F）", 68, 20),
        ("probe_degF", 68, 20),
        ("temp_f", 68, 20),
        ("outdoor_temp_f", 32, 0),
        ("Temperature (K)", 293.15, 20),
        ("T_room_K", 293.15, 20),
        ("CO2 (%)", 0.08, 800),
        ("CO₂ ppb", 800_000, 800),
        ("CO2 mg/m³", 1464, 800),
        ("Humidity (%)", 45, 45),
        ("temperature difference (K)", 3, 3),
        ("co2_baseline", 60_000, 60_000),
    ],
)
def test_units_in_headers(read, header, logged, value):
    log = read(f'time,"{header}"\n0,{logged}\n')
    assert log.table[header].iloc[0] == pytest.approx(value)
    assert log.warnings == ()


@pytest.mark.parametrize(
    "text",
    [
        "time,probe\n,°F\n0,68\n",
        "time,probe\n0,68 °F\n",
        "time,sensor,value,unit\n0,probe,68,°F\n0,other,500,ppm\n",
    ],
)
def test_units_outside_headers(read, text):
    assert read(text).table["probe"].tolist() == [20]


@pytest.mark.parametrize("header", ["temp_A,temp_F", "co2_F,temp_F"])
def test_a_room_called_f_is_not_in_fahrenheit(read, header):
    first = 500 if "co2" in header else 20
    assert read(f"time,{header}\n0,{first},21\n").table["temp_F"].tolist() == [21]


@pytest.mark.parametrize(
    ("column", "logged", "unit", "value"),
    [("temperature", 68, "F", 20), ("temperature", 293.15, "K", 20), ("co2", 0.08, "%", 800)],
)
def test_a_unit_that_cannot_be_told_is_asked_for(read, column, logged, unit, value):
    text = f"time,{column},damper\n0,{logged},5\n"
    with pytest.raises(InputError, match=rf'row 2.*--unit "{column}={unit}".*units = \{{'):
        read(text)
    assert read(text, units={column: unit}).table[column].iloc[0] == pytest.approx(value)
    assert read(text, units={column: "none"}).table[column].iloc[0] == logged
    assert read(text, columns=["damper"]).table.to_dict("list") == {"damper": [5]}


def test_a_cold_temperature_among_fahrenheit_is_asked_about(read):
    with pytest.raises(InputError, match="in which unit is 'outdoor temp'"):
        read("time,room (°F),outdoor temp\n0,68,30\n")


def test_the_building_can_say_what_a_column_is(read):
    text = "time,s1\n0,500\n60,0\n"
    assert read(text).table["s1"].tolist() == [500, 0]
    log = read(text, quantities={"s1": "co2"})
    assert log.table["s1"].isna().tolist() == [False, True]
    assert (log.series["s1"].quantity, log.series["s1"].unit) == ("co2", "ppm")
    with pytest.raises(InputError, match="no unit of co2"):
        read("time,s1 (°C)\n0,20\n", quantities={"s1 (°C)": "co2"})


def test_implausible_values_are_blanked_and_named(read):
    log = read("time,co2,temp\n0,500,20\n60,0,21\n120,510,293\n180,65535,-999\n240,520,20\n")
    np.testing.assert_array_equal(log.table["co2"], [500, np.nan, 510, np.nan, 520])
    np.testing.assert_array_equal(log.table["temp"], [20, 21, np.nan, np.nan, 20])
    said = " ".join(log.warnings)
    for case in ("row 3 (0 ppm)", "row 5 (65535 ppm)", "row 4 (293 °C)", "row 5 (-999)"):
        assert case in said


def test_warnings_are_capped(read):
    header = ",".join(f"co2_{n}" for n in range(60))
    log = read(f"time,{header}\n" + "".join(f"{t}{',0' * 60}\n" for t in range(20)))
    assert len(log.warnings) == 41
    assert "and 15 more" in log.warnings[0]


def test_marks_for_no_value(read):
    marks = ["unavailable", "unknown", "NaN", "NA", "n/a", "null", "-", "--", "#N/A"]
    log = read("time,a\n0,1\n" + "".join(f"{n},{mark}\n" for n, mark in enumerate(marks, 1)))
    assert log.table["a"].isna().tolist() == [False] + [True] * len(marks)
    assert log.warnings == ()


def test_switches(read):
    log = read("time,door,fan\n0,open,TRUE\n60,closed,false\n")
    assert log.table.to_dict("list") == {"door": [1, 0], "fan": [1, 0]}


def test_two_values_for_one_time(read):
    log = read("time,a,b\n0,1,\n0,2,3\n60,4,5\n")
    assert log.table.to_dict("list") == {"a": [1, 4], "b": [3, 5]}
    assert "row 3; kept the first" in log.warnings[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"timezone": "Europe/Pariss"}, "Europe/Paris'"),
        ({"timezone": "../x"}, "time zone"),
        ({"interval": 5}, "text"),
        ({"units": {"a": "furlong"}}, "furlong"),
        ({"units": ["F"]}, "map columns"),
        ({"dayfirst": "yes"}, "true or false"),
        ({"encoding": "hex"}, "encoding"),
        ({"decimal": ";"}, "decimal"),
        ({"separator": ",,"}, "separator"),
        ({"time_unit": "week"}, "time unit"),
    ],
)
def test_bad_settings(options, cause):
    with pytest.raises(InputError, match=cause):
        ReadOptions(**options)
