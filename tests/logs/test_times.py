import numpy as np
import pandas as pd
import pytest

from seqcal.util.errors import InputError
from seqcal.util.times import parse_duration


def table(times, header="time"):
    return f"{header};co2\n" + "".join(f"{time};{500 + n}\n" for n, time in enumerate(times))


@pytest.mark.parametrize(
    ("header", "written", "meant"),
    [
        ("time", "2024-03-14T21:05:07.25", "2024-03-14 21:05:07.25"),
        ("time", "2024/3/14 9:05", "2024-03-14 09:05"),
        ("time", "14.03.2024 21:05", "2024-03-14 21:05"),
        ("time", "3/14/24 9:05:07 PM", "2024-03-14 21:05:07"),
        ("time", "3/14/2024 12:05\u202fAM", "2024-03-14 00:05"),
        ("time", "3/14/2024, 12:05 p.m.", "2024-03-14 12:05"),
        ("time", "14-Mar-24 21:05", "2024-03-14 21:05"),
        ("time", "Thu, March 14, 2024 9:05 PM", "2024-03-14 21:05"),
        ("time", "2024-03-14 24:00", "2024-03-15"),
        ("time", "20240314T210507Z", "2024-03-14 21:05:07Z"),
        ("time", "20240314210507", "2024-03-14 21:05:07"),
        ("time", "2024-03-14T21:05+05:30", "2024-03-14 15:35Z"),
        ("time", "2024-03-14 21:05:00 CET", "2024-03-14 20:05Z"),
        ("time", "1710450300", "2024-03-14 21:05Z"),
        ("ts", "1710450300500", "2024-03-14 21:05:00.5Z"),
        ("time", "1710450300000000000", "2024-03-14 21:05Z"),
        ("Time (UTC)", "2024-03-14 21:05", "2024-03-14 21:05Z"),
        ("Time, GMT-04:00", "2024-03-14 21:05", "2024-03-15 01:05Z"),
        ("Time (Europe/Oslo)", "2024-07-14 21:05", "2024-07-14 19:05Z"),
        ("Time (mm/dd/yyyy)", "03/04/2024 21:05", "2024-03-04 21:05"),
        ("Date;Time", "14/03/2024;9:05:00 PM", "2024-03-14 21:05"),
        ("Time;Date", "21:05;2024-03-14", "2024-03-14 21:05"),
        ("Date;Time", "20240314;21:05", "2024-03-14 21:05"),
        ("Date;Hour", "2024-03-14;21", "2024-03-14 21:00"),
        ("Year;Month;Day;Hour;Minute", "2024;3;14;21;5", "2024-03-14 21:05"),
        ("time;tz", "2024-03-14 22:05;+01:00", "2024-03-14 21:05Z"),
        ("start;end", "2024-03-14 21:00;2024-03-14 21:05", "2024-03-14 21:05"),
        ("local;utc", "2024-03-14 22:05;2024-03-14T21:05Z", "2024-03-14 21:05Z"),
    ],
)
def test_forms_of_a_time(read, header, written, meant):
    result = read(table([written], header)).table
    assert result.to_dict() == {"co2": {pd.Timestamp(meant): 500}}


@pytest.mark.parametrize(
    ("header", "written", "seconds"),
    [
        ("time", ["0", "0,5", "60"], [0, 0.5, 60]),
        ("t", ["-60", "0"], [-60, 0]),
        ("Time (min)", ["0", "1.5"], [0, 90]),
        ("elapsed_ms", ["0", "1500"], [0, 1.5]),
        ("time", ["23:59:00", "00:01:00"], [86340, 86460]),
        ("time", ["99:59:00", "100:00:00"], [359940, 360000]),
    ],
)
def test_elapsed_time_is_seconds(read, header, written, seconds):
    index = read(table(written, header)).table.index
    assert index.dtype == np.float64
    assert index.tolist() == seconds


def test_spreadsheet_days(read):
    index = read(table(["45365.875", "45365.878472"])).table.index
    assert index.astype(str).tolist() == ["2024-03-14 21:00:00", "2024-03-14 21:05:00"]


def test_an_unusual_form_is_asked_for(read):
    text = table(["2024_074 21h05m"] * 2)
    with pytest.raises(InputError, match="time_format ="):
        read(text + "2024_074 21h06m;1\n")
    index = read(text, time_format="%Y_%j %Hh%Mm").table.index
    assert index[0] == pd.Timestamp("2024-03-14 21:05")


def test_day_and_month_are_asked_for_and_never_guessed(read):
    text = table(["03/04/2024 23:50", "03/04/2024 23:55", "04/04/2024 00:00"])
    with pytest.raises(InputError, match=r"row 2.*--dayfirst or --monthfirst.*dayfirst = true"):
        read(text)
    assert read(text, dayfirst=True).table.index[0].month == 4
    assert read(text, dayfirst=False).table.index[0].month == 3


@pytest.mark.parametrize("form", ["%d/%m/%y %H:%M", "%m/%d/%y %H:%M", "%y/%m/%d %H:%M"])
def test_several_unbroken_nights_tell_the_order(read, form):
    times = pd.date_range("2024-03-04", periods=100, freq="h")
    assert read(table(times.strftime(form))).table.index.tolist() == times.tolist()


def test_the_file_overrules_an_impossible_order_aloud(read):
    log = read(table(["03/14/2024 09:00"]), dayfirst=True)
    assert log.table.index[0].day == 14
    assert "against the setting" in log.warnings[0]


def test_mixed_orders_are_refused(read):
    with pytest.raises(InputError, match=r"row 2 has the day first.*row 3 the month"):
        read(table(["14/03/2024 09:00", "03/15/2024 09:00"]))


def test_a_date_that_does_not_exist_is_named(read):
    log = read(table(["2023-02-28 09:00", "2023-02-29 09:00", "2023-03-01 09:00"]))
    assert log.table["co2"].tolist() == [500, 502]
    assert "row 3" in log.warnings[0]


def around(day, zone, step="20min"):
    return pd.date_range(f"{day} 00:00", f"{day} 06:00", freq=step, tz=zone)


@pytest.mark.parametrize("step", ["20min", "1h"])
@pytest.mark.parametrize(
    ("zone", "day"),
    [("Europe/Paris", "2023-10-29"), ("America/Chicago", "2023-11-05")],
)
def test_the_hour_that_comes_twice(read, zone, day, step):
    times = around(day, zone, step)
    text = table(times.strftime("%Y-%m-%d %H:%M"))
    with pytest.raises(InputError, match=r"comes twice.*--timezone.*timezone ="):
        read(text)
    header, *rows = text.splitlines(keepends=True)
    for order in (rows, rows[::-1], sorted(rows)):
        result = read(header + "".join(order), timezone=zone).table
        assert result.index.tolist() == times.tolist()
        assert result["co2"].is_monotonic_increasing


def test_the_hour_that_is_skipped(read):
    times = around("2023-03-26", "Europe/Paris")
    text = table(times.strftime("%Y-%m-%d %H:%M"))
    assert "--timezone" in read(text).warnings[0]
    assert read(text, timezone="Europe/Paris").table.index.tolist() == times.tolist()


def test_a_clock_that_never_changes(read):
    text = table(around("2023-03-26", "UTC").strftime("%Y-%m-%d %H:%M"))
    assert read(text).warnings == ()
    assert len(read(text, timezone="+01:00").table) == 19
    assert (
        "rows 8, 9 and 10: clocks in Europe/Paris skip"
        in read(text, timezone="Europe/Paris").warnings[0]
    )


@pytest.mark.parametrize("day", ["2023-03-26", "2023-10-29"])
def test_offsets_carry_a_log_through_both_changes(read, day):
    times = around(day, "Europe/Paris")
    assert read(table(times.strftime("%Y-%m-%dT%H:%M%z"))).table.index.tolist() == times.tolist()


def test_each_sensor_of_a_long_table_has_its_own_repeated_hour(read):
    times = around("2023-10-29", "Europe/Paris")
    rows = [f"{room},{t:%F %R},{500 + n}\n" for room in "ab" for n, t in enumerate(times)]
    result = read("room,time,co2\n" + "".join(rows), timezone="Europe/Paris").table
    assert result.index.tolist() == times.tolist()
    assert result["a:co2"].tolist() == result["b:co2"].tolist() == list(range(500, 522))


def test_durations():
    texts = ["90s", "15min", "2h", "1d", "1.5 hours", "1h30min"]
    assert [parse_duration(text) for text in texts] == [90, 900, 7200, 86400, 5400, 5400]


@pytest.mark.parametrize("text", ["", "15", "0s", "-1h", "5m", "nan s", "1e400s", "h"])
def test_what_is_no_duration(text):
    with pytest.raises(InputError, match="not a duration"):
        parse_duration(text)
