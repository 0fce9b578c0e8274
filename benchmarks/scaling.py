"""How cost grows with the number of zones, on simulated towers.

python benchmarks/scaling.py [growth] [hundred] [thousand] [--released CHECKOUT]

CHECKOUT is one of the first release, installed in its own .venv.
"""

import argparse
import subprocess
import sys
import tempfile
import timeit
import tracemalloc
from functools import partial
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd

import seqcal
from seqcal.core.inference.modes import find_local_mode
from seqcal.engines.posterior.observations import Window
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.scenarios.tower import tower

SEEDS = 5


def measure(zones):
    """Return the seconds of a gradient, and the peak bytes of a posterior with its metric."""
    scenario = tower(zones, minutes=39)
    model, log = seqcal.Network(scenario.building), scenario.simulate()
    readings = log.reindex(columns=[output.column for output in model.outputs]).to_numpy()
    window = Window(scenario.times, readings, {}, np.zeros(readings.shape[1]))
    tracemalloc.start()
    posterior = WindowPosterior(ParameterSpace(model, seqcal.Gaussian()), window)
    find_local_mode(posterior, posterior.initial, rounds=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    gradient = partial(posterior.gradient, posterior.initial)
    return np.array([min(timeit.repeat(gradient, number=20, repeat=10)) / 20, peak])


def growth():
    measure(8)  # compiles
    costs = {zones: measure(zones) for zones in (8, 80, 800)}
    for zones, (seconds, peak) in costs.items():
        print(f"{zones} zones: gradient {1e6 * seconds:.0f} µs, peak memory {peak / 1e6:.0f} MB")
    print("from 80 to 800: time ×{:.1f}, memory ×{:.1f}".format(*costs[800] / costs[80]))


def windows(python, *arguments):
    """Estimate a tower's windows in a process of its own, which may be another version's."""
    call = [python, Path(__file__).resolve().with_name("tower_windows.py"), *map(str, arguments)]
    with tempfile.TemporaryDirectory() as elsewhere:  # than this checkout's package
        done = subprocess.run(call, check=True, stdout=subprocess.PIPE, text=True, cwd=elsewhere)
    return pd.read_csv(StringIO(done.stdout))


def hundred(released):
    """The first window, which starts from nothing, and the next, which has a memory."""
    pythons = {"this": sys.executable}
    if released:
        pythons["released"] = Path(released).resolve() / ".venv/bin/python"
    tables = []
    for seed in range(SEEDS):
        for version, python in pythons.items():
            tables.append(windows(python, 100, "nuts", 40, 2, seed).assign(version=version))
            print(tables[-1].round(2).to_string(index=False, header=len(tables) == 1), flush=True)
    for version, rows in pd.concat(tables).groupby("version", sort=False):
        first, later = rows.groupby("window")["seconds"].median()
        by_seed = np.sqrt((rows["rmse"] ** 2).groupby(rows["seed"]).mean())
        print(
            f"{version}: {rows['converged'].sum()} of {len(rows)} converged; median "
            f"{rows['seconds'].median():.1f} s (first {first:.1f}, next {later:.1f}), mean "
            f"{rows['seconds'].mean():.1f} s; RMSE by seed {by_seed.round(2).tolist()}"
        )


def thousand():
    """One-minute readings, with the default of a window every ten."""
    print(windows(sys.executable, 1000, "laplace", 10, 6, 0).round(3).to_string(index=False))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["growth", "hundred", "thousand"])
    parser.add_argument("--released")
    options = parser.parse_args()
    parts = {"growth": growth, "hundred": partial(hundred, options.released), "thousand": thousand}
    for part in options.parts:
        parts[part]()
