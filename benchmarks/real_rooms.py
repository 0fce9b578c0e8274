"""seqcal on public measurements. Head counts are read here, by the scorer, and nowhere else.

python benchmarks/real_rooms.py [classroom] [formulas] [baselines] [teaching] [office] [armadillo]

The logs are looked for in data/rooms of $SEQCAL_DATA, else of ../shared; docs/real-rooms.md says
where to get them.
"""

import argparse
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from attrs import evolve

from seqcal import Column, Normal
from seqcal.workflows.target import load_target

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


def score(label, track, counts):
    counts = counts.reindex(track.index)
    occupied, line = counts > 0, f"{label}: RMSE {rmse(track['mean'] - counts):.1f}"
    if track["mean"].nunique() > 1:
        line += f", correlation {track['mean'].corr(counts):.2f}"
    line += f", mean while empty {track['mean'][~occupied].mean():.2f}"
    if "lower" in track:
        held = (track["lower"] - 1 <= counts) & (counts <= track["upper"] + 1)
        line += f", held while occupied {held[occupied].mean():.0%}"
    print(line, flush=True)


def head_counts():
    return pd.read_csv(ROOMS / "classroom_counts.csv", parse_dates=["time"], index_col="time")[
        "people"
    ]


def classroom(options, label="adaptive", **settings):
    given = {"sampler": options.sampler, "window": options.window, "step": options.step}
    job = job_for("classroom", **given | settings)
    run = job.estimator(horizon=1).run(job.readings)
    score(label, run.track("occupancy[room]"), head_counts())
    print(" ", verdicts(run))


def textbook(log, outdoor, flow_factor=1.0):
    """Invert the CO2 balance on trailing half-hour means, with a multiple of the nameplate flow."""
    co2 = log["co2"].rolling("30min").mean()
    flow = flow_factor * log["damper"].rolling("30min").mean() / 100 * 4800 / 3600
    return ((486 * co2.diff() / 60 + flow * (co2 - outdoor)) / 5).clip(lower=0)


def calibrated_textbook(log, counts):
    """Give each day the flow factor that best fits the counts of the other days."""
    guesses = pd.DataFrame(
        {factor: textbook(log, 450, factor).clip(upper=84) for factor in np.arange(0.1, 1.5, 0.02)}
    )
    errors = (guesses.sub(counts, axis=0) ** 2).groupby(log.index.date).sum()
    best = (errors.sum() - errors).idxmin(axis=1)
    return pd.concat(day[best[date]] for date, day in guesses.groupby(log.index.date))


def formulas(options):
    log, counts = job_for("classroom").readings, head_counts()
    window_ends = log.index[log.index.to_series().groupby(log.index.date).cumcount() % 10 == 9]
    for label, people in {
        "always the mean count": pd.Series(counts.mean(), log.index),
        "textbook inversion, 450 ppm outdoors, capped at the seats": textbook(log, 450).clip(0, 84),
        "the same, with a flow factor fitted on other days": calibrated_textbook(log, counts),
    }.items():
        score(label, people[window_ends].to_frame("mean"), counts)


def baselines(options):
    classroom(options, "ekf", sampler="ekf")
    classroom(options, "paper tracking", tracking="paper", sampler="laplace")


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
    score("against the publisher's estimate of occupancy", run.track("occupancy[room]"), counts)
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


def armadillo(options):
    """One window of 232 rows. With Gaussian errors its reconstruction is open-loop."""
    job = job_for("armadillo", sampler=options.sampler)
    cell = job.building.zones["cell"]
    sunny = evolve(cell, heat=[*cell.heat, Column("I_sol", Normal(1, 2, 0))])
    readings = pd.read_csv(ROOMS / "armadillo.csv").rename(columns={"Time": "time"}).iloc[:232]
    for label, zone in (("heater and outdoor temperature", cell), ("with sunshine too", sunny)):
        run = (
            evolve(job, building=evolve(job.building, zones={"cell": zone}))
            .estimator()
            .run(readings)
        )
        fit = run.reconstructions.query("zone == 'cell'")
        print(f"{label}: open-loop RMSE {rmse(fit['mean'] - fit['observed']):.3f} K", verdicts(run))


if __name__ == "__main__":
    parts = {f.__name__: f for f in (classroom, formulas, baselines, teaching, office, armadillo)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--sampler", default="nuts")
    parser.add_argument("--window", help="for the classroom")
    parser.add_argument("--step", help="for the classroom")
    arguments = parser.parse_args()
    if not ROOMS.is_dir():
        print(f"Skipped: there is no {ROOMS}. Set SEQCAL_DATA.")
        sys.exit()
    for part in arguments.parts:
        print(f"== {part}", flush=True)
        parts[part](arguments)
