"""How cost grows with the number of zones, on simulated towers.

python benchmarks/scaling.py [growth] [real_time]
"""

import argparse
import timeit
import tracemalloc
from functools import partial

import numpy as np
from peak_memory import peak_bytes

import seqcal
from seqcal.inference.local_mode import find_local_mode
from seqcal.posterior.parameters import Catalogue
from seqcal.posterior.window_data import Window
from seqcal.posterior.window_posterior import WindowPosterior
from seqcal.scenarios.tower import tower


def measure(zones):
    """Return the seconds of a gradient, and the peak bytes of a posterior with its metric."""
    scenario = tower(zones, minutes=39)
    model, log = seqcal.Network(scenario.building), scenario.simulate()
    readings = log.reindex(columns=[output.column for output in model.outputs]).to_numpy()
    window = Window(scenario.times, readings, {}, np.zeros(readings.shape[1]))
    tracemalloc.start()
    posterior = WindowPosterior(Catalogue(model, seqcal.Gaussian()), window)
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


def real_time():
    """The first window, which starts from nothing, and the next, which has a memory."""
    for zones, sampler in ((100, "nuts"), (500, "laplace")):
        scenario = tower(zones, minutes=79)
        rooms = [n for n, z in scenario.building.zones.items() if z.sensors and n[0] == "R"]
        estimator = seqcal.Estimator(
            scenario.building, sampler=sampler, windows=seqcal.Sliding(40, 40)
        )
        for rows in (slice(0, 40), slice(40, 80)):
            readings, began = scenario.simulate().iloc[rows], timeit.default_timer()
            (estimate,) = estimator.update(readings)
            seconds, table = timeit.default_timer() - began, estimate.parameters
            truth = scenario.true_values(estimate.end)
            misses = [table["mean"][f"occupancy[{n}]"] - truth[f"occupancy[{n}]"] for n in rooms]
            print(
                f"{zones} zones, {sampler}: {seconds:.0f} s ({seconds / 60:.2f} of a minute), "
                f"converged {estimate.converged}, R-hat {table['r_hat'].max():.3f}, "
                f"ESS {table['ess'].min():.0f}, RMSE {np.sqrt(np.mean(np.square(misses))):.2f}, "
                f"peak memory so far {peak_bytes() / 1e9:.1f} GB",
                flush=True,
            )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (growth, real_time)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    for part in parser.parse_args().parts:
        parts[part]()
