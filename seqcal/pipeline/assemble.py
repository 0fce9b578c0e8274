"""Merge what the parts of a model found in one window into an `Estimate`."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqcal.pipeline.window_step import StepResult
from seqcal.posterior.residual_checks import nrmse
from seqcal.results.estimate import SEPARATOR, Estimate
from seqcal.results.tables import COLUMNS, FIT_ERROR, FORECAST_ERROR, make_table
from seqcal.util.arrays import Columns, Floats
from seqcal.util.clock import Clock


def _joined(parts: Sequence[Columns]) -> Columns:
    return {c: np.concatenate([part[c] for part in parts]) for c in parts[0]} if parts else {}


def _errors(prefix: str, table: Columns, quantities: Iterable[str]) -> dict[str, float]:
    """Score a table's `mean` against its `observed`, for each quantity."""
    errors = {prefix + quantity: np.nan for quantity in quantities}
    for quantity in quantities if table else ():
        rows = table["quantity"] == quantity
        errors[prefix + quantity] = nrmse(table["mean"][rows], table["observed"][rows])
    return errors


def _diagnostics(results: Sequence[StepResult], estimates: Columns) -> dict[str, Any]:
    """Return the worst of each figure over the parts."""
    statistics = pd.DataFrame(
        [result.statistics for result in results],
        columns=["acceptance", "divergences", "pareto_k"],
        dtype=float,
    )
    return {
        "converged": all(result.converged for result in results),
        "seconds": sum(result.seconds for result in results),
        "misfit": any(bool((r.misfit.failed | r.misfit.drifted).any()) for r in results),
        "whiteness": min(result.misfit.whiteness.min() for result in results),
        "residual_ratio": max(result.misfit.ratio.max() for result in results),
        "min_ess": estimates["ess"].min(),
        "min_tail_ess": np.min([result.tail_ess for result in results]),
        "max_r_hat": estimates["r_hat"].max(),
        "acceptance": statistics["acceptance"].mean(),
        "divergences": statistics["divergences"].sum(min_count=1),
        "pareto_k": statistics["pareto_k"].max(),
    }


def assemble(
    number: int,
    times: Floats,
    results: Sequence[StepResult],
    later: Columns,
    assumed: str,
    clock: Clock,
) -> Estimate:
    """Merge the parts' results. `later` sets the forecasts beside later readings, if any."""
    tables = {
        name: _joined([result.tables[name] for result in results if name in result.tables])
        for name in COLUMNS
    }
    warnings = tuple(dict.fromkeys(warning for result in results for warning in result.warnings))
    quantities = dict.fromkeys(tables["reconstructions"]["quantity"].tolist())
    row = {
        **_diagnostics(results, tables["estimates"]),
        **_errors(FIT_ERROR, tables["reconstructions"], quantities),
        **_errors(FORECAST_ERROR, later, quantities),
        "assumed": assumed,
        "warnings": SEPARATOR.join(warnings),
    }
    tables["windows"] = {column: [value] for column, value in row.items()}
    stamps = {"window": number, "start": times[0], "end": times[-1]}
    for table in filter(None, tables.values()):
        rows = len(next(iter(table.values())))
        table.update({column: np.full(rows, value) for column, value in stamps.items()})
    draws = {name: each for result in results for name, each in result.draws.items()}
    shortest = min(each.shape[1] for each in draws.values())
    start, end = clock.times(times[[0, -1]]).tolist()
    return Estimate(
        window=number,
        start=start,
        end=end,
        converged=row["converged"],
        misfit=row["misfit"],
        seconds=row["seconds"],
        warnings=warnings,
        draws={name: each[:, :shortest] for name, each in draws.items()},
        tables={name: make_table(name, table, clock) for name, table in tables.items()},
    )
