"""Round trips, growing logs and fuzzing."""

import io
import json
import os
import random
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from seqcal.building.guessing.starter import starter_file
from seqcal.logs import ReadOptions
from seqcal.logs.writing import csv_blocks
from seqcal.util.errors import InputError
from seqcal.util.text import as_text, from_text

reusing_files = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
FUZZ_RUNS = int(os.environ.get("SEQCAL_FUZZ_RUNS", 30))
JSON_KEYS = ["time", "co2", "value", "unit", "data", "columns", "index", "entity_id", "1710406800"]


@given(st.text(alphabet="'=+-@\t\r a1") | st.text())
def test_names_survive_a_spreadsheet(name):
    assert from_text(as_text(name)) == name
    assert not as_text(name).lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))


@reusing_files
@given(
    rows=st.dictionaries(
        st.integers(0, 500_000),
        st.tuples(st.integers(300, 5000), st.none() | st.integers(-200, 400)),
        min_size=1,
        max_size=12,
    ),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", ",,"]),
    form=st.sampled_from(["%F %R", "%d.%m.%Y %R", "%m/%d/%Y %I:%M %p", "%d %b %Y %R"]),
    encoding=st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    long=st.booleans(),
)
def test_what_pandas_writes_is_read_back(read, rows, marks, form, encoding, long):
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(list(rows), "min")
    frame = pd.DataFrame(rows.values(), times.rename("time"), ["co2", "T °C"], float) / [1, 10]
    written = frame.melt(ignore_index=False) if long else frame
    text = written.to_csv(sep=marks[0], decimal=marks[1], date_format=form)
    log = read(text.encode(encoding), dayfirst="." in form, timezone="UTC")
    expected = frame.sort_index()
    assert log.table.index.tz_localize(None).tolist() == expected.index.tolist()
    np.testing.assert_array_equal(log.table.reindex(columns=frame.columns), expected)
    assert read(b"".join(csv_blocks(log))).table.equals(log.table)


@reusing_files
@given(
    st.recursive(
        st.sampled_from([None, True, 500, 1.5e9, 1e400, "", "a", "2024-03-14 09:00", "\ud800"]),
        lambda inner: (
            st.lists(inner, max_size=3)
            | st.dictionaries(st.sampled_from(JSON_KEYS), inner, max_size=4)
        ),
    )
)
def test_any_json_gives_a_table_or_an_input_error(read, document):
    for text in (json.dumps([document]), f"{json.dumps({'a': document})}\n" * 2):
        with suppress(InputError):
            assert read(text).table.index.is_unique


@reusing_files
@given(
    steps=st.lists(st.integers(1, 400), min_size=1, max_size=8),
    interval=st.sampled_from([None, "7min"]),
)
def test_no_held_co2_is_older_than_three_hours(read, steps, interval):
    start = pd.Timestamp("2024-03-14 00:00:30")
    changes = start + pd.to_timedelta(np.cumsum(steps), "min")
    clock = pd.date_range(start, changes[-1], freq="20min")
    rows = [f"co2,{500 + n},{time}\n" for n, time in enumerate(changes)]
    rows += [f"power,5,{time}\n" for time in clock]
    co2 = read("id,state,last_changed\n" + "".join(rows), interval=interval).table["co2"]
    last_change = changes.to_series().reindex(co2.index, method="ffill")
    age = co2.index.to_series() - last_change
    assert co2[age >= pd.Timedelta("3h") + pd.Timedelta(interval or "1s")].isna().all()
    assert co2[age.between(pd.Timedelta("1s"), pd.Timedelta("3h"))].notna().all()


GROWING = {
    "integers": "time,temp,co2\n0,20.5,612\n60,20.6,987\n120,20.7,1013\n180,20.8,998\n",
    "decimals": "time;co2;temp\n0;612;20,55\n60;640;20,61\n120;655;21,07\n180;670;9,93\n",
    "quotes": 'time,co2\n0,"612"\n60,"640"\n120,"655"\n',
    "time last": "id,state,changed\na,1,2024-03-14T09:00:00Z\na,2,2024-03-14T09:10:30Z\n"
    "a,3,2024-03-14T09:21:45Z\n",
    "long": "time,name,value\n0,co2,612\n0,rh,61\n60,co2,615\n60,rh,62\n",
}


@pytest.mark.parametrize("form", GROWING)
def test_a_half_written_line_never_becomes_a_value(read, form):
    text = GROWING[form]
    whole = read(text).table
    first = text.index("\n", text.rindex("\n", 0, text.rindex("\n", 0, -1)) - 1)
    for end in range(max(first + 1, len(text) - 22), len(text)):
        part = read(text[:end]).table
        for name in part:
            assert part[name].dropna().to_dict().items() <= whole[name].to_dict().items()
    assert read(text[:-1]).table.equals(whole) or form == "decimals"


@pytest.mark.parametrize("interval", [None, "25min"])
def test_the_rows_of_a_growing_log_stay_as_they_were(read, interval):
    times = pd.date_range("2023-10-29 01:00", periods=18, freq="10min", tz="Europe/Paris")
    lines = [f"{time:%F %R},{500 + n * n}\n" for n, time in enumerate(times)]
    tables = [
        read("time,co2\n" + "".join(lines[:n]), timezone="Europe/Paris", interval=interval).table
        for n in range(1, len(lines) + 1)
    ]
    assert len(tables[-1]) >= 7
    for earlier in tables:
        assert earlier.equals(tables[-1].iloc[: len(earlier)])


def seeds():
    frame = pd.DataFrame(
        {"room": list("abab"), "co2": [500, 600, 510, 610], "temp °F": [68.5, 70, 69, None]},
        pd.date_range("2023-10-29 02:00", periods=4, freq="20min", name="time"),
    )
    frame.to_excel(book := io.BytesIO())
    return {
        "long": frame.to_csv().encode(),
        "european": b"Title\n#;Date;Time;T \xb0C\n;;;C\n1;14.03.24;9:00;20,5\n2;14.03.24;9:05;-\n",
        "states": GROWING["time last"].encode(),
        "numbers": GROWING["integers"].encode(),
        "parquet": frame.to_parquet(),
        "workbook": book.getvalue(),
        "json": frame.to_json(orient="table").encode(),
        "json columns": b'{"timezone":"Europe/Paris","hourly_units":{"temp":"F"},"hourly":{"time":'
        b'["2024-03-14T09:00","2024-03-14T10:00"],"temp":[68,70.5],"rh":[{"value":1},null]}}',
        "json lines": frame.reset_index()
        .to_json(orient="records", lines=True, date_format="iso")
        .encode(),
        "pairs": b"Started\n2024-03-14 09:00 co2=500 T=20.5\n2024-03-14 09:05\tT: 21 C\tco2: 510\n",
        "epw": b"LOCATION,A,B,C,D,1,50,8,1.0,9\nDESIGN CONDITIONS,0\nDATA PERIODS,1,1\n"
        + b"".join(b"2024,3,14,%d,0,?,5.5%s\n" % (hour, b",70" * 28) for hour in (23, 24)),
        "trend": b"history:A/CO2\nTime zone,(UTC+01:00) Oslo\nTime,Status,flag,Value\n"
        b"14-Mar-24 09:00,{ok},0,500\n14-Mar-24 09:05,{down},0,500\n14-Mar-24 09:10,{ok},1,520\n",
        "quoted": b'"year,month,day,hour,co2"\n"a,2024,3,14,9,""500"""\n"b,2024,3,14,10,510"\n',
    }


SEEDS = seeds()
PIECES = (
    b', ; \t " \n \r \0 \xff \xc2 . - : # 0 9999999999999999999 1e999 nan time value unit Z +25:00'
    b" PM (K) 0000-00-00 ,,, \n\n 1710450300 sep=; date"
).split(b" ")
PIECES += [b" ", b"", b"{", b"}", b"[", b"]", b":", b"=", b"[[1]]", b"{}", b"null", b'"\\ud800"']
OPTIONS = [{}, {}, {"interval": "1min"}, {"timezone": "Europe/Paris"}, {"on_change": True}]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SEEDS)
def test_damaged_files_give_a_table_or_an_input_error(read, form):
    rng, seed = random.Random(form), SEEDS[form]
    for _ in range(FUZZ_RUNS):
        data, options = bytearray(seed), rng.choice(OPTIONS)
        for _ in range(rng.randint(1, 5)):
            start = rng.randrange(len(data) + 1)
            if form in ("parquet", "workbook"):
                data[start : start + 1] = rng.randbytes(1)
            else:
                data[start : start + rng.choice([0, 1, 1, 3, 20])] = rng.choice(PIECES)
        with suppress(InputError):
            log = read(bytes(data), **options)
            assert log.table.index.is_monotonic_increasing
            assert log.table.index.is_unique
            assert not np.isinf(log.table.to_numpy()).any()
            assert b"".join(csv_blocks(log)).count(b"\n") == len(log.table) + 1
            starter_file(log, ["log.csv"], ReadOptions(**options))
