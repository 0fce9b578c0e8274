"""Simulation-based calibration of the `rooms` engine, on fresh rooms of its own population.

    python benchmarks/room_calibration.py [ROOMS]

If the posterior is right, the truth's rank among the draws is uniform (Talts and others, 2018).
For each kind of plant, this prints how often the 95% and the 50% intervals hold the truth, and the
largest distance of the ranks' distribution from the uniform one.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.stats import kstest
from threadpoolctl import threadpool_limits

from seqcal.engines.rooms.copula import Scores
from seqcal.engines.rooms.features import Scales, features_of
from seqcal.engines.rooms.paths import Bounds, Sampling
from seqcal.engines.rooms.population.floor import simulate_room
from seqcal.engines.rooms.posterior import RoomPosterior, RowPosterior
from seqcal.engines.rooms.room_values import StatedAir, WeighedRoom
from seqcal.engines.rooms.weights import weights_at

SEED = 10**6  # which no training uses
LEAST_ROWS = 6  # in use


def figures(people, air, outdoor, excess, logged, row):
    """Return what is checked, for (draws, rows) or for the truth as one draw."""
    used = (people > 0) & logged
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "air in use": (air * used).sum(axis=1) / used.sum(axis=1),
            "air a person": (air * used).sum(axis=1) / (people * used).sum(axis=1),
            "person-hours": (people * used).sum(axis=1),
            "hours in use": used.sum(axis=1),
            "CO2 in use": (excess * used).sum(axis=1) / used.sum(axis=1),
            "people at a time": people[:, row],
            "air at a time": air[:, row],
            "outdoor at a time": outdoor[:, row],
        }


def ranks(number):
    rng = np.random.default_rng([SEED, number])
    log, truth, _, plant = simulate_room(rng, rng.choice([1, 2, 4, 7]))
    logged = log.logged()
    if truth.broken or ((truth.people > 0) & logged).sum() < LEAST_ROWS:
        return None
    # Counts are used by `seqcal.fit`, in a step that this check of the network leaves out.
    if (log.get("people") > 0).any():
        return None
    weights, scores = weights_at(None), Scores(number)
    given = features_of(log, Scales.of(log))
    outputs, _, summary = weights.network(given)
    room = RoomPosterior(summary)
    values = WeighedRoom(room, weights.population, StatedAir()).draw(scores).values
    rows = RowPosterior(outputs, given, room.usual_air)
    paths = Sampling(log, rows, values, Bounds(), scores).paths(whole=True)
    # A row is chosen by the readings alone, the likelier the higher its CO2.
    height = logged * (given.level.clip(0) + 10.0)
    row = rng.choice(len(log), p=height / height.sum())
    drawn = figures(paths.people, paths.air, paths.outdoor, paths.excess, logged, row)
    true = figures(
        *(x[None] for x in (truth.people, truth.air, truth.outdoor, truth.excess)), logged, row
    )
    found = {"plant": plant}
    for name, draws in drawn.items():
        draws = draws[np.isfinite(draws)]
        ties = np.isclose(draws, true[name], rtol=1e-4)
        below = ((draws < true[name]) & ~ties).sum()
        found[name] = (below + rng.random() * (ties.sum() + 1)) / (len(draws) + 1)
    return found


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 4000
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        table = pd.DataFrame(filter(None, pool.map(ranks, range(count), chunksize=20)))
    groups = pd.concat([table, table.assign(plant="all")]).groupby("plant")
    print(groups.size().to_frame("rooms").T.to_string())
    summaries = {
        "The 95% interval holds the truth": lambda x: x.between(0.025, 0.975).mean(),
        "The 50% interval holds the truth": lambda x: x.between(0.25, 0.75).mean(),
        "Mean rank": "mean",
        "Distance from uniform ranks": lambda x: kstest(x, "uniform").statistic,
    }
    for title, summary in summaries.items():
        print(f"\n{title}\n{groups.agg(summary).T.round(2).to_string()}")
