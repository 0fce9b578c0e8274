"""Long tables, several files, other formats and the limits."""

import gzip
from datetime import datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pytest

from seqcal.logs import ReadOptions, limits, read_log
from seqcal.util.errors import InputError

STATES = """entity_id,state,last_changed
sensor.co2,500,2024-03-14T09:00:00Z
sensor.co2,800,2024-03-14T09:04:00Z
sensor.co2,unavailable,2024-03-14T09:10:00Z
sensor.co2,600,2024-03-14T09:18:00Z
switch.fan,on,2024-03-14T09:07:00Z
switch.fan,off,2024-03-14T09:12:00Z
switch.fan,on,2024-03-14T09:21:00Z
weather.home,cloudy,2024-03-14T09:01:00Z
"""


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("time,sensor,value\n0,a,1\n0,b,2\n60,a,3\n60,b,4\n", ["a", "b"]),
        ("time,room,x\n0,a,1\n60,a,3\n0,b,2\n60,b,4\n", ["a:x", "b:x"]),
        ("time,lokaal,x\n0,a,1\n0,b,2\n60,a,3\n60,b,4\n", ["a:x", "b:x"]),
        ("time,room,x\n0,101,1\n0,102,2\n60,101,3\n60,102,4\n", ["101:x", "102:x"]),
        ("time,room,field,value\n0,a,x,1\n0,b,x,2\n60,a,x,3\n60,b,x,4\n", ["a:x", "b:x"]),
        ("time,type,value,note\n0,a,1,x\n0,b,2,x\n60,a,3,y\n60,b,4,x\n", ["a", "b"]),
        ("time,sensor,value\n0,a,1\n0,b,2\n60,A,3\n60,b,4\n", ["a", "b"]),
    ],
)
def test_long_tables(read, text, names):
    assert read(text).table.to_dict() == {names[0]: {0: 1, 60: 3}, names[1]: {0: 2, 60: 4}}


def test_logs_side_by_side_keep_their_own_times(read):
    table = read("time a,a,time b,b\n2024-03-14 10:00,1,2024-03-14 10:02,2\n").table
    assert table.index.minute.tolist() == [0, 2]
    np.testing.assert_array_equal(table, [[1, np.nan], [np.nan, 2]])


def test_a_status_column_does_not_split_a_series(read):
    log = read("time,co2,air\n0,500,good\n60,600,good\n120,1500,poor\n180,1400,poor\n")
    assert log.table.to_dict("list") == {"co2": [500, 600, 1500, 1400]}
    assert any("'air'" in note for note in log.notes)


def test_a_header_shared_by_rooms_must_be_narrowed(read):
    text = "time,room,co2\n0,a,500\n0,b,600\n"
    with pytest.raises(InputError, match="Name one of 'a:co2' and 'b:co2'"):
        read(text, columns=["co2"])
    log = read(text + "".join(f"{t},b,610\n" for t in range(1, 9)), columns=["co2"])
    assert log.table["co2"].iloc[0] == 600
    assert "Took 'b:co2'" in log.warnings[0]


def test_an_unknown_column_is_named_with_the_nearest(read):
    with pytest.raises(InputError, match=r"log\.csv: unknown column 'c02'\. Did you mean 'co2'"):
        read("time,co2\n0,500\n", columns=["c02"])
    with pytest.raises(InputError, match="unknown column 'tmp'"):
        read("time,temp\n0,20\n", units={"tmp": "F"})


def test_a_value_logged_on_change_stands_until_it_is_unavailable(read):
    table = read(STATES).table
    assert table.index.minute.tolist() == [0, 4, 7, 10, 12, 18, 21]
    np.testing.assert_array_equal(table["sensor.co2"], [500, 800, 800, np.nan, np.nan, 600, 600])
    np.testing.assert_array_equal(table["switch.fan"], [np.nan, np.nan, 1, 1, 0, 0, 1])
    assert read(STATES, on_change=False).table["sensor.co2"].count() == 3


def test_held_values_are_averaged_by_how_long_they_stood(read):
    table = read(STATES, interval="5min").table
    assert table.index.minute.tolist() == [5, 10, 15, 20]
    np.testing.assert_allclose(table["sensor.co2"], [560, 800, np.nan, 600])
    np.testing.assert_allclose(table["switch.fan"], [np.nan, 1, 0.4, 0])


def test_averages_agree_with_pandas_and_use_only_the_past(read):
    rng = np.random.default_rng(1)
    times = pd.Timestamp("2024-03-14") + pd.to_timedelta(rng.choice(240, 100, False) * 30, "s")
    series = pd.Series(rng.normal(size=100), times.rename("time"), name="a").sort_index()
    expected = series.resample("5min", closed="right", label="right").mean().dropna()
    result = read(series.to_csv(), interval="5min").table["a"]
    assert result.to_dict() == pytest.approx(expected[: series.index[-1]].to_dict())


def test_one_file_a_sensor_on_different_clocks(save):
    paths = [
        save("time,co2\n2024-03-14 10:00+01:00,500\n2024-03-14 10:10+01:00,510\n", "hall.csv"),
        save("time;co2\n1710407100;600\n1710407400;610\n", "office.csv"),
        save("time,temp °F\n3/14/2024 10:00 AM,41\n", "outside.csv"),
    ]
    with pytest.raises(InputError, match=r"outside\.csv.*--timezone"):
        read_log(paths)
    table = read_log(paths, ReadOptions(timezone="Europe/Paris")).table
    assert table.index.strftime("%R").tolist() == ["10:00", "10:05", "10:10"]
    assert list(table) == ["hall:co2", "office:co2", "temp °F"]
    expected = [[500, np.nan, 5], [np.nan, 600, np.nan], [510, 610, np.nan]]
    np.testing.assert_array_equal(table, expected)


def test_files_that_go_on_from_each_other_are_joined(save):
    paths = [save("time,a\n60,2\n120,3\n180,4\n", "b.csv"), save("time,a\n0,1\n60,2\n120,3\n")]
    assert read_log(paths).table.to_dict("list") == {"a": [1, 2, 3, 4]}
    assert read_log(paths, columns=["b:a"]).table.to_dict("list") == {"b:a": [2, 3, 4]}


def test_files_of_one_name_are_told_apart_by_folder(save):
    paths = [save(f"time,a\n0,{n}\n60,{n}\n", f"room{n}/log.csv") for n in (1, 2)]
    assert read_log(paths).table.iloc[0].to_dict() == {"room1/log:a": 1, "room2/log:a": 2}


def test_dates_and_elapsed_time_do_not_mix(save):
    with pytest.raises(InputError, match="cannot be lined up"):
        read_log([save("time,a\n0,1\n"), save("time,b\n2024-03-14,1\n", "b.csv")])


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_frames_and_parquet(tmp_path, zone):
    times = pd.date_range("2023-10-29 01:30", periods=4, freq="30min", tz=zone)
    frame = pd.DataFrame({"temp °F": np.float32([68, 69.8, np.nan, 32]), "n": [1, 2, 3, 4]}, times)
    original = frame.copy()
    frame.to_parquet(tmp_path / "log")
    for source in (frame, frame.reset_index(names="when"), tmp_path / "log"):
        table = read_log(source).table
        assert table.index.tolist() == times.tolist()
        assert str(table.index.tz) == str(zone)
        np.testing.assert_array_equal(table, [[20, 1], [21, 2], [np.nan, 3], [0, 4]])
    pd.testing.assert_frame_equal(frame, original)


@pytest.mark.parametrize(
    "index", [pd.Index([0.0, 1.0]), pd.Index([0, 1], name="time"), pd.to_timedelta([0, 1], "s")]
)
def test_frames_indexed_by_elapsed_time(index):
    table = read_log(pd.DataFrame({"co2": [500, 510]}, index)).table
    assert table.to_dict() == {"co2": {0: 500, 1: 510}}


def test_the_row_numbers_of_a_frame_are_no_times():
    frame = pd.DataFrame({"co2": [500, 510, 520, 530]})
    for rows in (frame, frame.iloc[[0, 1, 3]]):
        with pytest.raises(InputError, match="holds the times"):
            read_log(rows)


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    sheet = book.create_sheet("Hall")
    for row in (
        ["Hall logger"],
        [],
        ["Date", "Time", "CO2", "Power"],
        [datetime(2024, 3, 4), time(23, 55), 500, 1.234],
        [datetime(2024, 3, 5), time(0, 0), "n/a", "-"],
        [datetime(2024, 3, 5), time(0, 5), 0, 400],
    ):
        sheet.append(row)
    book.save(path := tmp_path / "log.xlsx")
    log = read_log(path)
    assert log.table.index.strftime("%d %R").tolist() == ["04 23:55", "05 00:00", "05 00:05"]
    np.testing.assert_array_equal(log.table, [[500, 1.234], [np.nan, np.nan], [np.nan, 400]])
    assert "row 6" in log.warnings[0]
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match=r'--sheet "Hall".*sheet ='):
        read_log(path)
    assert read_log(path, ReadOptions(sheet="Hall")).table.equals(log.table)
    sheet["ZZ1000000"] = 1
    book.save(path)
    with pytest.raises(InputError, match="stray cells"):
        read_log(path)


def test_missing_files_and_folders(save):
    path = save("time,a\n0,1\n")
    with pytest.raises(InputError, match=r"no such file\. Did you mean 'log\.csv'"):
        read_log(path.with_name("logs.csv"))
    with pytest.raises(InputError, match="folder"):
        read_log(path.parent)
    with pytest.raises(InputError, match="no log"):
        read_log([])


def test_the_limits_are_well_above_a_year_of_100_sensors():
    assert limits.MOST_CELLS > 3 * (525_600 * 100 * 3)
    assert limits.MOST_BYTES > 3 * (525_600 * 100 * 60)


def test_each_limit_refuses(read, monkeypatch):
    with pytest.raises(InputError, match="limit of 10,000"):
        read("time" + ",a" * 10_001 + "\n0" + ",1" * 10_001 + "\n")
    with pytest.raises(InputError, match="limit of 1,000,000 bytes"):
        read("0," * 600_000)
    monkeypatch.setattr(limits, "MOST_CELLS", 100)
    with pytest.raises(InputError, match="limit of 100 cells"):
        read("time,a\n" + "0,1\n" * 51)
    scattered = "time,sensor,value\n" + "".join(f"{n},s{n % 10},1\n" for n in range(30))
    with pytest.raises(InputError, match="--interval"):
        read(scattered)
    assert read(scattered, interval="10s").table.shape == (3, 10)
    monkeypatch.setattr(limits, "MOST_BYTES", 200)
    with pytest.raises(InputError, match="GB is above the limit"):
        read(gzip.compress(b"0,1\n" * 1000))
    with pytest.raises(InputError, match="GB is above the limit"):
        read(scattered)
