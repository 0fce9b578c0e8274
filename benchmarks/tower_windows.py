"""Time and score each window of a simulated tower, as CSV. `scaling.py` calls this.

python benchmarks/tower_windows.py ZONES SAMPLER STEP WINDOWS SEED
"""

import sys
import time

import numpy as np
import pandas as pd
from peak_memory import peak_bytes

import seqcal
from seqcal.scenarios.tower import tower

ROWS = 40
SLACK = 0.05  # people, since an interval's end may only approach an empty room's zero


def scores(scenario, estimate):
    """Compare with the truth at the window's end: occupancy where there are sensors, and air."""
    truth = pd.Series(scenario.true_values(estimate.end))
    zones = scenario.building.zones.items()
    people = [f"occupancy[{name}]" for name, zone in zones if zone.sensors and zone.occupancy]
    air = [name for name in truth.index if name.startswith("airflow")]
    table = estimate.parameters
    lower, upper = table["lower"], table["upper"]
    return {
        "rmse": np.sqrt(((table["mean"][people] - truth[people]) ** 2).mean()),
        "people_held": truth[people].between(lower[people] - SLACK, upper[people] + SLACK).mean(),
        "air_held": truth[air].between(lower[air], upper[air]).mean(),
    }


def windows(zones, sampler, step, count, seed):
    scenario = tower(zones, minutes=ROWS + step * (count - 1) - 1, seed=seed)
    readings = scenario.simulate(seed)
    policy = seqcal.Sliding(ROWS, step)
    estimator = seqcal.Estimator(scenario.building, sampler=sampler, windows=policy)
    ends = ROWS + step * np.arange(count)
    for window, (first, end) in enumerate(zip([0, *ends], ends, strict=False)):
        began = time.perf_counter()
        (estimate,) = estimator.update(readings.iloc[first:end])
        yield {
            "seed": seed,
            "window": window,
            "seconds": time.perf_counter() - began,
            "converged": estimate.converged,
            **scores(scenario, estimate),
            "peak_gb": peak_bytes() / 1e9,
        }


if __name__ == "__main__":
    zones, sampler, *numbers = sys.argv[1:]
    list(windows(5, sampler, ROWS, 1, 0))  # which compiles
    print(pd.DataFrame(windows(int(zones), sampler, *map(int, numbers))).to_csv(index=False))
