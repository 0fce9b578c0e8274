"""Real exports, against values read off the files and against pandas."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from seqcal.app.target import Room, load_room_or_target
from seqcal.building.guessing.rooms import find_rooms
from seqcal.building.guessing.starter import starter_file
from seqcal.logs import ReadOptions, read_log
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


QUESTIONS = {
    "aranet4_2021_ambiguous_date": "the day or the month first",
    "grafana_long_sep_line": "one room or several",
    "home_assistant_history": "Which column or file has it",
    **{name: "Which file has the room's CO2" for name, *_ in EXPORTS if name[:4] in "hobo infl"},
}


@pytest.mark.parametrize("name", sorted({*QUESTIONS, *(export[0] for export in EXPORTS)}))
def test_an_export_is_one_room_to_fit_or_asks_one_question(shared, name):
    def load():
        path = shared / "data" / "exports" / f"{name}.csv"
        return load_room_or_target([str(path)], (), Room(volume=60), {}, {})

    if name in QUESTIONS:
        with pytest.raises(InputError, match=QUESTIONS[name]):
            load()
    else:
        job = load()
        (column,) = job.building.zones["room"].columns("co2")
        assert 400 < job.readings[column].median() < 1500


@pytest.mark.parametrize(
    ("name", "shape", "time", "column", "value"),
    [
        ("niagara_flags.csv", (37, 1), "09:40Z", "Site/Room12_CO2", np.nan),
        ("niagara_title.csv", (37, 1), "08:00-05:00", "Site/Room12_CO2", 423),
        ("ha_climate_split.csv", (37, 3), "08:20Z", "hvac_action", 0),
        ("open_meteo.csv", (24, 1), "08:00-07:00", "temperature_2m (°C)", 15),
        ("r_row_names.txt", (37, 2), "08:00", "CO2", 423),
        ("whole_lines_quoted.csv", (12, 2), "08:00Z", "carbon_dioxide_ppm", 430),
        ("hobo_events_sheet.xlsx", (30, 2), "00:10-07:00", "Ch:3 - CO2 (ppm)", 427),
        ("weather.epw", (24, 7), "01:00+01:00", "Outdoor temperature (°C)", -1.7),
        ("year_month_day_hour.csv", (24, 2), "01:00", "temp", -1.7),
        ("key_value_cells.txt", (37, 3), "08:10", "Co2", 427),
        ("json_lines.jsonl", (37, 3), "08:10", "co2", 427),
    ],
)
def test_the_cases_read(shared, name, shape, time, column, value):
    table = read_log(shared / "cases" / "files" / name).table
    assert table.shape == shape
    np.testing.assert_equal(table[column][pd.Timestamp(f"2025-02-18 {time}")], value)


def test_the_case_of_an_outage(shared):
    log = read_log(shared / "cases/files/ha_gap_held.csv", ReadOptions(interval="5min"))
    assert log.table.count().tolist() == [48]
    assert "19 days" in log.warnings[0]


INDOOR = {"room": ["CO2 (ppm)", "Temperature (°C)"]}


@pytest.mark.parametrize(
    ("names", "zones", "outdoor"),
    [
        ("open_meteo open_meteo_indoor", INDOOR, "temperature_2m (°C)"),
        ("meteostat open_meteo_indoor", INDOOR, "temp"),
        ("switchbot_dpt", {"room": ["CO2(ppm)", "Temperature_Celsius(℃)"]}, None),
        (
            "ecobee_zones",
            {"Thermostat": ["Thermostat Temperature (F)"], "Bedroom": ["Bedroom (F)"]},
            "Outdoor Temp (F)",
        ),
        ("excess_beside_raw", {"A": ["RawCO2A"]}, None),
        ("ha_climate_split", {"study": ["current_temperature"]}, None),
        ("../rooms/ha_hourly_means", {"study": ["sensor.study_co2"]}, None),
        ("../rooms/two_sensors_one_room", {"room": [["CO2 desk (ppm)", "CO2 wall (ppm)"]]}, None),
    ],
)
def test_the_cases_start_a_building(shared, names, zones, outdoor):
    paths = [shared / "cases" / "files" / f"{name}.csv" for name in names.split()]
    options = ReadOptions(timezone="America/Denver")
    building = tomllib.loads(starter_file(read_log(paths, options), paths, options).text)
    assert {name: list(z["sensors"].values()) for name, z in building["zones"].items()} == zones
    assert building["ambient"].get("temperature", {}).get("column") == outdoor
    assert "interval" not in building["data"]
