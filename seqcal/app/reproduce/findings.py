"""Each experiment's figures of merit, and what the paper reports beside them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqcal.app.reproduce.experiments import (
    HEADLINE_SEEDS,
    HEADLINE_WINDOW,
    NOISES,
    SAMPLERS,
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

Finding = tuple[str, str, str]  # what is measured, the paper's figure, ours
_NAMES = {"co2": "CO2", "temperature": "temperature"}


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


def _range(values: "pd.Series[float]", digits: int = 2) -> str:
    if values.empty:
        return "no such window"
    low = f"{values.min():.{digits}f}"
    high = f"{values.max():.{digits}f}"
    return low if low == high else f"{low} to {high}"


def _means(
    run: Run, scenario: Scenario, kind: str, zones: list[str], phase: int | None
) -> "pd.Series[float]":
    """Return posterior means from the windows wholly in one phase, or from all."""
    rows = run.estimates[run.estimates["parameter"].isin([f"{kind}[{z}]" for z in zones])]
    return rows["mean"] if phase is None else rows["mean"][phases(rows, scenario) == phase]


def _benchmark(run: Run, scenario: Scenario) -> Iterator[Finding]:
    before = _means(run, scenario, "occupancy", list("ABCD"), 0)
    yield "Benchmark: people in each of A-D before the move", "about 1", _range(before)
    after = _means(run, scenario, "occupancy", ["F"], 1)
    yield "Benchmark: people in F after the move", "4", _range(after)


def _noise(run: Run, scenario: Scenario) -> Iterator[Finding]:
    steady = pd.concat([_means(run, scenario, "noise_co2", ["F"], phase) for phase in (0, 1)])
    yield "Noise of F away from the move (ppm)", "about 5", _range(steady, 1)
    peak = _means(run, scenario, "noise_co2", ["F"], -1).nlargest(1)
    yield "Noise of F at its peak across the move (ppm)", "about 25", _range(peak, 1)


def _sweep(sweep: pd.DataFrame) -> Iterator[Finding]:
    means = sweep_means(sweep)
    for quantity, reported in REPORTED.items():
        for window, (low, high) in reported.items():
            yield (
                f"Sweep: {_NAMES[quantity]} nRMSE at window {window}, over the four noises (%)",
                f"about {low:g}" if low == high else f"{low:g} to {high:g}",
                _range(means[f"nrmse_{quantity}"][means["window"] == window]),
            )
    for quantity in QUANTITIES:
        yield (
            f"Sweep: {_NAMES[quantity]} nRMSE at window {HEADLINE_WINDOW} and the lowest noise, "
            f"mean of {HEADLINE_SEEDS} seeds (%)",
            "",
            _range(headline(sweep)[f"nrmse_{quantity}"]),
        )


def _rig(run: Run, scenario: Scenario, errors: pd.DataFrame) -> Iterator[Finding]:
    others = [zone for zone in scenario.building.zones if zone != "F"]
    for what, reported, zones, phase in (
        ("of F while dosing", "the dominant source", ["F"], 1),
        ("of F afterwards", "near 0", ["F"], 2),
        ("of any other room", "small, intermittent", others, None),
    ):
        found = _range(_means(run, scenario, "occupancy", zones, phase))
        yield f"Stand-in rig: equivalent occupancy {what}", reported, found
    steady = phases(errors, scenario, "horizon_end") >= 0
    crossing = phases(errors.assign(start=errors["end"]), scenario, "horizon_end") < 0
    for what, reported, rows in (
        ("no switch in window or horizon", "low", errors[steady]),
        ("a switch in the horizon", "elevated", errors[crossing]),
    ):
        for quantity in QUANTITIES:
            found = _range(rows[f"nrmse_{quantity}"], 1)
            yield f"Stand-in rig: {_NAMES[quantity]} nRMSE with {what} (%)", reported, found


def findings(
    runs: Mapping[str, Mapping[str, Run]],
    scenarios: Mapping[str, Scenario],
    sweep: pd.DataFrame,
    errors: pd.DataFrame,
) -> pd.DataFrame:
    """Return a row for each finding, with a column for the paper and one for each sampler."""
    table = {}
    for sampler in SAMPLERS:
        own = {experiment: both[sampler] for experiment, both in runs.items()}
        points = sweep[sweep["sampler"] == sampler]
        verdicts = {name: run.windows for name, run in own.items()} | {"sweep": points}
        rows = [
            *_benchmark(own["benchmark"], scenarios["benchmark"]),
            *_noise(own["noise"], scenarios["noise"]),
            *_sweep(points),
            *_rig(own["rig"], scenarios["rig"], errors[errors["sampler"] == sampler]),
            *(
                (f"Windows that converged: {name}", "", f"{w['converged'].sum()} of {len(w)}")
                for name, w in sorted(verdicts.items())
            ),
        ]
        table["finding"], table["paper"], table[sampler] = zip(*rows, strict=True)
    return pd.DataFrame(table)
