"""How adaptive tracking follows changes and what its memory is worth. All readings are simulated.

python benchmarks/tracking.py [move] [schedules] [window] [memory] [coverage] [flat]
"""

import argparse
import time
from itertools import product

import numpy as np
import pandas as pd
from attrs import evolve
from peak_memory import peak_bytes

import seqcal
from seqcal import Adaptive, Estimator, Sliding
from seqcal.engines.posterior.observations import Window
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.kernels.events import FREE, ZERO
from seqcal.scenarios.tower import tower

WIDE = seqcal.get_scenario("eight-zone-wide")
MOVE = 7200


def against_truth(run, scenario, kinds):
    """Return the estimates of these kinds, with their error and whether they hold the truth."""
    table = run.estimates[run.estimates["parameter"].str.startswith(kinds)]
    truth = {end: scenario.true_values(end) for end in table["end"].unique()}
    true = np.array([truth[e][p] for e, p in zip(table["end"], table["parameter"], strict=True)])
    covered = (table["lower"] <= true) & (true <= table["upper"])
    return table.assign(error=table["mean"] - true, covered=covered)


def move(options):
    """Windows end five minutes apart, and one of them three or five minutes after the move."""
    for minutes, seed in product((3, 5), range(options.seeds)):
        estimator = Estimator(
            WIDE.building, sampler=options.sampler, windows=Sliding(40, 5), seed=seed
        )
        run = estimator.run(WIDE.simulate(seed).iloc[1 + minutes % 5 :])
        table = against_truth(run, WIDE, "occupancy")
        errors = table["error"][table["end"] >= MOVE + 60 * minutes]
        early = run.changes[run.changes["latest"] < MOVE - 120]
        print(
            f"from minute {minutes}, seed {seed}: largest error {errors.abs().max():.2f} people, "
            f"{len(early)} false changes before the move, {len(run.changes)} changes in all, "
            f"{run.windows['converged'].sum()} of {len(run.windows)} windows converged"
        )


def shuffled(seed):
    """The eight zones, where every 10 to 30 minutes the count changes in one of the rooms."""
    rng, times, now = np.random.default_rng([seed, 1]), WIDE.times, 0
    seats = dict.fromkeys("ABCD", 1) | dict.fromkeys("EF", 6)
    people = {room: np.full(len(times), float(rng.integers(2))) for room in seats}
    while (now := now + rng.uniform(600, 1800)) < times[-1]:
        room = rng.choice(list(seats))
        people[room][times >= now] = rng.choice(
            [n for n in range(seats[room] + 1) if n != people[room][-1]]
        )
    return evolve(WIDE, truth={**WIDE.truth, **{f"occupancy[{r}]": n for r, n in people.items()}})


def schedules(options):
    methods = {
        "adaptive": {"sampler": options.sampler},
        "paper": {"sampler": "laplace", "tracking": "paper"},
        "ekf": {"sampler": "ekf"},
    }
    families = {
        "eight zones, one room changes every 10-30 min": shuffled,
        "generated, every room changes every 10-30 min": lambda seed: tower(
            5, unsensed=0, stay=(600, 1800), minutes=240, seed=seed
        ),
    }
    for label, make in families.items():
        print(label)
        for name, settings in methods.items():
            tables = []
            for seed in range(options.seeds):
                scenario = make(seed)
                readings = scenario.simulate(seed)
                # A crowded room can get so hot that the reader would ask for the unit.
                units = {column: "C" for column in readings if column.startswith("temperature")}
                readings = seqcal.read_log(readings, seqcal.ReadOptions(units=units)).table
                run = Estimator(scenario.building, seed=seed, **settings).run(readings)
                tables.append(against_truth(run, scenario, "occupancy"))
            table = pd.concat(tables)
            print(
                f"  {name}: RMSE {np.sqrt((table['error'] ** 2).mean()):.3f}, "
                f"coverage {table['covered'].mean():.0%}"
            )


def window(options):
    """A's supply triples at minute 70."""
    flow = np.where(WIDE.times < 4200, 0.01, 0.03)
    scenario = evolve(WIDE, truth={**WIDE.truth, "airflow[Atm->A]": flow})
    for seed in range(options.seeds):
        run = Estimator(WIDE.building, sampler=options.sampler, seed=seed).run(
            scenario.simulate(seed)
        )
        found = run.changes[run.changes["time"].between(3600, 4800)]
        slow = against_truth(run, scenario, ("resistance", "capacitance")).query("end > 4200")
        listed = [
            f"{c.parameter} to {c.after:.3f} at minute {c.time / 60:.0f}"
            for c in found.itertuples()
        ]
        print(
            f"seed {seed}: {'; '.join(listed)}; "
            f"intervals of R and C hold {slow['covered'].mean():.0%}"
        )


def one_fit(readings, seed):
    """Interval widths of the capacitances from all readings at once, told when people moved."""
    space = ParameterSpace(seqcal.Network(WIDE.building), seqcal.Gaussian())
    events = np.zeros((len(space.jumping), len(readings)), dtype=int)
    for c, p in enumerate(space.jumping):
        path = np.broadcast_to(WIDE.truth.get(space.parameters[p].name, 0.0), len(readings))
        rows = np.flatnonzero(np.diff(path, prepend=np.nan))
        events[c, rows] = np.where(path[rows] == 0, ZERO, FREE)
    window = Window(WIDE.times, readings.to_numpy(), {}, np.zeros(16))
    posterior = WindowPosterior(space, window, space.layout(len(readings), events))
    draws = seqcal.get_sampler("nuts").sample(posterior, np.random.default_rng(seed), {}).draws
    chosen = [name.startswith("capacitance") for name in posterior.names]
    return np.ptp(np.quantile(draws[..., chosen], [0.025, 0.975], axis=(0, 1)), axis=0)


def memory(options):
    settings = {
        "memory": {},
        "none": {"tracking": Adaptive(memory=False)},
    }
    for seed in range(options.seeds):
        widths = {"all": one_fit(WIDE.simulate(seed), seed)}
        for name, setting in settings.items():
            readings = WIDE.simulate(seed)[-61 if name == "none" else 0 :]
            run = Estimator(WIDE.building, sampler=options.sampler, seed=seed, **setting).run(
                readings
            )
            last = against_truth(run, WIDE, "capacitance").query("end == end.max()")
            widths[name] = (last["upper"] - last["lower"]).to_numpy()
        print(
            f"seed {seed}: at most {(widths['memory'] / widths['none']).max():.2f} of the width "
            f"without memory, at least {(widths['memory'] / widths['all']).min():.2f} of one fit's"
        )


def coverage(options):
    """Three-zone buildings drawn from their priors, judged at the end of the run."""
    for step, runs, minutes in ((40, 12 * options.seeds, 479), (1, 4 * options.seeds, 159)):
        tables = []
        for seed in range(runs):
            scenario = tower(3, unsensed=0, minutes=minutes, seed=seed)
            estimator = Estimator(
                scenario.building,
                sampler=options.sampler,
                windows=Sliding(40, step),
                horizon=1,
                seed=seed,
            )
            table = against_truth(
                estimator.run(scenario.simulate(seed)),
                scenario,
                ("resistance", "capacitance", "noise"),
            )
            tables.append(table.query("end == end.max()"))
        table = pd.concat(tables)
        kinds = table.groupby(table["parameter"].str.split("[").str[0])["covered"].mean()
        print(f"step {step}, {runs} runs: {table['covered'].mean():.1%}", kinds.round(2).to_dict())


def flat(options):
    """Ten thousand updates of one reading each, in one room."""
    scenario = tower(2, minutes=10_039)
    readings, estimator = (
        scenario.simulate(),
        Estimator(scenario.building, sampler="laplace", windows=Sliding(40, 40)),
    )
    estimator.update(readings.iloc[:40])
    seconds, held = [], []
    for first in range(40, len(readings), 2000):
        began = time.process_time()
        for row in range(first, first + 2000):
            estimator.update(readings[row : row + 1])
        seconds.append(time.process_time() - began)
        held.append(peak_bytes())
    print(
        f"last fifth against the first: time {seconds[-1] / seconds[0]:.2f}, "
        f"memory {held[-1] / held[0]:.2f}"
    )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (move, schedules, window, memory, coverage, flat)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--sampler", default="laplace")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    for part in arguments.parts:
        print(f"== {part}", flush=True)
        parts[part](arguments)
