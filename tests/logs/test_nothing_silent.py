"""Outages, hourly means, zones in titles, and flags."""

import numpy as np
import pandas as pd
import pytest
from buildings import room

import seqcal
from seqcal.core.intake import Intake
from seqcal.util.errors import InputError

START = pd.Timestamp("2024-11-05 06:00Z")


def states(**entities):
    """Write a table of states from the minutes and values of each entity."""
    return "entity_id,state,last_changed\n" + "".join(
        f"sensor.{name},{value},{(START + pd.Timedelta(minutes=minute)).isoformat()}\n"
        for name, changes in entities.items()
        for minute, value in changes.items()
    )


def minutes(series):
    return ((series.dropna().index - START) / pd.Timedelta("1min")).tolist()


def test_a_held_level_ends_after_three_hours_and_the_outage_is_named(read):
    log = read(states(co2={1: 500, 41: 700, 3001: 900, 3061: 800}), interval="1h")
    assert minutes(log.table) == [60, 120, 180, 240, 3060]
    np.testing.assert_allclose(
        log.table["sensor.co2"], [(500 * 40 + 700 * 19) / 59, *[700] * 3, 900]
    )
    assert "gap of 2 days from 2024-11-05 06:41" in log.warnings[0]


def test_the_longest_hold_can_be_set(read):
    text = states(co2={1: 500, 601: 700})
    assert minutes(read(text, interval="1h", hold="90min").table) == [60, 120]
    log = read(text, interval="1h", hold="12h")
    assert (len(log.table), log.warnings) == (10, ())


def test_a_sensor_that_stops_is_not_carried_along_by_another(read):
    log = read(states(co2={1: 500}, temp=dict.fromkeys(range(2, 600, 60), 20)))
    assert minutes(log.table["sensor.co2"]) == [1, 2, 62, 122]
    assert len(log.warnings) == 1


def test_a_contact_rests_for_days_but_not_through_an_outage(read):
    running = dict.fromkeys(range(2, 3 * 1440, 120), 500)
    log = read(states(window={1: "off"}, co2=running | {9 * 1440: 600}), interval="1d")
    assert log.table["sensor.window"].dropna().index.day.tolist() == [6, 7, 8, 9, 10]
    assert any("'sensor.window' has a gap of 9 days" in warning for warning in log.warnings)


@pytest.mark.parametrize("interval", [None, "5min"])
def test_hourly_means_stay_hourly_also_before_changes(read, interval):
    means = {0: 500, 60: 600, 120: 700, 240: 650}
    often = dict.fromkeys(range(1, 330, 5), 20)
    log = read(states(co2=means | {302: 800, 321: 900}, temp=often), interval=interval)
    co2 = log.table["sensor.co2"]
    assert co2[: START + pd.Timedelta("5h")].dropna().tolist() == list(means.values())
    assert (co2 == 800).sum() >= 3
    assert any("hourly means" in note for note in log.notes)


def test_hourly_values_are_held_if_the_user_says_so(read):
    table = read(states(power={0: 50, 60: 60, 120: 70}), on_change=True, interval="30min").table
    assert table["sensor.power"].tolist() == [50, 50, 60, 60]


@pytest.mark.parametrize(
    ("titles", "utc"),
    [
        ("latitude,utc_offset_seconds,timezone\n48.2,3600,Europe/Vienna\n\n", "11:00"),
        ("Time zone:,America/Chicago\n", "17:00"),
        ("Logger,7\nTimezone,UTC+05:30\n", "06:30"),
        ("# timezone: Asia/Tokyo\n", "03:00"),
        ("All times are in GMT-3\n", "15:00"),
        ("Source,Time Zone,Elevation\nsatellite,-7,1600\n", "19:00"),
        ('Time zone,"(UTC+01:00) Amsterdam, Berlin"\n', "10:00"),
        ("Hall\nCEST\nTZ=CEST\n", "10:00"),
        ("Exported on 2024-08-01 at 10:00 UTC\nZone,3\n", "02:00"),
    ],
)
def test_a_zone_in_the_titles_comes_before_the_setting(read, titles, utc):
    log = read(f"{titles}time,co2\n2024-07-20 12:00,500\n", timezone="Australia/Brisbane")
    assert log.table.index.tz_convert("UTC").strftime("%R").tolist() == [utc]
    assert str(log.table.index.tz) == "Australia/Brisbane"


def test_a_zone_that_is_not_understood_is_named(read):
    log = read("Time zone,CST\ntime,co2\n2024-07-20 12:00,500\n")
    assert log.table.index.tz is None
    assert "'CST' is unknown" in log.warnings[0]


def flagged(header, marks):
    rows = [f"{60 * n},{500 + n},2{n},{mark}\n" for n, mark in enumerate(marks)]
    return f"time,co2,temp,{header}\n{''.join(rows)}"


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("Status", "{ok}", '"{fault,alarm}"'),
        ("Status", "{overridden}", "{stale}"),
        ("Sensor status", "", "offline"),
        ("Reliability", "No Fault Detected", "Out of Service"),
        ("Quality", "Good", "Bad"),
        ("Quality", "192", "24"),
        ("isReliable", "true", "false"),
        ("flag", "0", "3"),
    ],
)
def test_a_flag_blanks_its_rows_and_splits_nothing(read, header, good, bad):
    log = read(flagged(header, [good, bad, good, bad, good]))
    assert log.table[["co2", "temp"]].dropna(how="all").to_dict("list") == {
        "co2": [500, 502, 504],
        "temp": [20, 22, 24],
    }
    assert "rows 3 and 5" in log.warnings[0]


@pytest.mark.parametrize(
    ("header", "marks"),
    [
        ("Air quality", ["good", "bad", "good"]),
        ("Quality", ["good", "moderate", "bad"]),
        ("Battery status", ["ok", "fault", "ok"]),
        ("occupancy_flag", [0, 1, 0]),
        ("Status", ["{ok}", "{alarm}", "{unackedAlarm}"]),
        ("co2_error", [30, 31.5, 0]),
    ],
)
def test_what_only_looks_like_a_flag_blanks_nothing(read, header, marks):
    log = read(flagged(header, marks))
    assert (log.table["co2"].tolist(), log.warnings) == ([500, 501, 502], ())


def test_a_flag_keeps_to_its_own_column(read):
    table = read(flagged("CO2 status", ["ok", "error", "ok"])).table
    assert table.count().to_dict() == {"co2": 2, "temp": 3}
    table = read("time,a,Status,b,Status\n0,1,ok,2,down\n60,3,down,4,ok\n").table
    np.testing.assert_array_equal(table, [[1, np.nan], [np.nan, 4]])


@pytest.mark.parametrize("marks", [["A", "E", "A"], [1, 2, 1]])
def test_a_mark_of_unknown_meaning_is_named(read, marks):
    log = read(flagged("status", marks))
    assert log.table["co2"].count() == 3
    assert "unknown meaning" in log.warnings[0]


def test_a_column_of_codes_can_be_declared_no_flag(read):
    assert read(flagged("flag", [0, 1, 0]), units={"flag": "none"}).table["co2"].count() == 3


def test_live_rows_with_codes_read_as_the_whole_table_does():
    frame = pd.DataFrame({"time": [0.0, 60, 120], "co2": [500.0, 510, 520], "flag": [0, 1, 0]})
    reader = Intake(seqcal.Network(room()))
    one_by_one = [reader.read(frame[n : n + 1], live=True).values for n in range(3)]
    np.testing.assert_array_equal(np.vstack(one_by_one), reader.read(frame).values)


def test_a_trend_is_named_after_its_point_and_answers_to_its_header(read):
    text = "history:Campus/AHU2_ZoneTemp\n\nTimestamp,Trend Flags,Status,Value (°F)\n"
    text += "03-Jun-24 1:00:00 PM PDT,{start},{ok},68\n03-Jun-24 1:15:00 PM PDT,{ },{down},68\n"
    text += "03-Jun-24 1:30:00 PM PDT,{ },{ok},77\n"
    table = read(text).table
    np.testing.assert_array_equal(table["Campus/AHU2_ZoneTemp"], [20, np.nan, 25])
    assert table.index[0] == pd.Timestamp("2024-06-03 20:00Z")
    assert read(text, columns=["Value (°F)"]).table.iloc[0, 0] == 20


def test_the_action_of_a_thermostat_is_a_series(read):
    rows = ["heat,2024-11-05T06:01:00Z,18.5,heating", "heat,2024-11-05T06:22:00Z,19,idle"]
    text = "entity_id,state,last_changed,current_temperature,hvac_action\n"
    text += "".join(f"climate.den,{row}\n" for row in rows)
    expected = {"current_temperature": [18.5, 19], "hvac_action": [1, 0]}
    assert read(text).table.to_dict("list") == expected
    table = read(text + "sensor.den_co2,640,2024-11-05T06:01:00Z,,\n").table
    assert table.to_dict("list") == expected | {"sensor.den_co2": [640, 640]}


def test_meters_may_still_be_called_heating_and_fan(read):
    table = read("time,load,value\n0,heating,5\n0,fan,2\n60,heating,6\n60,fan,3\n").table
    assert table.to_dict("list") == {"heating": [5, 6], "fan": [2, 3]}


def test_a_table_of_statuses_alone_is_refused(read):
    with pytest.raises(InputError, match="no column of numbers"):
        read("time,status\n2024-11-05 06:00,ok\n2024-11-05 06:05,down\n")
