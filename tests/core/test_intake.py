"""A DataFrame is taken as it is, without the guesses that are meant for files."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from rooms import one_room, room_log

import seqcal as sc


class Oven(sc.ForwardModel):
    parameters = (sc.Parameter("level", sc.Normal(0, 2000)),)
    outputs = (sc.Output("oven", "temperature", "temp", 1.0, "K"),)

    def simulate(self, values, times, inputs):
        return np.full((len(times), 1), values["level"])


class Witness(sc.Engine):
    """Keeps the readings that it is given."""

    def unsupported(self, model):
        return []

    def fit(self, model, readings, rng):
        self.readings = readings
        return sc.Result.from_draws(model, readings, parameters={"level": rng.random(5)})


def seen(table, model=None):
    """Return the readings that reach an engine, and the notes on them."""
    result = sc.fit(model or Oven(), table, engine=(witness := Witness()))
    return witness.readings, " ".join(result.about["notes"])


@given(st.floats(-1e5, 2e9), st.sampled_from([0.1, 1, 60, 86400]))
@example(40000, 0.1)  # as a spreadsheet's dates, these would be in July 2009
def test_numbers_of_time_are_seconds(origin, step):
    times = origin + step * np.arange(6)
    readings, _ = seen(pd.DataFrame({"time": times, "temp": 20.0}))
    assert readings.times == pytest.approx(times, rel=0, abs=1e-5)


@given(st.lists(st.floats(-2000, 2000), min_size=4, max_size=12), st.randoms())
def test_values_reach_a_user_s_model_unchanged_in_any_order(values, random):
    table = pd.DataFrame({"time": 60.0 * np.arange(len(values)), "temp": values})
    readings, notes = seen(table.sample(frac=1, random_state=random.randrange(100)))
    assert readings.observed(Oven())[:, 0].tolist() == values
    assert notes == ""


@pytest.mark.parametrize("level", [65, 80, 500])
@pytest.mark.parametrize("as_file", [False, True])
def test_no_quantity_is_guessed_for_a_user_s_model(level, as_file, tmp_path):
    noise = np.random.default_rng(0).normal(0, 1, 12)
    table = pd.DataFrame({"time": 60.0 * np.arange(12), "temp": level + noise})
    table.to_csv(tmp_path / "log.csv", index=False)
    estimator = sc.Estimator(Oven(), sampler="laplace", windows=sc.Sliding(12))
    run = estimator.run(tmp_path / "log.csv" if as_file else table)
    assert run.reconstructions["observed"].tolist() == pytest.approx(level + noise)
    assert run.track("level")["mean"].item() == pytest.approx(level + noise.mean(), abs=0.1)


DATES = pd.date_range("2026-03-02", periods=6, freq="5min")


@pytest.mark.parametrize(
    "times",
    [DATES, DATES.as_unit("s"), DATES.astype(str), DATES.to_period("min"), DATES.to_pydatetime()],
    ids=["dates", "whole seconds", "text", "periods", "objects"],
)
def test_dates_may_be_a_column_or_the_index_in_any_form(times):
    table = pd.DataFrame({"time": times, "temp": 20.0})
    for form in (table, table.set_index("time")):
        assert seen(form)[0].times.tolist() == [date.timestamp() for date in DATES]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"when": DATES, "temp": 20.0}, "no `time` column.*read_log"),
        ({"time": DATES.strftime("%d/%m/%Y %H:%M"), "temp": 20.0}, "ISO 8601.*read_log"),
        ({"time": DATES, "Temp": 20.0}, "Did you mean 'Temp'"),
        ({"time": DATES, "temp": "warm"}, "holds 'warm'.*no number"),
        ({"time": [0, DATES[1]], "temp": 20.0}, "mix numbers, dates"),
    ],
)
def test_what_would_need_a_guess_is_refused(table, message):
    with pytest.raises(sc.InputError, match=message):
        seen(pd.DataFrame(table))


def test_the_reader_of_files_takes_a_table_on_request():
    table = pd.DataFrame({"when": DATES.strftime("%d %b %Y %H:%M"), "temp": 20.0})
    readings, _ = seen(sc.read_log(table).table)
    assert readings.times.tolist() == [date.timestamp() for date in DATES]


def test_a_building_still_leaves_out_what_its_sensors_cannot_read():
    table, _ = room_log(hours=(7, 9))
    table.iloc[3] = -5.0
    readings, notes = seen(table, one_room())
    assert np.isnan(readings.observed(sc.Network(one_room()))[:, 0]).sum() == 1
    assert "holds -5" in notes
