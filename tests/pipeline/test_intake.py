"""Single rows take a short cut past the log reader, with the same result."""

import numpy as np
import pandas as pd
import pytest
from buildings import room
from hypothesis import given, settings
from hypothesis import strategies as st

import seqcal as sc
from seqcal.app.intake import Intake
from seqcal.util.clock import Clock

HEADERS = ["temperature", "Temp (°F)", "outdoor_temp_F", "temp_K", "T (K)", "x"]
INPUTS = ["damper", "supply temperature", "roof co2", "valve (%)", "hour", "id"]
TIMES = [0, 61.2345678, -5.0, 45_000.5, 1_700_000_000, "2024-03-01T10:00:00+01:00"]
TIMES += [pd.Timestamp("2024-10-27 02:30:00.000001234", tz=zone) for zone in (None, "Asia/Tokyo")]
values = st.sampled_from([np.nan, 0, 21, 44.9, 70.5, 150, 293.15, 612.5, -999, -60.0])


def model(temperature, column):
    sensors = {"co2": "co2", "temperature": temperature}
    return sc.Network(room(sensors=sensors, heat=sc.Column(column)))


@pytest.mark.slow
@settings(max_examples=100)
@given(
    st.sampled_from(HEADERS),
    st.sampled_from(INPUTS),
    st.sampled_from(TIMES),
    st.tuples(st.just(612.5) | values, st.just(21) | values, values),
    st.booleans(),
)
def test_a_row_that_the_reader_takes_is_taken_alike(temperature, column, time, cells, indexed):
    row = pd.DataFrame([[time, *cells]], columns=["time", "co2", temperature, column])
    row, reading = row.set_index("time") if indexed else row, Intake(model(temperature, column))
    try:
        index, expected, notes = reading.read(row)
    except sc.InputError:
        return
    times, found, said = reading.read(row, live=True)
    np.testing.assert_array_equal(found, expected)
    assert said == notes
    if len(index):
        assert Clock.of(times) == Clock.of(index)
        assert Clock.of(times).seconds(times) == Clock.of(index).seconds(index)


@pytest.mark.parametrize("time", [60, 60.5, pd.Timestamp("2024-01-01", tz="UTC")])
def test_ordinary_rows_skip_the_reader(monkeypatch, time):
    reading = Intake(model("temperature", "damper"))
    row = pd.DataFrame({"time": [time], "damper": 3, "co2": 600.5, "temperature": np.nan})
    reading.read(row, live=True)
    monkeypatch.delattr("seqcal.logs.rows.read_log")
    np.testing.assert_array_equal(reading.read(row, live=True)[1], [[600.5, np.nan, 3]])


def test_a_logger_whose_clock_was_reset_loses_one_row():
    row = pd.DataFrame({"time": [12], "co2": 600})
    _, found, (note,) = Intake(sc.Network(room())).read(row, Clock(True, "UTC"), live=True)
    assert not len(found)
    assert "is no date" in note
