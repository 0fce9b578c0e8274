"""Smallest ESS a second and a gradient, on three windows of the eight zones, beside other samplers.

    python benchmarks/ess_per_second.py [--seeds 5] [--peers NumPyro,...] [--peer-seeds N]

Needs the `benchmark` extra. The ESS is the least of any parameter, in the bulk or the tails, and
one estimator judges all draws. Times include warm-up, and leave out building and compiling the
model. `nuts` is charged for its search for the mode, and for every evaluation as if it were a
gradient. NumPyro and nutpie are given that mode for nothing, as their own random starts would end
in poor local modes.
"""

import argparse
import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from peer_numpyro import numpyro_sampler
from peer_nutpie import nutpie_sampler
from threadpoolctl import threadpool_limits

import seqcal
from seqcal.core.convergence import diagnose
from seqcal.engines.posterior.observations import Window
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.util.threads import available_threads

SCENARIO = seqcal.get_scenario("eight-zone")
WINDOWS = {"before": 11, "across": 101, "after": 161}  # the move, by their first rows
ROWS = 40
WARM_UP = DRAWS = 1000  # of each chain of NumPyro and nutpie
PEERS = ("NumPyro", "nutpie-diagonal", "nutpie-low-rank", "ram-paper")


class CountedPosterior(WindowPosterior):
    """Sends each evaluation through Python, to count it. That is too slow to be timed."""

    releases_gil = False
    evaluations = 0

    def _mixed_density(self, theta):
        self.evaluations += 1
        return super()._mixed_density(theta)

    def sensitivity(self, theta, fit):
        self.evaluations += self.size  # it simulates at most once for each parameter
        return super().sensitivity(theta, fit)


def load_readings():
    folder = Path(os.environ.get("SEQCAL_DATA", Path(__file__).parents[2] / "shared"))
    path = folder / "reference" / "eight_zone_readings.csv"
    if path.exists():
        return pd.read_csv(path, index_col="time")
    print("No reference readings in $SEQCAL_DATA: simulating others with seed 0.")
    return SCENARIO.simulate(0)


def pose(readings, kind=WindowPosterior):
    space = ParameterSpace(seqcal.Network(SCENARIO.building), seqcal.Gaussian())
    values = readings[[output.column for output in space.outputs]].to_numpy()
    return kind(space, Window(readings.index.to_numpy(float), values, {}, np.zeros(16)))


def own_sampler(name, readings, kind=WindowPosterior):
    sampler, problem = seqcal.get_sampler(name), pose(readings, kind)

    def sample(seed):
        draws = sampler.sample(problem, np.random.default_rng(seed), {}).draws
        return draws, getattr(problem, "evaluations", np.nan)

    return sample


def peer_sampler(name, readings):
    if name == "ram-paper":
        return own_sampler(name, readings)
    problem = pose(readings)
    mode = seqcal.find_modes(problem, np.random.default_rng(0))[0].theta
    if name == "NumPyro":
        return numpyro_sampler(SCENARIO.building, problem, mode, WARM_UP, DRAWS)
    return nutpie_sampler(problem, mode, WARM_UP, DRAWS, low_rank=name.endswith("low-rank"))


def measure(sample, seed):
    began = time.perf_counter()
    draws, gradients = sample(seed)
    seconds = time.perf_counter() - began
    found = diagnose(draws)
    return {
        "seconds": seconds,
        "bulk": found.bulk_ess.min(),
        "tail": found.tail_ess.min(),
        "r_hat": found.r_hat.max(),
        "a second": found.least_ess / seconds,
        "a thousand gradients": 1e3 * found.least_ess / gradients,
    }


def window_rows(readings, options):
    """Yield each sampler's name, with the figures of one seed."""
    for seed in range(options.seeds):
        counted = measure(own_sampler("nuts", readings, CountedPosterior), seed)
        timed = measure(own_sampler("nuts", readings), seed)
        yield "nuts", timed | {"a thousand gradients": counted["a thousand gradients"]}
    for name in filter(None, options.peers.split(",")):
        figures = partial(measure, peer_sampler(name, readings))
        for seed in range(options.peer_seeds or options.seeds):
            yield name, figures(seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--peers", default=",".join(PEERS))
    parser.add_argument("--peer-seeds", type=int, help="fewer, since they take minutes each")
    options = parser.parse_args()
    if unknown := set(options.peers.split(",")) - {"", *PEERS}:
        parser.error(f"unknown peer {unknown.pop()}; choose from {', '.join(PEERS)}")
    readings = load_readings()
    print(f"Simulated readings, {available_threads()} threads.")
    rows = []
    with threadpool_limits(1, "blas"):  # as in a run
        for name in ("nuts", "ram-paper:steps=100"):
            own_sampler(name, readings.iloc[:ROWS])(0)  # which compiles
        for window, first in WINDOWS.items():
            for name, figures in window_rows(readings.iloc[first : first + ROWS], options):
                rows.append({"sampler": name, "window": window, **figures})
                print(window, name, *(f"{key} {x:.4g};" for key, x in figures.items()), flush=True)

    table = pd.DataFrame(rows)
    for figure in ("a second", "a thousand gradients"):
        medians = table.pivot_table(figure, "sampler", "window", "median", margins=True, sort=False)
        medians = medians.drop("All")
        print(f"\nMedian ESS {figure}:\n{medians.round(2)}")
        print(f"nuts over each:\n{(medians.loc['nuts'] / medians.drop('nuts')).round(1)}")


if __name__ == "__main__":
    main()
