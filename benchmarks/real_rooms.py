"""`run` on public measurements with heat or untidy logs. `counted_rooms` scores the counts.

python benchmarks/real_rooms.py [teaching] [office]

The logs are looked for in data/rooms of $SEQCAL_DATA, else of ../shared; docs/real-rooms.md says
where to get them.
"""

import argparse
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from seqcal.app.target import load_target

HERE = Path(__file__).parent
ROOMS = Path(os.environ.get("SEQCAL_DATA", HERE.parents[1] / "shared")) / "data" / "rooms"


def job_for(name, **settings):
    return load_target(str(HERE / "rooms" / f"{name}.toml"), [ROOMS / f"{name}.csv"], settings)


def rmse(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


def verdicts(run):
    windows = run.windows
    return (
        f"{len(windows)} windows, {windows['converged'].mean():.1%} converged, "
        f"{windows['misfit'].mean():.1%} misfit, median {windows['seconds'].median():.2f} s"
    )


def score(track, counts):
    counts = counts.reindex(track.index)
    occupied = counts > 0
    held = (track["lower"] - 1 <= counts) & (counts <= track["upper"] + 1)
    return (
        f"RMSE {rmse(track['mean'] - counts):.1f}, correlation {track['mean'].corr(counts):.2f}, "
        f"mean while empty {track['mean'][~occupied].mean():.2f}, "
        f"held while occupied {held[occupied].mean():.0%}"
    )


def teaching(options):
    """Forecasts are given the logged weather, damper and valve, and nothing about people."""
    job = job_for("teaching_room", sampler=options.sampler)
    run, observed = job.estimator().run(job.readings), job.readings["T"]
    table = run.forecasts.query("quantity == 'temperature' and zone == 'room'").merge(
        run.windows[["window", "end"]]
    )
    for hours in (2, 6):
        rows = table[
            (table["time"] - table["end"] == pd.Timedelta(hours=hours))
            & table["time"].isin(observed.index)
        ]
        later, now = observed[rows["time"]].to_numpy(), observed[rows["end"]].to_numpy()
        held = ((rows["reading_lower"] <= later) & (later <= rows["reading_upper"])).mean()
        print(
            f"{hours} h ahead: {rmse(rows['mean'] - later):.2f} K, "
            f"persistence {rmse(now - later):.2f} K, bands hold {held:.0%}"
        )
    counts = pd.read_csv(
        ROOMS / "teaching_room.csv", parse_dates=["datetime"], index_col="datetime"
    )["occ"]
    print("against the publisher's estimate:", score(run.track("occupancy[room]"), counts))
    print(" ", verdicts(run))


def office(options):
    job = job_for("office", sampler=options.sampler)
    run = job.estimator().run(job.readings)
    people = run.track("occupancy[office]")["mean"]
    working = (people.index.day_of_week < 5) & (people.index.hour >= 9) & (people.index.hour < 17)
    print(f"{people.index[0]} to {people.index[-1]}: {verdicts(run)}")
    print(
        f"  mean occupancy {people[working].mean():.2f} in working hours, "
        f"{people[~working].mean():.2f} outside"
    )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (teaching, office)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--sampler", default="nuts")
    arguments = parser.parse_args()
    if not ROOMS.is_dir():
        print(f"Skipped: there is no {ROOMS}. Set SEQCAL_DATA.")
        sys.exit()
    for part in arguments.parts:
        print(f"== {part}", flush=True)
        parts[part](arguments)
