"""One method's run in a comparison: its cost, its errors, and its agreement with the others."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from attrs import frozen
from numba.core import event

from seqcal.app.estimator import Estimator
from seqcal.app.views import Estimate
from seqcal.core.intake import Source
from seqcal.results.tables import FORECAST_ERROR
from seqcal.util.errors import InputError

Truth = Callable[[Any], Mapping[str, float]]
_FORECASTS = ("forecast_nrmse_co2", "forecast_nrmse_temperature")
_FIGURES = ("seconds", "ess_per_second", "max_r_hat", "parameter_error", "coverage", *_FORECASTS)
MEASURES: dict[str, Any] = {
    "exact": "boolean",
    "windows": "Int64",
    "converged": "Int64",
    **dict.fromkeys(_FIGURES, float),
}
_NEAR_BOUND = 0.05  # of an interval's width

_COMPARED = ["mean", "lower", "upper"]
_TOLERANCE = 0.25  # of the reference's 95% interval, so about a standard deviation
_LEAST_TOLERANCE = 0.005  # of the prior's, since an empty room's interval has no width
_AGREES = 0.95  # share of the estimates


@frozen(eq=False)
class SamplerTask:
    """What a worker needs: an estimator's arguments, and the readings."""

    settings: Mapping[str, Any]
    readings: Source


@frozen(eq=False)
class SamplerRun:
    """The tables of a run. `compiled` marks the windows whose time may include compilation."""

    about: Mapping[str, Any]
    estimates: pd.DataFrame
    windows: pd.DataFrame
    compiled: list[bool]

    def measures(self, estimator: Estimator, truth: Truth | None) -> dict[str, Any]:
        """Return a row of the comparison's table."""
        windows = self.windows
        timed = windows if all(self.compiled) else windows[~np.array(self.compiled)]
        return {
            "engine": "+".join(dict.fromkeys(each["engine"] for each in self.about["methods"])),
            "exact": bool(self.about["exact"]),
            "windows": len(windows),
            "converged": int(windows["converged"].sum()),
            "seconds": timed["seconds"].mean(),
            # A chain that never moved has no ESS or R-hat, and must not drop out unnoticed.
            "ess_per_second": (timed["min_ess"].fillna(0) / timed["seconds"]).median(),
            "max_r_hat": windows["max_r_hat"].fillna(np.inf).max(),
            **({} if truth is None else score(self.estimates, truth, _bounds(estimator))),
            **{
                column: windows[column].mean()
                for column in windows.filter(regex=f"^{FORECAST_ERROR}").columns
            },
        }


def _bounds(estimator: Estimator) -> dict[str, tuple[float, float]]:
    priors = {p.name: p.prior for p in estimator.model.parameters} | dict(estimator.priors)
    return {name: prior.summary_statistics[:2] for name, prior in priors.items()}


def score(
    estimates: pd.DataFrame, truth: Truth, bounds: Mapping[str, tuple[float, float]]
) -> dict[str, float]:
    """Return the error and the coverage over all windows and all parameters that have a truth.

    The error is in quarters of the prior's 95% interval. No central interval of a continuous
    posterior holds a value on a bound, such as an empty room's zero, so there it need only be near.
    """
    known = {end: truth(end) for end in estimates["end"].drop_duplicates()}
    pairs = zip(estimates["end"], estimates["parameter"], strict=True)
    rows = estimates.assign(true=[known[end].get(name, np.nan) for end, name in pairs])
    rows = rows.dropna(subset="true")
    if rows.empty:
        names = ", ".join(estimates["parameter"].unique()[:5])
        raise InputError(f"`truth` names none of the estimated parameters, such as {names}")
    true = rows["true"]
    lower = rows["lower"]
    upper = rows["upper"]
    on_bound = [x in bounds.get(name, ()) for name, x in zip(rows["parameter"], true, strict=True)]
    slack = _NEAR_BOUND * (upper - lower) * np.array(on_bound)
    misses = 4 * (rows["mean"] - true) / (rows["prior_upper"] - rows["prior_lower"])
    return {
        "parameter_error": float(np.sqrt((misses**2).mean())),
        "coverage": float(true.between(lower - slack, upper + slack).mean()),
    }


class _Rehearsed(Exception):
    pass


def _stop(_: Estimate) -> None:
    raise _Rehearsed


def explain(error: BaseException) -> str:
    """Say in one line why a sampler could not run."""
    text = " ".join(str(error).split())
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"


def run_sampler(task: SamplerTask) -> SamplerRun | str:
    """Run the first window once untimed, to import and compile, and then the whole log."""
    try:
        estimator = Estimator(**task.settings)
        with suppress(_Rehearsed):
            estimator.run(task.readings, on_window=_stop)
        counts = [0]
        # Numba holds this lock to load from its cache as well as to compile.
        with event.install_recorder("numba:compiler_lock") as seen:
            run = estimator.run(task.readings, on_window=lambda _: counts.append(len(seen.buffer)))
    except Exception as error:  # a third party's sampler may raise anything
        return explain(error)
    return SamplerRun(run.about, run.estimates, run.windows, (np.diff(counts) > 0).tolist())


def _exact_share(run: SamplerRun) -> float:
    """Return the share of the windows whose draws are the true posterior's."""
    return float(run.windows["converged"].mean()) if run.about["exact"] else 0.0


def _gaps(ours: pd.DataFrame, theirs: pd.DataFrame) -> "pd.Series[float]":
    """Return how many tolerances each estimate lies from the reference's."""
    least = _LEAST_TOLERANCE * (theirs["prior_upper"] - theirs["prior_lower"])
    tolerance = np.fmax(_TOLERANCE * (theirs["upper"] - theirs["lower"]), least)
    apart = (ours[_COMPARED] - theirs[_COMPARED]).abs().max(axis=1, skipna=False)
    gaps: pd.Series[float] = (apart / tolerance).mask(apart == 0, 0.0).fillna(np.inf)
    return gaps


def _interval(row: "pd.Series[float]") -> str:
    return f"{row['mean']:.3g} ({row['lower']:.3g} to {row['upper']:.3g})"


def agreement(runs: Mapping[str, SamplerRun]) -> tuple[dict[str, float], list[str]]:
    """Return the share of each run's estimates that match a reference's, and notes that say so.

    The reference is the exact sampler that converged most often; of equals, the first.
    """
    if len(runs) < 2:
        return {}, []
    reference = max(runs, key=lambda name: _exact_share(runs[name]))
    tables = {name: run.estimates.set_index(["window", "parameter"]) for name, run in runs.items()}
    shares = {}
    notes = [
        f"Agreement is the share of estimates whose mean and interval match those of {reference}, "
        "to a quarter of its interval."
    ]
    if _exact_share(runs[reference]) < 1:
        notes.append(
            "No exact sampler converged in every window, so those that agree may all be wrong."
        )
    for name in (name for name in runs if name != reference):
        ours, theirs = tables[name].align(tables[reference], join="inner", axis=0)
        if ours.empty:
            notes.append(f"{name} estimates none of the parameters that {reference} does.")
            continue
        gaps = _gaps(ours, theirs)
        shares[name] = float((gaps <= 1).mean())
        if shares[name] >= _AGREES:
            notes.append(f"{name} agrees with {reference}.")
            continue
        worst = int(gaps.argmax())
        window, parameter = gaps.index[worst]
        notes.append(
            f"{name} does not agree with {reference}. They differ most in {parameter}, window "
            f"{window}: {_interval(ours.iloc[worst])} against {_interval(theirs.iloc[worst])}."
        )
    return shares, notes
