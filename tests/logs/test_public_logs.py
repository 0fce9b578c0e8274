"""Real exports, against values read off the files and against pandas."""

import numpy as np
import pandas as pd
import pytest

from seqcal.logs import ReadOptions, read_log
from seqcal.logs.rooms import find_rooms
from seqcal.util.errors import InputError

# The file, its number of times, the first of them, and one column's first value.
EXPORTS = [
    ("airgradient_dashboard", 185, "2025-02-04 00:00Z", "CO2 (ppm) corrected", 851),
    ("airthings_wave_plus", 299, "2022-09-22 10:10:33", "TEMP °C", 25.61),
    ("aranet4_2021_us_ampm", 299, "2021-08-29 05:29:45", "CO₂(ppm)", 676),
    ("aranet4_2022_ddmm", 299, "2022-10-20 20:21:24", "Carbon dioxide(ppm)", 1459),
    ("awair_element_local_api", 146, "2025-04-03 17:50:17.377Z", "co2", 477),
    (
        "grafana_long_sep_line",
        49,
        "2020-09-01 03:00Z",
        "co2_ppm.mean {location_specific: 203 Olsson}",
        433.889,
    ),
    ("hobo_mx2301_mobile_degF", 293, "2018-05-03 03:08:23Z", "Temp, (*F)", 12.35),
    (
        "hobo_semicolon_decimal_comma",
        298,
        "2010-08-18 14:00",
        "Temp (°F) LGR S/N: 9724974,  #9724974",
        20.865,
    ),
    ("hobo_u12_latin1", 298, "2013-10-02 05:00Z", "Temp, °C()", 19.865),
    ("home_assistant_history", 299, "2025-09-17 16:00Z", "sensor.washing_machine_power", 0.321),
    ("influxdb_annotated", 3, "2024-05-16 23:30Z", "BME280_temperature", 16.8),
]


@pytest.mark.parametrize(("name", "rows", "start", "column", "value"), EXPORTS)
def test_exports_read_without_a_question(shared, name, rows, start, column, value):
    path = shared / "data" / "exports" / f"{name}.csv"
    log = read_log(path)
    assert (len(log.table), log.table.index[0], log.warnings) == (rows, pd.Timestamp(start), ())
    assert read_log(path, columns=[column]).table[column].iloc[0] == pytest.approx(value)


def test_the_ambiguous_export_asks_its_one_question(shared):
    path = shared / "data" / "exports" / "aranet4_2021_ambiguous_date.csv"
    with pytest.raises(InputError, match="--dayfirst"):
        read_log(path)
    index = read_log(path, ReadOptions(dayfirst=True)).table.index
    assert (len(index), index[-1]) == (299, pd.Timestamp("2021-10-08 15:27:48"))


@pytest.mark.parametrize(
    "name",
    [
        "reference/eight_zone_readings",
        "data/rooms/armadillo",
        "data/rooms/classroom",
        "data/rooms/teaching_room",
    ],
)
def test_clean_files_come_through_unchanged(shared, name):
    expected = pd.read_csv(shared / f"{name}.csv", index_col=0)
    table = read_log(shared / f"{name}.csv").table
    assert list(table) == list(expected)
    np.testing.assert_allclose(table, expected, rtol=1e-12)


def test_the_office_has_several_sources_and_a_clock_change(shared):
    path = shared / "data" / "rooms" / "office.csv"
    log, raw = read_log(path), pd.read_csv(path).query("source == 'bms'")
    expected = raw.set_index(pd.to_datetime(raw["timestamp"], utc=True))["co2__ppm"].sort_index()
    result = log.table["bms:co2__ppm"].dropna()
    assert (result.index == expected.index).all()
    np.testing.assert_array_equal(result, expected)
    assert [room["co2"][0] for room in find_rooms(log).inside.values()] == ["bms:co2__ppm"]
