"""Simulation-based calibration: do intervals hold a truth that was drawn from the priors?

    python benchmarks/calibration.py [--buildings 200] [--sampler nuts] [--seed 0]

Each simulated building has one to three zones, with random openings, exchanges, walls and sensors.
One window of it is estimated with `tracking="paper"`. No building is left out, converged or not.
The exit status is 1 if coverage is outside 92-98% or the ranks are not uniform at the 1% level.
"""

import argparse
import sys
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import stats

import seqcal
from seqcal import Exchange, LogNormal, Normal, Opening, Uniform, Wall, Zone
from seqcal.engines.posterior.parameters import ParameterSpace

ROWS = 30
THINNED = 99  # draws behind a rank, so that they are nearly independent


def random_building(rng):
    names = list("ABC"[: rng.integers(1, 4)])
    quantities = ["co2", "temperature"][: rng.integers(1, 3)]
    # Not the default anchored priors: those are made from the first reading and count it twice.
    initial = {"co2": Normal(700, 100), "temperature": Normal(21, 1)}
    noise = {"co2": LogNormal(8, 1.5), "temperature": Normal(0.1, 0.05, 0.02, 0.3)}
    zones = {}
    for name in names:
        volume = rng.uniform(20, 80)
        sensed = quantities if name == "A" or rng.random() < 0.8 else []
        zones[name] = Zone(
            volume,
            sensors={quantity: f"{quantity}_{name}" for quantity in sensed},
            occupancy=Normal(1, 2, 0, 6),
            capacitance=LogNormal(1500 * volume, 1.5),
            initial={quantity: initial[quantity] for quantity in quantities},
            noise={quantity: noise[quantity] for quantity in sensed},
        )
    openings, exchanges = [], [Exchange(("Atm", "A"), LogNormal(0.01, 2))]
    if len(names) > 1 and rng.random() < 0.6:  # a draught through all zones, either way
        first, *rest = pairwise(["Atm", *names, "Atm"])
        openings = [Opening(first, Normal(0, 0.02, -0.06, 0.06)), *map(Opening, rest)]
    else:
        exchanges += [Exchange(ends, Uniform(0.002, 0.03)) for ends in pairwise(names)]
    walls = [*pairwise(names), *((name, "Atm") for name in names)]
    return seqcal.Building(
        zones=zones,
        ambient=seqcal.Boundary(co2=420, temperature=10),
        person=seqcal.Person(co2=5e-6, heat=100),
        openings=openings,
        exchanges=exchanges,
        walls=[Wall(ends, LogNormal(0.1, 1.8)) for ends in walls],
    )


def simulate(building, rng):
    """Draw every parameter from its prior. Return them, and readings with a few missing."""
    model = seqcal.Network(building)
    space = ParameterSpace(model, seqcal.Gaussian())
    truth = {
        parameter.name: float(parameter.prior.quantile(rng.random(1))[0])
        for parameter, optional in zip(space.parameters, space.optional, strict=True)
        if not optional  # the paper's scheme holds those at zero
    }
    times = rng.choice([60.0, 120.0, 300.0]) * np.arange(ROWS)
    values = {p.name: truth[p.name] for p in model.parameters if p.name in truth}
    readings = {}
    for output, states in zip(model.outputs, model.simulate(values, times, {}).T, strict=True):
        if output.column is not None:
            series = rng.normal(states, np.hypot(truth[output.named("noise")], output.floor))
            if readings:  # the first sensor is complete, so no row is empty
                series[rng.random(ROWS) < 0.05] = np.nan
            readings[output.column] = series
    return truth, pd.DataFrame({"time": times, **readings})


def trial(number, options):
    """Return a row for each parameter of one building."""
    rng = np.random.default_rng([options.seed, number])
    building = random_building(rng)
    truth, readings = simulate(building, rng)
    settings = {"tracking": "paper", "windows": seqcal.Sliding(ROWS), "horizon": 1, "seed": number}
    (estimate,) = seqcal.Estimator(building, sampler=options.sampler, **settings).update(readings)
    table, rows = estimate.parameters, []
    for name, true in truth.items():
        draws = estimate.draws[name].ravel()
        below = (draws[np.linspace(0, len(draws) - 1, THINNED).astype(int)] < true).sum()
        rows.append(
            {
                "building": number,
                "converged": estimate.converged,
                "kind": name.split("[")[0],
                "covered": table.loc[name, "lower"] <= true <= table.loc[name, "upper"],
                "rank": (below + rng.random()) / (THINNED + 1),
            }
        )
    return rows


def uniformity(rows):
    """Test one rank from each building, as those of one building are correlated."""
    ranks = rows.groupby("building").sample(1, random_state=0)["rank"]
    return stats.kstest(ranks, "uniform").pvalue


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--buildings", type=int, default=200)
    parser.add_argument("--sampler", default="nuts")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rows = pd.DataFrame(
        row for number in range(options.buildings) for row in trial(number, options)
    )

    buildings, kinds = rows.groupby("building"), rows.groupby("kind")
    print(f"{options.sampler} on {len(buildings)} simulated buildings, {len(rows)} parameters.")
    print(f"Not converged: {(~buildings['converged'].all()).sum()} buildings.\n")
    table = kinds["covered"].agg(parameters="size", coverage="mean")
    table["uniform ranks, p"] = kinds[["building", "rank"]].apply(uniformity)
    print(table.round(3).to_string())

    coverage = rows["covered"].mean()
    error = np.linalg.norm((rows["covered"] - coverage).groupby(rows["building"]).sum()) / len(rows)
    p = min(1.0, len(table) * table["uniform ranks, p"].min())
    print(f"\n95% intervals cover {coverage:.1%} ± {error:.1%} (target 92-98%)")
    print("Ranks in each tenth:", *np.histogram(rows["rank"], 10, (0, 1))[0])
    print(f"Uniform ranks: p = {p:.3f} (Kolmogorov-Smirnov for each kind, Bonferroni-corrected)")
    sys.exit(0 if 0.92 <= coverage <= 0.98 and p >= 0.01 else 1)


if __name__ == "__main__":
    main()
