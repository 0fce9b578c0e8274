"""`run` with its defaults on simulated buildings: its calibration, and its slowest windows.

    python benchmarks/random_buildings.py [calibration] [rooms] [cost] [--count N]

calibration   buildings of up to four zones, drawn from their priors, in which people come and go
rooms         ordinary rooms from `simulated_rooms`, which break the model
cost          buildings of up to eight zones, against the median window of the eight-zone scenario

Doors may form loops, zones may lack sensors, and flows may have either direction.
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import simulated_rooms

import seqcal
from seqcal import Boundary, Exchange, LogNormal, Normal, Opening, Person, Wall, Zone

MINUTES = 70
NOISE = {"co2": 8.0, "temperature": 0.1}
STAY = 45  # minutes, on average


def layout(rng, count):
    """Draw a building: a tree of doors with a loop or two, and two or three ways outside."""
    names = [f"Z{i}" for i in range(count)]
    thermal = rng.random() < 0.5
    quantities = list(NOISE)[: 1 + thermal]
    zones = {}
    for name in names:
        volume = float(rng.uniform(30, 120))
        sensed = name == names[0] or rng.random() > 0.2
        zones[name] = Zone(
            volume,
            sensors={q: f"{q}_{name}" for q in quantities if sensed},
            occupancy=Normal(0, volume / 20, 0, volume / 8),
            capacitance=LogNormal(5e3 * volume, 1.3) if thermal else None,
        )
    doors = {(names[rng.integers(i)], names[i]) for i in range(1, count)}
    for _ in range(rng.integers(3) if count > 2 else 0):
        doors.add(tuple(sorted(rng.choice(names, 2, replace=False).tolist())))
    doors = sorted(doors)
    outside = [("Atm", name) for name in rng.permutation(names)[: rng.integers(2, 4)].tolist()]
    if count == 1 or rng.random() < 0.3:
        links = {"exchanges": [Exchange(ends, LogNormal(0.03, 2)) for ends in outside + doors]}
    else:
        links = {"openings": [Opening(ends) for ends in outside + doors]}
    walls = [Wall(ends, LogNormal(0.1, 1.5)) for ends in outside + doors if thermal]
    ambient = Boundary(420, 15 if thermal else None)
    return seqcal.Building(zones=zones, ambient=ambient, person=Person(), walls=walls, **links)


def scenario_of(seed, most_zones):
    rng = np.random.default_rng([seed, most_zones])
    building = layout(rng, int(rng.integers(1, most_zones + 1)))
    truth = {}
    for parameter in seqcal.Network(building).parameters:
        kind = parameter.name.partition("[")[0]
        levels = parameter.prior.quantile(rng.uniform(0.001, 0.999, MINUTES))
        if kind == "occupancy":
            stays = np.cumsum(rng.random(MINUTES) < 1 / STAY)
            truth[parameter.name] = (levels * (rng.random(MINUTES) < 0.5))[stays]
        elif kind.startswith("initial"):
            truth[parameter.name] = rng.uniform(450, 900) if "co2" in kind else rng.uniform(18, 22)
        elif kind != "unlogged_heat":
            truth[parameter.name] = float(levels[0])
    times = 60.0 * np.arange(MINUTES)
    return seqcal.Scenario(building=building, times=times, truth=truth, noise=NOISE)


def run_building(seed, most_zones):
    scenario = scenario_of(seed, most_zones)
    run = seqcal.Estimator(scenario.building, seed=seed).run(scenario.simulate(seed))
    table = run.estimates
    truth = {end: scenario.true_values(end) for end in run.windows["end"]}
    true = [truth[e].get(p, np.nan) for e, p in zip(table["end"], table["parameter"], strict=True)]
    table = table.assign(true=true, kind=table["parameter"].str.partition("[")[0]).dropna(
        subset="true"
    )
    table["held"] = table["true"].between(table["lower"], table["upper"])
    table.loc[(table["kind"] == "occupancy") & (table["true"] > 0), "kind"] = "occupancy in use"
    windows = run.windows.assign(seed=seed, zones=len(scenario.building.zones))
    return table.groupby("kind")["held"].mean().to_dict() | {"all": table["held"].mean()}, windows


def run_room(seed):
    building, readings, truth = simulated_rooms.simulate(seed)
    run = seqcal.Estimator(building, horizon=1).run(readings[: truth.index[36 * 60]])
    return simulated_rooms.score(run.tracks, truth)


def report(rows):
    print(pd.DataFrame(rows).agg(["mean", "sem"]).T.round(3).to_string(), flush=True)


def calibration(count):
    with ProcessPoolExecutor() as pool:
        held, windows = zip(
            *pool.map(partial(run_building, most_zones=4), range(count)), strict=True
        )
    report(held)
    print(f"converged: {pd.concat(windows)['converged'].mean():.1%}")


def rooms(count):
    first = simulated_rooms.FIRST_SEED
    with ProcessPoolExecutor() as pool:
        report(pool.map(run_room, range(first, first + count)))


def eight_zone_median():
    scenario = seqcal.get_scenario("eight-zone")
    return seqcal.Estimator(scenario.building).run(scenario.simulate()).windows["seconds"].median()


def cost(count):
    """Each process has one thread, also for the yardstick."""
    with ProcessPoolExecutor() as pool:
        list(pool.map(partial(run_building, most_zones=2), range(4)))  # which loads the kernels
        usual = pool.submit(eight_zone_median)
        runs = pool.map(partial(run_building, most_zones=8), range(count // 2))
        windows = pd.concat([each for _, each in runs])
    ratio = windows["seconds"] / usual.result()
    print(
        f"{len(windows)} windows, {windows['converged'].mean():.1%} converged; "
        f"in median eight-zone windows ({usual.result():.2f} s): median {ratio.median():.2f}, "
        f"{(ratio > 3).mean():.1%} above 3, slowest {ratio.max():.1f}"
    )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (calibration, rooms, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--count", type=int, default=200, help="`cost` takes half as many")
    arguments = parser.parse_args()
    os.environ["SEQCAL_THREADS"] = "1"
    for part in arguments.parts:
        print(f"== {part}", flush=True)
        parts[part](arguments.count)
