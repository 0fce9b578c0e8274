"""Whether samplers give the same answers, which needs no truth."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from seqcal.workflows.compare.sampler_run import SamplerRun

_COMPARED = ["mean", "lower", "upper"]
_TOLERANCE = 0.25  # of the reference's 95% interval, so about a standard deviation
_LEAST_TOLERANCE = 0.005  # of the prior's, since an empty room's interval has no width
_AGREES = 0.95  # share of the estimates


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
