"""The figures of merit of each experiment, as tables."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqcal.app.reproduce.experiments import (
    HEADLINE_SEEDS,
    HEADLINE_WINDOW,
    NOISES,
    ExperimentRun,
)
from seqcal.app.views import Run
from seqcal.building.scenario import Scenario
from seqcal.core.residuals import nrmse

QUANTITIES = ("co2", "temperature")
# What the paper's text reports: the lowest and highest nRMSE (%) over the noises, by window.
REPORTED = {
    "co2": {10: (19.0, 24.0), 60: (5.0, 5.0)},
    "temperature": {10: (8.0, 11.0), 60: (1.3, 1.7)},
}
_POINT = ["sampler", "window", "noise_co2", "noise_temperature"]


def sweep_row(task: ExperimentRun, run: Run) -> dict[str, Any]:
    """Score the last window's forecast against the true states, and against the readings."""
    assert task.noise is not None
    scenario = task.scenario()
    last = run.windows.iloc[-1]
    truth = scenario.simulate(noise_free=True)
    forecast = run.forecasts[run.forecasts["window"] == last["window"]]
    row = dict(zip(_POINT, (task.sampler, task.window, *task.noise), strict=True))
    row |= {"seed": task.seed, "converged": last["converged"], "max_r_hat": last["max_r_hat"]}
    for quantity in QUANTITIES:
        rows = forecast[forecast["quantity"] == quantity]
        means = rows.pivot(index="time", columns="zone", values="mean")
        columns = [scenario.building.zones[zone].columns(quantity)[0] for zone in means.columns]
        true = truth.loc[means.index, columns]
        row[f"nrmse_{quantity}"] = nrmse(means.to_numpy(), true.to_numpy())
        row[f"nrmse_{quantity}_readings"] = last[f"forecast_nrmse_{quantity}"]
    return row


def sweep_table(rows: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(list(rows)).sort_values([*_POINT, "seed"], ignore_index=True)


def sweep_means(sweep: pd.DataFrame) -> pd.DataFrame:
    """Average each point over the seeds that every point has."""
    common = sweep.groupby(_POINT)["seed"].max().min()
    points = sweep[sweep["seed"] <= common].groupby(_POINT, as_index=False)
    means: pd.DataFrame = points.agg(
        seeds=("seed", "size"),
        converged=("converged", "sum"),
        **{f"nrmse_{q}": (f"nrmse_{q}", "mean") for q in QUANTITIES},
    )
    return means


def headline(sweep: pd.DataFrame) -> pd.DataFrame:
    """Return each sampler's mean error from the longest window at the lowest noise."""
    chosen = sweep[(sweep["window"] == HEADLINE_WINDOW) & (sweep["noise_co2"] == NOISES[0][0])]
    first = chosen.groupby("sampler").head(HEADLINE_SEEDS)
    return first.groupby("sampler")[[f"nrmse_{q}" for q in QUANTITIES]].mean()


def rig_errors(run: Run) -> pd.DataFrame:
    """Return the rooms' mean nRMSE for each window whose whole forecast has later readings."""
    keys = ["time", "zone", "quantity"]
    observed = run.reconstructions.drop_duplicates(keys)[[*keys, "observed"]]
    both = run.forecasts.merge(observed, how="left", on=keys)
    both = both[both["observed"].notna().groupby(both["window"]).transform("all")]
    rooms = pd.DataFrame(
        [
            (*key, nrmse(rows["mean"].to_numpy(), rows["observed"].to_numpy()))
            for key, rows in both.groupby(["window", "quantity", "zone"])
        ],
        columns=["window", "quantity", "zone", "nrmse"],
    )
    errors = rooms.pivot_table("nrmse", "window", "quantity").add_prefix("nrmse_")
    windows = run.windows.set_index("window")[["start", "end", "converged"]]
    horizon_end = both.groupby("window")["time"].max().rename("horizon_end")
    return windows.join([horizon_end, errors], how="inner").reset_index()


def switches(scenario: Scenario) -> list[float]:
    """Return the times at which the true occupancy of F changes."""
    changed = np.flatnonzero(np.diff(scenario.truth["occupancy[F]"])) + 1
    return [float(time) for time in scenario.times[changed]]


def phases(table: pd.DataFrame, scenario: Scenario, until: str = "end") -> "pd.Series[Any]":
    """Count the switches before each row's `start`; -1 if one lies between that and `until`."""
    times = switches(scenario)
    before = np.searchsorted(times, table["start"], side="right")
    return pd.Series(
        np.where(before == np.searchsorted(times, table[until]), before, -1), table.index
    )
