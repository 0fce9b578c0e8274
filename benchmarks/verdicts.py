"""How often verdicts are right, on simulated rooms near the limit that break the model.

    python benchmarks/verdicts.py [ROOMS] [STANDARD]...

They are the rooms of simulated_rooms.py, with their air scaled until they are within a quarter of
the limit, and a sensor whose gain is off too. The truth is judged here, by other code.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from simulated_rooms import MINUTES, OUTDOOR, concentration, logged, room

import seqcal

FIRST_SEED = 3000  # the errors that verdicts allow for were chosen on seeds below this
NEAR = 1.25
GAIN_SD = 0.03


def en16798(people, excess, **_):
    return np.quantile(excess[people > 0], 0.95) / 800


def bb101(people, excess, **_):
    co2 = pd.Series(np.where(people > 0, OUTDOOR + excess, np.nan))
    worst_day = co2.groupby(co2.index // MINUTES).mean().max()
    return max(worst_day / 1500, co2.rolling(21).min().max() / 2000)


def ashrae(people, litres, area, **_):
    used = people > 0
    return (2.5 * people[used].mean() + 0.3 * area) / litres[used].mean()


STRAINS = {"en16798-ii": en16798, "bb101": bb101, "ashrae62.1": ashrae}


def near_the_limit(standard, seed):
    """Return a building, its readings, and how far it truly is from the limit, which is at 1."""
    rng = np.random.default_rng(seed)
    wanted = NEAR ** rng.uniform(-1, 1)
    while True:
        building, people, changes, source = room(rng)
        volume = building.zones["room"].volume
        facts = {"people": people, "area": volume / rng.uniform(2.4, 3.6)}
        trial = partial(_trial, STRAINS[standard], facts, changes * volume / 3.6, source, changes)
        trial = partial(trial, rng.integers(1 << 30))
        if trial(-2.5)[0] > wanted > trial(2.5)[0]:  # else it is too thinly used ever to get there
            scale = brentq(lambda x, trial=trial: trial(x)[0] - wanted, -2.5, 2.5, xtol=0.005)
            strain, seen = trial(scale)
            return building, logged(rng, seen * rng.normal(1, GAIN_SD)), strain


def _trial(strain, facts, litres, source, changes, seed, log_scale):
    scale = np.exp(log_scale)
    excess, seen = concentration(np.random.default_rng(seed), source, scale * changes)
    return strain(**facts, excess=excess, litres=scale * litres), seen


def one_room(standard, seed):
    building, readings, strain = near_the_limit(standard, seed)
    verdict = seqcal.fit(building, readings).answers(standard)["rooms"]["room"]["verdict"]
    return verdict | {"truth": "meets" if strain <= 1 else "fails"}


if __name__ == "__main__":
    rooms = int(sys.argv[1]) if sys.argv[1:] else 200
    for name in sys.argv[2:] or STRAINS:
        with ProcessPoolExecutor() as pool:
            seeds = range(FIRST_SEED, FIRST_SEED + rooms)
            table = pd.DataFrame(pool.map(partial(one_room, name), seeds))
        given = table[table["result"] != "unclear"]
        right = given["result"] == given["truth"]
        print(
            f"{name}: of {rooms} simulated rooms, {(table['truth'] == 'meets').sum()} meet it. "
            f"{len(given)} got a verdict, of mean probability {given['probability'].mean():.1%}, "
            f"and {right.sum()} were right ({right.mean():.1%}).",
            flush=True,
        )
