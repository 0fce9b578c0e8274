"""How often `fit`'s intervals hold the true heat loss, on simulated buildings.

    python benchmarks/simulated_heat.py [BUILDINGS]

Each has up to three rooms, and a hidden mass behind each that noise pushes. The building file
gives the volumes and the links alone, so every prior is a default.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.linalg import expm, solve_continuous_lyapunov

import seqcal

FIRST_SEED = 1000
FIGURES = ["heat_loss", "time_constant[1]", "heat_capacity"]


def spread(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def random_network(rng, volumes):
    """Return the capacities, the conductances between nodes, and those to the outside."""
    rooms = len(volumes)
    capacities = np.append(spread(rng, 2e3, 1e4, rooms), spread(rng, 2e4, 2e5, rooms))
    links = np.zeros((2 * rooms, 2 * rooms))
    for i, volume in enumerate(volumes):
        links[i, rooms + i] = volume * spread(rng, 1, 8)
        if i:
            links[i - 1, i] = spread(rng, 10, 80)
    outside = np.tile(volumes, 2) * spread(rng, 0.08, 0.6, 2 * rooms)
    return capacities * np.tile(volumes, 2), links + links.T, outside


def describe(volumes):
    names = [f"room{i}" for i in range(len(volumes))]
    walls = [seqcal.Wall(pair) for pair in pairwise(names)]
    for name in names:
        pairs = [(name, f"{name}_mass"), (f"{name}_mass", "Atm"), (name, "Atm")]
        walls += map(seqcal.Wall, pairs)
    zones = {
        name: seqcal.Zone(volume, sensors={"temperature": name}, heat=seqcal.Column(f"{name}_W"))
        for name, volume in zip(names, volumes, strict=True)
    }
    return seqcal.Building(
        ambient=seqcal.Boundary(temperature=seqcal.Column("outdoor")),
        zones=zones,
        masses={f"{name}_mass": seqcal.Mass() for name in names},
        walls=walls,
    )


def simulate(seed):
    """Return a building, its log, and the true figures."""
    rng = np.random.default_rng(seed)
    rooms = rng.choice([1, 2, 3], p=[0.6, 0.3, 0.1])
    volumes = spread(rng, 30, 300, rooms)
    capacities, links, outside = random_network(rng, volumes)
    network = np.diag(links.sum(axis=1) + outside) - links
    rates = -network / capacities[:, None]
    step = rng.choice([900.0, 1800.0, 3600.0])
    times = np.arange(0, rng.uniform(5, 14) * 86400, step)
    pushes = np.append(spread(rng, 0.02, 0.1, rooms), spread(rng, 0.03, 0.2, rooms))  # K/√h
    transition = expm(rates * step)
    lasting = solve_continuous_lyapunov(rates, -np.diag(pushes**2 / 3600))
    root = np.linalg.cholesky(lasting - transition @ lasting @ transition.T)

    weather = np.cumsum(rng.normal(0, 3 * np.sqrt(step / 86400), len(times)))
    outdoor = rng.uniform(0, 10) + weather - 4 * np.cos(2 * np.pi * times / 86400)
    full_power = 30 * (outside[:rooms] + outside[rooms:])
    switches = np.cumsum(rng.random((len(times), rooms)) < step / (8 * 3600), axis=0)
    heating = full_power * (switches % 2)
    state = np.full(2 * rooms, outdoor[0] + 12)
    states = []
    for outdoors, power in zip(outdoor, heating, strict=True):
        states.append(state)
        steady = np.linalg.solve(network, outside * outdoors + np.pad(power, (0, rooms)))
        state = steady + transition @ (state - steady) + root @ rng.standard_normal(2 * rooms)

    readings = np.array(states)[:, :rooms]
    readings = (readings + rng.normal(0, spread(rng, 0.03, 0.15), readings.shape)).round(1)
    readings[rng.random(readings.shape) < rng.choice([0, 0.1])] = np.nan
    building = describe(volumes)
    log = {"time": times, "outdoor": outdoor}
    for i, name in enumerate(building.zones):
        log |= {name: readings[:, i], f"{name}_W": heating[:, i]}

    masses = -np.linalg.solve(network[rooms:, rooms:], network[rooms:, :rooms].sum(axis=1))
    heat_loss = outside[:rooms].sum() + outside[rooms:] @ masses
    slowest = 1 / np.linalg.eigvals(-rates).real.min() / 3600
    return building, pd.DataFrame(log), [heat_loss, slowest, capacities.sum()]


def score(seed):
    building, log, truth = simulate(seed)
    result = seqcal.fit(building, log, seed=seed)
    found = result.parameters.set_index("parameter").loc[FIGURES]
    return {
        **dict((found["lower"] <= truth) & (truth <= found["upper"])),
        "heat loss: half width": (found["upper"] - found["lower"]).iloc[0] / truth[0] / 2,
        "converged": result.about["converged"],
        "called a misfit": "heat misfit" in set(result.doubts["kind"]),
        "fitted to the slow course": result.about["heat"]["slow_course"],
        "inputs not taken as held": result.about["heat"]["timing"] != "held",
        "seconds": result.about["seconds"],
    }


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    with ProcessPoolExecutor(2) as pool:
        table = pd.DataFrame(pool.map(score, range(FIRST_SEED, FIRST_SEED + count)))
    print(f"{count} simulated buildings; the first rows are the shares that the intervals hold")
    print(table.astype(float).agg(["mean", "median"]).T.round(3))
