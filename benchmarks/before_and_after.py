"""What `fit` says of a change, on simulated rooms. The simulator shares no code with the estimator.

    python benchmarks/before_and_after.py [--count N]

Each log has three to five days before the change, and as many after. Rough rooms are those of
`simulated_rooms`, with timers, airings, two compartments and a lagging sensor. Plain rooms have one
steady flow, and are well mixed.
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import simulated_rooms
from scipy.signal import lfilter

import seqcal

# Each case: whether its rooms are plain, and the ranges of the factors on the air and on the crowd.
CASES = {
    "air and crowd change": (False, (0.33, 3), (0.6, 1.6)),
    "only the crowd, plain": (True, (1, 1), (0.4, 2.5)),
    "only the crowd, rough": (False, (1, 1), (0.4, 2.5)),
    "a doubling, plain": (True, (2, 2), (0.6, 1.6)),
}


def well_mixed(source, changes, half):
    """Return the excess CO2 at each minute, where each half of the log has one rate."""
    levels = [np.zeros(1)]
    for part, rate in zip(np.split(source, [half]), changes[[0, half]], strict=True):
        kept = np.exp(-rate / 60)
        levels.append(lfilter([(1 - kept) / rate], [1, -kept], part, zi=[kept * levels[-1][-1]])[0])
    return np.concatenate(levels)[:-1]


def simulate(seed, case):
    """Return a building, its readings, the time of the change, and the true ratio of air in use."""
    is_plain, *ranges = CASES[case]
    rng = np.random.default_rng([seed, list(CASES).index(case)])
    more_air, more_people = (np.exp(rng.uniform(*np.log(each))) for each in ranges)
    volume = float(np.exp(rng.uniform(np.log(30), np.log(500))))
    seats, days = max(3, round(volume / rng.uniform(6, 20))), int(rng.integers(3, 6))
    crowds = (seats, max(1, round(seats * more_people)))
    people = np.concatenate([simulated_rooms.schedule(rng, days, each) for each in crowds])
    is_after = np.arange(len(people)) >= (half := len(people) // 2)
    steady = np.full(len(people), np.exp(rng.uniform(np.log(0.4), np.log(3))))
    changes = steady if is_plain else simulated_rooms.ventilation(rng, people)
    changes = changes * np.where(is_after, more_air, 1)
    source = people * 5.0 * 1.2 ** rng.standard_normal() * 3600 / volume
    excess = (
        well_mixed(source, changes, half)
        if is_plain
        else simulated_rooms.concentration(rng, source, changes)[1]
    )
    before, after = (changes[(people > 0) & side].mean() for side in (~is_after, is_after))
    building = seqcal.Building(zones={"room": seqcal.Zone(volume, sensors={"co2": "co2"})})
    time = simulated_rooms.minutes(len(people))[half]
    return building, simulated_rooms.logged(rng, excess), time, after / before


def score(seed, case):
    building, readings, time, truth = simulate(seed, case)
    stated, found = (
        seqcal.fit(building, readings, change=change).answers()["rooms"]["room"]["change"]
        for change in (time, None)
    )
    ratio = stated["air_changes_ratio"]
    is_near = found is not None and abs(pd.Timestamp(found["time"]) - time) <= pd.Timedelta("1D")
    return {
        "the interval holds the ratio": ratio["lower"] <= truth <= ratio["upper"],
        "its upper over its lower end": ratio["upper"] / ratio["lower"],
        "called better": stated["result"] == "better",
        "called worse": stated["result"] == "worse",
        "named without being stated": found is not None,
        "and within a day": is_near,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100)
    seeds = range(parser.parse_args().count)
    os.environ["SEQCAL_THREADS"] = "1"
    with ProcessPoolExecutor() as pool:
        means = {c: pd.DataFrame(pool.map(partial(score, case=c), seeds)).mean() for c in CASES}
    print(pd.DataFrame(means).round(2).to_string())
