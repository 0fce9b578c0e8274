"""Dates, time zones, durations and gaps, from the readings to the results."""

import numpy as np
import pandas as pd
import pytest
from buildings import room, room_log

import seqcal as sc
from seqcal.app.target import load_target


def dated(start, zone, rows=18):
    """A log that starts at this time in UTC."""
    times = pd.date_range(start, periods=rows, freq="min", tz="UTC", unit="us")
    return room_log(rows).assign(time=times.tz_convert(zone))


@pytest.mark.parametrize(
    ("start", "zone", "last"),
    [
        ("2024-03-31 00:50", "Europe/Paris", "2024-03-31T03:07:00+02:00"),
        ("2024-10-27 00:50", "Europe/Paris", "2024-10-27T02:07:00+01:00"),
        ("2024-06-01 23:50", None, "2024-06-02T00:07:00"),
        ("2024-06-01 13:30", "-03:30", "2024-06-01T10:17:00-03:30"),
    ],
)
def test_dates_come_back_as_given(estimator, same, tmp_path, start, zone, last):
    log = dated(start, zone)
    run, plain = estimator().run(log, tmp_path), estimator().run(room_log(18))
    assert run.windows["end"].tolist() == log["time"][[11, 17]].tolist()
    assert pd.read_csv(tmp_path / "windows.csv")["end"].iloc[-1] == last
    np.testing.assert_allclose(run.estimates["mean"], plain.estimates["mean"], rtol=1e-6)
    live = estimator()
    same([found for k in range(18) for found in live.update(log[k : k + 1])], run, rtol=1e-7)


def test_a_log_may_grow_through_a_change_of_offset(estimator, tmp_path):
    log = dated("2024-03-31 00:45", "Europe/Paris")
    text = log.assign(time=[time.isoformat() for time in log["time"]])
    estimator().run(text[:13], tmp_path)
    run = estimator().run(text, tmp_path, resume=True)
    assert run.windows["end"].tolist() == log["time"][[11, 17]].tolist()


def test_durations_equal_counts(estimator, same):
    timed = estimator(windows=sc.Sliding("12min", "6min"), horizon="4min").run(room_log(18))
    same(timed, estimator().run(room_log(18)))
    assert timed.forecasts["time"].tolist()[:4] == [720, 780, 840, 900]


def test_a_night_without_readings(estimator, tracking):
    log = pd.concat([room_log(14), room_log(12).assign(time=lambda log: log["time"] + 5e4)])
    run = estimator(tracking=tracking, windows=sc.Sliding("12min", "6min")).run(log)
    assert run.windows[["start", "end"]].to_numpy().tolist() == [[0, 660], [50_000, 50_360]]
    assert np.isfinite(run.estimates[["mean", "lower", "upper"]]).all(axis=None)


def test_forecast_errors_need_the_later_readings(estimator):
    log = room_log(18)
    run = estimator(room(offset={"co2": 30.0})).run(log)
    assert run.windows["forecast_nrmse_co2"].notna().tolist() == [True, False]
    assert run.reconstructions["observed"][0] == log["co2"][0] - 30


@pytest.mark.parametrize(
    ("seconds", "rows", "minutes"), [(5, 480, 10), (60, 40, 10), (900, 24, 60), (3600, 8, 60)]
)
def test_default_windows_suit_the_rate_of_the_log(tmp_path, seconds, rows, minutes):
    (tmp_path / "room.toml").write_text('[zones.office]\nvolume = 50\nsensors = { co2 = "co2" }')
    room_log(50, seconds).to_csv(tmp_path / "log.csv", index=False)
    job = load_target(str(tmp_path / "room.toml"), [tmp_path / "log.csv"])
    times = seconds * np.arange(1000.0)
    for policy in (job.estimator().windows, sc.Estimator(job.building).windows):
        assert policy.select(times, None) == slice(0, rows)
        assert times[policy.select(times, rows - 1).stop - 1] - times[rows - 1] == 60 * minutes
