"""One small table in forms other than plain delimited text, and the limits of their parsers."""

import json
import os
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import psutil
import pytest

from seqcal.logs import limits, read_log
from seqcal.util.errors import InputError

TIMES = ["2024-05-21 13:00:00", "2024-05-21 14:00:00", "2024-05-21 15:00:00"]
CO2 = [612, 987, 1204]
TEMP = [19.5, 21.25, 22.125]
ROWS = list(zip(TIMES, CO2, TEMP, strict=True))
RECORDS = [{"time": time, "co2": co2, "temp": temp} for time, co2, temp in ROWS]
FRAME = pd.DataFrame({"co2": CO2, "temp": TEMP}, pd.DatetimeIndex(TIMES, name="time"))


def lines(pattern, head=""):
    """Fill a pattern with each row's number, time, CO2 and temperature."""
    return head + "".join(
        pattern.format(n=n, t=pd.Timestamp(time), co2=co2, temp=temp) + "\n"
        for n, (time, co2, temp) in enumerate(ROWS, 1)
    )


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


FORMS = {
    "row names": lines('"{n}","{t}",{co2},{temp}', '"date","co2","temp"\n'),
    "row names, spaces": lines('"r{n}" "{t}" {co2} {temp}', '"when" "co2" "temp"\n'),
    "row names, time last": lines("{n}0,{co2},{temp},{t}", "co2,temp,time\n"),
    "times as row names": lines("{t},{co2},{temp}", "co2,temp\n"),
    "quoted lines": lines('"{t},{co2},{temp}"', '"time,co2,temp"\n'),
    "quoted lines with quotes": lines('"{t},""{co2}"",{temp}";;', "time,co2,temp\n"),
    "quoted lines, semicolons": lines('"{t};{co2};{temp}"', '"time;co2;temp"\n'),
    "title above spaced times": lines(
        "{t:%d-%b-%y %I:%M:%S %p},{co2},{temp}", "Trend of the north wing\n\nTime,co2,temp\n"
    ),
    "many titles": lines("{t};{co2};{temp}", "A remark\n" * 12 + "time;co2;temp\n"),
    "fence": lines("{t},{co2},{temp}", "```csv\ntime,co2,temp\n") + "```\n",
    "four columns": lines("2024,5,21,{t.hour},{co2},{temp}", "year,month,day,hour,co2,temp\n"),
    "four columns, short": lines("21;5;24;{t.hour}.0;{co2};{temp}", "DY;MO;YR;HR;co2;temp\n"),
    "five columns": lines("2024 05 21 {t.hour} 00 {co2} {temp}", "#YY MM DD hh mm co2 temp\n"),
    "hour with minutes": lines("2024,5,21,{t:%H%M},{co2},{temp}", "Year,Month,Day,Hour,co2,temp\n"),
    "three and a clock": lines("2024,5,21,{t:%R},{co2},{temp}", "Jahr,Monat,Tag,Zeit,co2,temp\n"),
    "pairs": lines("{t}\tco2:{co2}\ttemp:{temp}"),
    "pairs, spaces": lines("[{t}] co2={co2} temp={temp}", "Logger started\n"),
    "pairs, units": lines("{t:%a %d %b %Y %X} - co2: {co2} ppm, temp: {temp} C"),
    "pairs, commas": lines("{t:%F,%X},co2:{co2},temp:{temp}"),
    "pairs, named time": lines("time={t:%FT%X};co2={co2};temp={temp}"),
    "pairs under a header": lines("{t},co2:{co2},temp:{temp}", "time,a,b\n"),
    "json lines": json_lines(RECORDS),
    "json lines with commas": json_lines(RECORDS).replace("}\n", "},\n\n"),
    "json lines of lists": json_lines([["time", "co2", "temp"], *ROWS]),
    "json list": json.dumps(RECORDS, indent=1),
    "json list, a record a line": "[" + json_lines(RECORDS).replace("}\n{", "},\n{") + "]",
    "json under a comment": "// saved by a script\n" + json.dumps(RECORDS),
    "serial days under a position": "lat,lon,height\n51.5,7.4,90\n\ntime,co2,temp\n"
    + "".join(f"{45433 + (13 + n) / 24:.6f},{CO2[n]},{TEMP[n]}\n" for n in range(3)),
    "json in utf-16": json.dumps(RECORDS).encode("utf-16"),
    "json documents in a row": "".join(json.dumps(record, indent=1) for record in RECORDS),
    "json wrapped": json.dumps({"created": "2024-06-01 10:00", "count": 3, "data": RECORDS}),
    "json columns": json.dumps({"time": TIMES, "co2": CO2, "temp": TEMP}),
    "json rows": json.dumps([["time", "co2", "temp"], *ROWS]),
    "json by series": json.dumps(
        {key: [{"ts": r["time"], "value": r[key]} for r in RECORDS] for key in ("co2", "temp")}
    ),
    "json pairs by series": json.dumps(
        [{"name": k, "points": [[r["time"], r[k]] for r in RECORDS]} for k in ("co2", "temp")]
    ),
    "json named values": json_lines(
        {"time": r["time"], "name": key, "value": r[key]} for r in RECORDS for key in FRAME
    ),
    "json under ids": json.dumps({f"-NxQ{n:016}": record for n, record in enumerate(RECORDS)}),
    "json with a legend": json.dumps(
        {
            "channel": {"field1": "co2", "field2": "temp"},
            "feeds": [dict(zip(("at", "field1", "field2"), row, strict=True)) for row in ROWS],
        }
    ),
    "sources of values": lines("{t},{co2},{temp},s{n}", "time,co2,temp,temp_source\n"),
    "json of influx": json.dumps(
        {"results": [{"series": [{"columns": ["time", "co2", "temp"], "values": ROWS}]}]}
    ),
    **{
        f"pandas {orient}": FRAME.to_json(orient=orient, date_format="iso")
        for orient in ("columns", "index", "split", "table")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(read, form):
    log = read(FORMS[form])
    assert log.table.to_dict("list") == {"co2": CO2, "temp": TEMP}
    assert log.table.index.tolist() == FRAME.index.tolist()
    assert log.warnings == ()


def test_row_names_before_elapsed_time_and_a_decimal_comma_are_told_apart(read):
    log = read('"time","co2"\n"1",0,500\n"2",60,510\n"3",120,490\n')
    assert log.table.to_dict() == {"co2": {0: 500, 60: 510, 120: 490}}
    for text in ("time,temp\n1,20,5\n2,20,6\n3,20,4\n", lines("{n},{t},20,5", "n,time,temp\n")):
        with pytest.raises(InputError, match="more cells"):
            read(text)


def test_a_spreadsheet_s_days_may_be_far_apart(read):
    index = read("time,people\n45433.375,8\n45440.583333,4\n").table.index
    assert index.tolist() == pd.to_datetime(["2024-05-21 09:00", "2024-05-28 14:00"]).tolist()


def test_pairs_are_found_by_name_wherever_they_stand(read):
    text = "2024-05-21 13:00\tAir temp: 20,5\tco2: 600\n2024-05-21 13:05\tco2: 610\n"
    text += "2024-05-21 13:10\tco2: 620\tAir temp: 21,5\n2024-05-21 13:15\tco2: 6"
    log = read(text)
    np.testing.assert_array_equal(log.table[["co2", "Air temp"]].T[:1], [[600, 610, 620]])
    np.testing.assert_array_equal(log.table["Air temp"], [20.5, np.nan, 21.5])
    assert "row 4" in log.warnings[0]


def test_a_label_that_looks_like_a_pair_stays_a_label(read):
    table = read("time,sensor,value\n0,ch:1,500\n0,ch:2,600\n").table
    assert table.iloc[0].to_dict() == {"ch:1": 500, "ch:2": 600}


def test_json_keeps_rooms_units_and_zone(read):
    hours = {"time": ["2024-05-21T13:00", "2024-05-21T14:00"], "temperature_2m": [50, None]}
    weather = {
        "utc_offset_seconds": 7200,
        "hourly_units": {"temperature_2m": "°F"},
        "hourly": hours,
    }
    table = read(json.dumps(weather)).table
    assert table.iloc[:, 0].dropna().to_dict() == {pd.Timestamp("2024-05-21 11:00Z"): 10}
    rooms = {"hall": RECORDS, "lab": [record | {"co2": 450} for record in RECORDS]}
    table = read(json.dumps(rooms)).table
    assert (table["hall:co2"].tolist(), table["lab:co2"].tolist()) == (CO2, [450] * 3)


def test_states_in_json_name_their_entity_once(read):
    history = [
        [
            {"entity_id": name, "state": "500", "last_changed": "2024-05-21T13:01:07Z"},
            {"state": state, "last_changed": "2024-05-21T13:09:41Z"},
        ]
        for name, state in (("sensor.a_co2", "610"), ("sensor.b_co2", "720"))
    ]
    expected = {"sensor.a_co2": [500, 610], "sensor.b_co2": [500, 720]}
    assert read(json.dumps(history)).table.to_dict("list") == expected


def test_a_damaged_json_line_is_named_and_the_rest_kept(read):
    first, second, third = json_lines(RECORDS).splitlines(keepends=True)
    log = read(first + second[:20] + "\n" + third + third[:-3])
    assert log.table["co2"].tolist() == [612, 1204]
    assert "rows 2 and 4" in log.warnings[0]


def epw(rows, zone="-3.5"):
    titles = [f"LOCATION,Port Town,NL,CAN,Simulated,1,47.6,-52.7,{zone},140", "DESIGN CONDITIONS,0"]
    titles += ["TYPICAL/EXTREME PERIODS,0", "GROUND TEMPERATURES,0", "HOLIDAYS/DAYLIGHT SAVINGS,No"]
    titles += ["COMMENTS 1,", "COMMENTS 2,", "DATA PERIODS,1,1,Data,Sunday,1/1,12/31"]
    body = [
        f"{when},?9,{temp},1.0,70,100800,0,0,300,{sun},50,20,0,0,0,0,180,4.1" + ",9" * 13
        for when, temp, sun in rows
    ]
    return "\r\n".join([*titles, *body, ""])


def test_epw_hours_end_at_their_number_in_standard_time(read):
    log = read(epw([("2023,7,9,23,60", 14.5, 120), ("2023,7,9,24,60", 99.9, 9999)]))
    assert [time.isoformat() for time in log.table.index] == [
        "2023-07-09T23:00:00-03:30",
        "2023-07-10T00:00:00-03:30",
    ]
    chosen = ["Outdoor temperature (°C)", "Sun, global horizontal (W/m²)", "Pressure (Pa)"]
    np.testing.assert_array_equal(log.table[chosen], [[14.5, 120, 100800], [np.nan] * 2 + [100800]])
    assert log.warnings == ()


def test_epw_parts_of_an_hour_and_typical_years(read):
    halves = read(epw([("2023,7,9,1,30", 1, 0), ("2023,7,9,1,60", 2, 0), ("2023,7,9,2,30", 3, 0)]))
    assert halves.table.index.strftime("%R").tolist() == ["00:30", "01:00", "01:30"]
    typical = read(epw([("2011,1,31,24,0", 1, 0), ("2009,2,1,1,0", 2, 0)]))
    assert "typical year" in typical.warnings[0]
    assert read(epw([("2022,12,31,24,0", 1, 0), ("2023,1,1,1,0", 2, 0)])).warnings == ()


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_the_sheet_with_readings_is_found_among_others(tmp_path):
    path = workbook(
        tmp_path / "log.xlsx",
        Events=[["#", "Time", "Started"], [1, TIMES[0], "Logged"], [2, TIMES[1], "Logged"]],
        Battery=[["Time", "Volts"], [TIMES[0], 3.1], [TIMES[2], 3.0]],
        Summary=[["", "co2", "temp"], ["Least", 612, 19.5], ["Most", 1204, 22.1]],
        Readings=[["Time", "co2", "temp"], *ROWS],
        Empty=[],
    )
    log = read_log(path)
    assert log.table.to_dict("list") == {"co2": CO2, "temp": TEMP}
    assert any("left out 'Events', 'Battery'" in note for note in log.notes)


def test_a_workbook_with_whole_lines_in_one_column(tmp_path):
    rows = [[line] for line in lines("{t},{co2},{temp}", "time,co2,temp\n").splitlines()]
    assert read_log(workbook(tmp_path / "log.xlsx", Log=rows)).table["temp"].tolist() == TEMP


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (json.dumps(RECORDS, indent=1)[:-30], r"line \d+, column \d+: the JSON breaks off"),
        (json.dumps(RECORDS).replace(":", "", 1), "line 1, column .*damaged"),
        ("[]", "JSON holds no readings"),
        ('{"time": ["2024-05-21", "2024-05-22"], "co2": [1]}', "differ in length"),
        ("[" * 100_000, "limit of 32 levels"),
        ("[" * 40 + json.dumps(RECORDS) + "]" * 40, "limit of 32 levels"),
        ('{"a":' * 40 + "1" + "}" * 40, "limit of 32 levels"),
        (json_lines(RECORDS) + json_lines([{"a": "x" * 1_000_000}]), "1,000,000 bytes"),
        (lines("{t} co2={co2}") * 101 + "a" * 1_000_000, "1,000,000 bytes"),
        (json_lines([dict.fromkeys(range(10_001), 1)]), "limit of 10,000"),
        (epw([]).replace("DATA", "NO"), "no line DATA PERIODS"),
        (epw([]), "no readings"),
        ("<html>\n<table><tr><td>1</td></tr></table>", "HTML or XML"),
        (b"%PDF-1.7\n\xe2\xe3", "a PDF document"),
        (b"SQLite format 3\0", "SQLite"),
        ("[zones.hall]\nvolume = 60\n", "a building file"),
    ],
    ids=lambda value: str(value)[:24].strip(),
)
def test_a_refusal_names_the_true_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize("form", ["json lines", "json columns", "pairs"])
def test_the_limits_on_cells_and_memory_hold_for_every_parser(read, monkeypatch, form):
    with monkeypatch.context() as patch:
        patch.setattr(limits, "MOST_CELLS", 8)
        with pytest.raises(InputError, match="limit of 8 cells"):
            read(FORMS[form])
    little = psutil.virtual_memory()._replace(available=6 * len(FORMS[form]))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: little)
    with pytest.raises(InputError, match="GB of memory"):
        read(FORMS[form])


def test_memory_that_runs_out_unforeseen_is_one_message(read, monkeypatch):
    monkeypatch.setattr("seqcal.logs.reader.align", lambda *_: np.empty(1 << 58))
    with pytest.raises(InputError, match=r"log\.csv: the memory ran out"):
        read(FORMS["pairs"])


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs sparse files and a cap on memory")
def test_a_file_too_large_for_a_cap_on_memory_is_one_message(tmp_path):
    path = tmp_path / "large.csv"
    path.write_text("time,co2\n0,500\n")
    os.truncate(path, 5_000_000_000)
    code = (
        "import resource as r; r.setrlimit(r.RLIMIT_AS, (4 << 30,) * 2); import seqcal.app.cli as c"
    )
    command = [sys.executable, "-c", f"{code}; c.main()", "read", str(path)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    path.unlink()
    assert done.returncode == 2
    assert "memory" in done.stderr
    assert "Traceback" not in done.stderr
