"""Whole eight-zone runs on simulated readings: does nuts converge everywhere, and at what cost?

python benchmarks/convergence.py [--seeds 5]
"""

import argparse

import pandas as pd

import seqcal

METHODS = {
    "nuts, paper tracking": {"tracking": "paper"},
    "nuts, adaptive tracking": {},
    "two chains of ram-paper": {"tracking": "paper", "sampler": "ram-paper"},
}


def main(seeds):
    scenario, medians = seqcal.get_scenario("eight-zone"), {}
    for label, settings in METHODS.items():
        seqcal.Estimator(scenario.building, **settings).run(
            scenario.simulate().iloc[:40]
        )  # compiles
        runs = [
            # From row 1, so that the hard rows 41-80 and 51-90 are among the windows.
            seqcal.Estimator(scenario.building, seed=seed, **settings).run(
                scenario.simulate(seed).iloc[1:]
            )
            for seed in range(1 if "ram" in label else seeds)
        ]
        windows = pd.concat([run.windows for run in runs])
        medians[label] = windows["seconds"].median()
        print(
            f"{label}: {windows['converged'].sum()} of {len(windows)} windows converged; "
            f"median {medians[label]:.2f} s, slowest {windows['seconds'].max():.1f} s",
            flush=True,
        )
    paper, adaptive, published = medians.values()
    print(f"nuts / ram-paper: {paper / published:.2f}; adaptive / paper: {adaptive / paper:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    main(parser.parse_args().seeds)
