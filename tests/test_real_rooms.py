"""Public measurements. The whole of each log is in benchmarks/real_rooms.py."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from seqcal.workflows.target import load_job

ROOMS = Path(__file__).parents[1] / "benchmarks" / "rooms"


def job_for(shared, name, **settings):
    log = shared / "data" / "rooms" / f"{name}.csv"
    return load_job(str(ROOMS / f"{name}.toml"), [log], {"sampler": "laplace", **settings})


@pytest.mark.parametrize("tracking", ["adaptive", "paper"])
def test_a_classroom_day_follows_the_counts(shared, tracking):
    job = job_for(shared, "classroom", tracking=tracking, step=40 if tracking == "adaptive" else 20)
    track = job.estimator(horizon=1).run(job.readings[:1440]).track("occupancy[room]")
    counts = pd.read_csv(
        shared / "data/rooms/classroom_counts.csv", parse_dates=["time"], index_col="time"
    )
    assert track["mean"].corr(counts["people"]) > 0.7


def test_the_office_runs_through_its_clock_change(shared):
    job = job_for(shared, "office")
    run = job.estimator().run(job.readings["2022-10-29 12:00":"2022-10-30 16:00"])
    assert (run.windows["end"].diff().dropna() == pd.Timedelta("4h")).all()
    assert run.windows["end"].iloc[-1] > pd.Timestamp("2022-10-30 04:00+00:00")
    assert run.track("occupancy[office]")["mean"].max() < 1  # a weekend


def test_the_test_cell_is_fitted_open_loop(shared):
    job = job_for(shared, "armadillo", sampler="nuts")
    fit = job.estimator().run(job.readings[:232]).reconstructions.query("zone == 'cell'")
    assert np.sqrt(((fit["mean"] - fit["observed"]) ** 2).mean()) <= 0.743
