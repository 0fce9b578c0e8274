"""What the paper reports, beside what each sampler found."""

from collections.abc import Iterator, Mapping

import pandas as pd

from seqcal.app.reproduce import scores
from seqcal.app.reproduce.experiments import HEADLINE_SEEDS, HEADLINE_WINDOW, SAMPLERS
from seqcal.app.views import Run
from seqcal.building.scenario import Scenario

Finding = tuple[str, str, str]  # what is measured, the paper's figure, ours
_NAMES = {"co2": "CO2", "temperature": "temperature"}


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
    return rows["mean"] if phase is None else rows["mean"][scores.phases(rows, scenario) == phase]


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
    means = scores.sweep_means(sweep)
    for quantity, reported in scores.REPORTED.items():
        for window, (low, high) in reported.items():
            yield (
                f"Sweep: {_NAMES[quantity]} nRMSE at window {window}, over the four noises (%)",
                f"about {low:g}" if low == high else f"{low:g} to {high:g}",
                _range(means[f"nrmse_{quantity}"][means["window"] == window]),
            )
    for quantity in scores.QUANTITIES:
        yield (
            f"Sweep: {_NAMES[quantity]} nRMSE at window {HEADLINE_WINDOW} and the lowest noise, "
            f"mean of {HEADLINE_SEEDS} seeds (%)",
            "",
            _range(scores.headline(sweep)[f"nrmse_{quantity}"]),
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
    steady = scores.phases(errors, scenario, "horizon_end") >= 0
    crossing = scores.phases(errors.assign(start=errors["end"]), scenario, "horizon_end") < 0
    for what, reported, rows in (
        ("no switch in window or horizon", "low", errors[steady]),
        ("a switch in the horizon", "elevated", errors[crossing]),
    ):
        for quantity in scores.QUANTITIES:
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
