"""One small table, saved in every way that people and programs save it."""

import gzip

import pandas as pd
import pytest

from seqcal.util.errors import InputError

PLAIN = "time,co2,temp °C\n2024-03-14 09:00,987,20.5\n2024-03-14 09:05,1012,21.25\n"
ROWS = PLAIN.partition("\n")[2]
SEMICOLONS = PLAIN.replace(",", ";")
FORMS = {
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{name: PLAIN.encode(name) for name in ("cp1252", "cp850", "mac_roman", "gbk", "cp932")},
    "gzip": gzip.compress(PLAIN.encode()),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no final line end": PLAIN.rstrip(),
    "zero bytes at the end": PLAIN + "\0" * 50,
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", "|"),
    "spaces": PLAIN.replace("temp °C", '"temp °C"').replace(",", "   "),
    "semicolons": SEMICOLONS,
    "decimal comma": SEMICOLONS.replace(".", ","),
    "decimal comma, tabs": SEMICOLONS.replace(".", ",").replace(";", "\t"),
    "decimal comma, quoted": PLAIN.replace("20.5", '"20,5"').replace("21.25", '"21,25"'),
    "thousands comma": PLAIN.replace("1012", '"1,012"'),
    "thousands point": SEMICOLONS.replace(".", ",").replace("1012", "1.012"),
    "thousands space": PLAIN.replace("1012", "1\u202f012"),
    "full-width digits": PLAIN.replace("987", "９８７"),
    "exponents": PLAIN.replace("987", "9.87E+02"),
    "units in cells": PLAIN.replace("987", "987 ppm").replace("20.5", "20.5 °C"),
    "padding": PLAIN.replace(",", " , "),
    "sep line": "sep=;\n" + SEMICOLONS,
    "title": "Hall logger\n\n" + PLAIN,
    "dated title": "2024-03-15\n" + PLAIN,
    "export details": "Serial,1234\nExported,2024-03-15 10:00\nRoom,Hall\n\n" + PLAIN,
    "annotations": "#group,false,true\n#datatype,long,double\n" + PLAIN,
    "commented header": "# written by a script\n# " + PLAIN,
    "units row": "time,co2,temp °C\n,ppm,°C\n" + ROWS,
    "logger's four rows": "TOA5,hall,7\nTIMESTAMP,co2,temp °C\nTS,umol/mol,Deg C\n,Avg,Smp\n"
    + ROWS,
    "blank rows": PLAIN.replace("20.5\n", "20.5\n\n,,\n  \n") + "\n\n",
    "remark": PLAIN.replace("20.5\n", "20.5\nbattery changed\n"),
    "event row": PLAIN.replace("20.5\n", "20.5\n2024-03-14 09:02,,\n"),
    "repeated header": PLAIN.replace("20.5\n", "20.5\ntime,co2,temp °C\n"),
    "trailing separators": PLAIN.replace("5\n", "5,\n"),
    "row numbers": "#,time,co2,temp °C\n1,{}\n2,{}\n".format(*ROWS.splitlines()),
    "newest first": "time,co2,temp °C\n{1}\n{0}\n".format(*ROWS.splitlines()),
    "repeated rows": PLAIN + ROWS,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(read, form):
    log = read(FORMS[form])
    assert log.table.to_dict("list") == {"co2": [987, 1012], "temp °C": [20.5, 21.25]}
    assert list(log.table.index) == list(pd.to_datetime(["2024-03-14 09:00", "2024-03-14 09:05"]))
    assert log.table.index.name == "time"
    assert set(log.table.dtypes.astype(str)) == {"float64"}
    assert log.warnings == ()


def test_a_stray_byte_does_not_spoil_utf8(read):
    log = read("time,Küche °C,".encode() + "Büro °C\n0,20,21\n".encode("cp1252"))
    assert list(log.table) == ["Küche °C", "Büro °C"]


def test_a_named_encoding_is_used(read):
    assert list(read("time,Łódź\n0,1\n".encode("cp1250"), encoding="cp1250").table) == ["Łódź"]


def test_two_rows_of_headers_are_joined(read):
    log = read(",hall,,office,\ntime,co2,temp,co2,temp\n0,500,20,600,21\n")
    expected = {"hall:co2": 500, "hall:temp": 20, "office:co2": 600, "office:temp": 21}
    assert log.table.iloc[0].to_dict() == expected


def test_rooms_may_be_numbers(read):
    assert read("time,101,102\n0,500,600\n").table.iloc[0].to_dict() == {"101": 500, "102": 600}


def test_three_decimals_are_no_thousands_where_points_are_usual(read):
    assert read("time,power\n0,1.125\n60,400\n").table["power"].tolist() == [1.125, 400]


def test_a_row_with_cells_missing_is_named(read):
    assert "too few cells in row 3" in read("time,a,b\n0,1,2\n60,3\n120,5,6\n").warnings[0]


def test_columns_of_one_name_are_both_kept(read):
    assert read("time,a,a\n0,1,2\n").table.iloc[0].to_dict() == {"a": 1, "a (2)": 2}


def test_a_table_without_a_header_loses_no_row(read):
    log = read("2024-03-14 09:00,500\n2024-03-14 09:01,510\n")
    assert log.table.to_dict("list") == {"column 2": [500, 510]}


def test_rows_are_numbered_as_in_the_file(read):
    log = read("Title\n\ntime,co2\n0,500\n\nnote\n60,0\n120,510,7\n180,oops\n240,520\n300,530\n")
    said = " ".join(log.warnings)
    assert "row 7 (0 ppm)" in said
    assert "row 8: more cells than headers" in said
    assert "row 9 ('oops')" in said
    assert log.table["co2"].dropna().to_dict() == {0: 500, 240: 520, 300: 530}


def test_a_comma_that_may_be_either_is_asked_about(read):
    text = 'time,power\n0,"1,250"\n60,"1,500"\n'
    with pytest.raises(InputError, match=r'row 2.*--decimal ",".*decimal = "\."'):
        read(text)
    assert read(text, decimal=",").table["power"].tolist() == [1.25, 1.5]
    assert read(text, decimal=".").table["power"].tolist() == [1250, 1500]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("time,co2\n", "no readings"),
        ("time,co2\n0,\n60,\n", "no readings"),
        ('{"co2": 400}\n', "holds the times"),
        (bytes(range(256)) * 4, "not a table"),
        (b"PK\x03\x04 broken", "not a workbook"),
        (b"PAR1 broken", "damaged"),
        (b"\x1f\x8b broken", "cannot be read"),
        ('time,co2\n0,500\n60,"510\n120,520\n180,530\n', "row 3: a quotation mark"),
        ("time,temp\n0,20,5\n60,20,6\n", "row 2: there are more cells"),
        ("time,co2,temp\n0,500,20\ntime,temp,co2\n60,20,500\n", "row 3: a second header"),
        ("a,b\n3,500\n7,510\n", "--time-column.*time_column ="),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(read, content, cause):
    with pytest.raises(InputError, match=rf"log\.csv.*{cause}"):
        read(content)
