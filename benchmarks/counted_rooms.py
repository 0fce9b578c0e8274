"""Score `fit` and `run` on real rooms whose people were counted, beside three baselines.

    python benchmarks/counted_rooms.py [rooms] [counts] [run] [steps] [corridor] [window]

rooms      each room's figures, and how well a bare room's air changes follow its withheld signal
counts     the gain from ten spot counts a room
run        each room's figures at the ends of `run`'s windows, with its defaults
steps      how far `run` depends on its step, on the bare classroom
corridor   what linking its corridor does to the counts of an office
window     the `window` engine on the bare rooms, with `laplace` and a window every 90 minutes

The rooms are in `$SEQCAL_DATA/data/counted`; docs/fit.md names their sources.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd

import seqcal
from seqcal import Sliding
from seqcal.app.target import load_target

DATA = Path(os.environ.get("SEQCAL_DATA", Path(__file__).parents[2] / "shared"))
ROOMS = DATA / "data/counted"
CASES = [f"{path.parent.name}/{path.stem}" for path in sorted(ROOMS.glob("*/*.toml"))]
STEP = "5min"
STEPS = (5, 10, 40)
COUNT_SEEDS = range(8)


@cache
def load(case):
    """Return the target, and its readings and counts as five-minute means."""
    path = ROOMS / f"{case}.toml"
    tables = [
        pd.read_csv(path.with_name(name), index_col="time", parse_dates=True).resample(STEP).mean()
        for name in ("readings.csv", "counts.csv")
    ]
    return load_target(str(path)), tables[0].join(tables[1]), tables[0].columns[-1]


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


@cache
def regression(case, hindsight=True):
    """Ridge regression on the room's own counts, each day predicted from other days."""
    _, table, last = load(case)
    excess = table["co2"] - table["co2"].quantile(0.02)
    spans = {0: 1, 1: 1, 2: 1, 3: 3, 6: 6}  # rows back: rows averaged
    spans |= {-1: 1, -2: 1, -5: 3} if hindsight else {}
    x = pd.DataFrame(
        {k: excess.rolling(n, min_periods=1).mean().shift(k) for k, n in spans.items()}
    )
    if case.endswith("signal"):
        opening = table[last].ffill() / table[last].max()
        x = x.join(x.mul(opening, axis=0).add_suffix("*")).assign(opening=100 * opening)
    x = x.assign(one=100.0)[table["people"].notna()].dropna()
    fold = pd.factorize(x.index.date)[0] % 4
    guess = pd.Series(np.nan, x.index)
    for held in range(4):
        known = x[fold != held].to_numpy()
        counts = table["people"][x.index[fold != held]].to_numpy()
        ridge = known.T @ known + 1000 * np.eye(known.shape[1])
        guess[fold == held] = x[fold == held] @ np.linalg.solve(ridge, known.T @ counts)
    return guess.clip(lower=0)


def inversion(case):
    """The mass balance solved for people, at the airflow and smoothing that best match the counts.

    That is more than a user could know, so no setting of the formula does better.
    """
    target, table, last = load(case)
    volume = target.building.zones["room"].volume
    opening = table[last].ffill() / table[last].max() if case.endswith("signal") else 0.0
    rows = regression(case).index
    errors = []
    for width in (1, 3, 5, 9, 13):
        co2 = table["co2"].interpolate().rolling(width, center=True, min_periods=1).mean()
        excess = co2 - table["co2"].quantile(0.02)
        slope = np.gradient(co2) * 12
        for base, full in product(np.geomspace(0.05, 10, 25), np.linspace(0, 10, 21)):
            people = (slope + (base + full * opening) * excess) * volume / 18_000
            errors.append(rms((people.clip(lower=0) - table["people"])[rows]))
    return min(errors)


def score(case, count_seed=None):
    target, table, _ = load(case)
    counts = None
    if count_seed is not None:
        in_use = table["people"][table["people"] >= 0.5]
        counts = in_use.sample(10, random_state=count_seed).round().sort_index().to_frame()
    result = seqcal.fit(target.building, target.readings, counts=counts)
    return judged(case, result.tracks, hindsight=True)


def run_tracks(case, **changes):
    """Return the rows of `run`'s tracks at which a window ends, and so have no hindsight."""
    target = load(case)[0]
    run = target.estimator(**changes).run(target.readings)
    return run.tracks[run.tracks["time"].isin(run.windows["end"])]


def score_run(case):
    return judged(case, run_tracks(case), hindsight=False)


def score_window(case):
    settings = {"engine": "window", "sampler": "laplace", "windows": Sliding(40, "90min")}
    return judged(case, run_tracks(case, horizon=1, **settings), hindsight=False)


def at_step(step):
    return run_tracks("classroom/bare", windows=Sliding(40, step)).set_index("time")["occupancy"]


def steps(pool):
    tracks = dict(zip(STEPS, pool.map(at_step, STEPS), strict=True))
    peak = max(track.max() for track in tracks.values())
    for one, other in combinations(STEPS, 2):
        apart = rms((tracks[one] - tracks[other]).dropna())
        print(f"steps {one} and {other}: {apart:.1f} people apart, {apart / peak:.1%} of the peak")


def judged(case, tracks, hindsight):
    _, table, last = load(case)
    track = tracks.drop(columns="zone").set_index("time").resample(STEP).mean()
    both = table.drop(columns=track.columns, errors="ignore").join(track).dropna(subset="occupancy")
    if "present" in both:
        there = both["present"].dropna() >= 0.5
        right = (both["occupied"][there.index] >= 0.5) == there
        return {"presence": right.groupby(there).mean().mean()}
    both = both.assign(trained=regression(case, hindsight)).dropna(subset=["people", "trained"])
    used = both[both["people"] >= 0.5]
    figures = {
        "fit": rms(both["occupancy"] - both["people"]),
        "trained": rms(both["trained"] - both["people"]),
        "zero": rms(both["people"]),
        "wiggle": both["occupancy"].diff().abs().sum() / both["people"].diff().abs().sum(),
        "held": (
            used["people"].between(used["occupancy_lower"] - 0.5, used["occupancy_upper"] + 0.5)
        ).mean(),
        "width": (used["occupancy_upper"] - used["occupancy_lower"]).mean()
        / rms(used["occupancy"] - used["people"]),
    }
    if case.endswith("bare") and case.replace("bare", "signal") in CASES:
        figures["follows"] = both["air_changes"].corr(both[last], method="spearman")
    return figures | {"ratio": figures["fit"] / figures["trained"]}


def scores(pool, cases, count_seed=None):
    rows = pool.map(score, cases, [count_seed] * len(cases))
    return pd.DataFrame(rows, cases)


def geometric_mean(values):
    return float(np.exp(np.log(values).mean()))


def show(table):
    print(table.round(2).to_string(na_rep=""))
    means = table[["held", "width", "presence"]].mean().round(2).to_dict()
    print(f"ratio {geometric_mean(table['ratio']):.2f}", means)


def corridor(evidence):
    """The log has hourly means. The corridor's volume is not known, so several are tried."""
    readings, counts = (
        pd.read_csv(DATA / f"data/rooms/office_and_corridor{end}.csv", index_col=0, parse_dates=[0])
        for end in ("", "_counts")
    )
    office = seqcal.Zone(56, seats=4, sensors={"co2": "co2"}, evidence=evidence)
    contact = seqcal.Column("door", seqcal.Normal(0.05, 0.05, 0))
    cases = {"alone": seqcal.Building(zones={"office": office})}
    for volume, (name, flow) in product((50, 150), {"door": None, "contact": contact}.items()):
        zones = {"office": office, "hall": seqcal.Zone(volume, sensors={"co2": "co2_corridor"})}
        ways = [seqcal.Exchange(("Atm", zone)) for zone in zones]
        ways.append(seqcal.Exchange(("office", "hall"), flow))
        cases[f"{name}, {volume} m³"] = seqcal.Building(zones=zones, exchanges=ways)
    for name, building in cases.items():
        both = (
            seqcal.fit(building, readings).tracks.query("zone == 'office'").join(counts, on="time")
        )
        used = both[both["people"] >= 0.5]
        held = used["people"].between(used["occupancy_lower"] - 0.5, used["occupancy_upper"] + 0.5)
        error = rms((both["occupancy"] - both["people"]).dropna())
        print(f"{', '.join([name, *evidence])}: RMSE {error:.2f}, held {held.mean():.0%}")


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["rooms", "counts"]
    os.environ["SEQCAL_THREADS"] = "1"
    with ProcessPoolExecutor() as pool:
        if "run" in wanted:
            show(pd.DataFrame(pool.map(score_run, CASES), CASES))
        if "window" in wanted:
            bare = [case for case in CASES if case.endswith("bare")]
            show(pd.DataFrame(pool.map(score_window, bare), bare))
        if "corridor" in wanted:
            corridor({})
            corridor({"window": "window"})
        if "steps" in wanted:
            steps(pool)
        if not {"rooms", "counts"}.intersection(wanted):
            sys.exit()
        table = scores(pool, CASES)
        counted = list(table["ratio"].dropna().index)
        ratio = geometric_mean(table["ratio"])
        if "rooms" in wanted:
            table["inversion"] = pd.Series(pool.map(inversion, counted), counted)
            show(table)
            for name in ("inversion", "zero"):
                print(f"{name}: ratio {geometric_mean(table[name] / table['trained']):.2f}")
        if "counts" in wanted:
            helped = [scores(pool, counted, seed)["ratio"] for seed in COUNT_SEEDS]
            gains = [f"{1 - geometric_mean(each) / ratio:.1%}" for each in helped]
            print(f"ten counts: ratio {geometric_mean(pd.concat(helped)):.2f}; gains {gains}")
