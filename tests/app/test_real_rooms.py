"""Public measurements. The whole of each log is in benchmarks/real_rooms.py."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import seqcal
from seqcal.app.target import load_target

ROOMS = Path(__file__).parents[2] / "benchmarks" / "rooms"


def job_for(shared, name, **settings):
    log = shared / "data" / "rooms" / f"{name}.csv"
    return load_target(str(ROOMS / f"{name}.toml"), [log], {"sampler": "laplace", **settings})


@pytest.mark.slow
def test_classroom_counts_beat_a_formula_that_is_told_the_nameplate_flow(shared):
    job = job_for(shared, "classroom", step=40)
    log = job.readings.iloc[: 2 * 1440]
    track = job.estimator(horizon=1).run(log).track("occupancy[room]")
    counts = pd.read_csv(
        shared / "data/rooms/classroom_counts.csv", parse_dates=["time"], index_col="time"
    )["people"][track.index]
    smooth = log.rolling("30min").mean()
    flow = smooth["damper"] / 100 * 4800 / 3600
    formula = (486 * smooth["co2"].diff() / 60 + flow * (smooth["co2"] - 450)) / 5

    def rmse(people):
        return np.sqrt(((people - counts) ** 2).mean())

    assert rmse(track["mean"]) < rmse(formula.clip(0, 84))
    assert rmse(track["mean"]) < 0.6 * rmse(counts.mean())
    assert track["mean"][counts == 0].mean() < 0.03 * counts.max()


def test_the_office_runs_through_its_clock_change(shared):
    job = job_for(shared, "office")
    run = job.estimator().run(job.readings["2022-10-29 12:00":"2022-10-30 16:00"])
    assert (run.windows["end"].diff().dropna() == pd.Timedelta("4h")).all()
    assert run.windows["end"].iloc[-1] > pd.Timestamp("2022-10-30 04:00+00:00")
    assert run.track("occupancy[office]")["mean"].max() < 1  # a weekend


def test_the_test_cell_is_fitted_open_loop(shared):
    job = job_for(shared, "armadillo", sampler="nuts")
    fit = job.estimator().run(job.readings.iloc[:232]).reconstructions.query("zone == 'cell'")
    assert np.sqrt(((fit["mean"] - fit["observed"]) ** 2).mean()) == pytest.approx(0.243, abs=0.005)


@pytest.mark.slow
def test_the_classrooms_track_does_not_zigzag_from_window_to_window_at_night(shared):
    job = load_target(str(shared / "data/counted/classroom/bare.toml"))
    run = job.estimator().run(job.readings[:"2018-09-09 04:00"])
    night = run.tracks.set_index("time")["occupancy"]["2018-09-09 01:00":]
    assert night.diff().abs().mean() < 0.5


@pytest.mark.slow
def test_the_window_engine_holds_the_counts_of_a_classroom_with_demand_control(shared):
    folder = shared / "data/counted/classroom"
    readings, counts = (
        pd.read_csv(folder / name, index_col="time", parse_dates=True)
        for name in ("readings.csv", "counts.csv")
    )
    room = seqcal.Building(zones={"room": seqcal.Zone(486, seats=84, sensors={"co2": "co2"})})
    windows = seqcal.Sliding(40, 50)
    estimator = seqcal.Estimator(room, engine="window", sampler="laplace", windows=windows)
    track = estimator.run(readings[: 2 * 1440]).track("occupancy[room]").join(counts)
    used = track[track["people"] > 0]
    assert len(used) > 15
    assert used["people"].between(used["lower"], used["upper"]).mean() > 0.8
