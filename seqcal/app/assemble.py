"""Merge what the parts of a model found in one window into an `Estimate`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from seqcal.app.step import StepResult
from seqcal.core.residuals import nrmse
from seqcal.results.estimate import SEPARATOR, Estimate
from seqcal.results.tables import COLUMNS, FIT_ERROR, FORECAST_ERROR, WindowTables, joined
from seqcal.util.arrays import Columns, Floats
from seqcal.util.clock import Clock


def _with_own_names(results: Sequence[StepResult]) -> Iterator[StepResult]:
    """Where parts have each a copy of a parameter, name the later ones after a zone of theirs."""
    taken: set[str] = set()
    for result in results:
        if not taken.isdisjoint(result.draws):
            zone = result.tables["reconstructions"]["zone"][0]
            own = {n: f"{n[:-1]}:{zone}]" if n.endswith("]") else f"{n}[{zone}]" for n in taken}
            draws = {own.get(name, name): each for name, each in result.draws.items()}
            estimates = result.tables["estimates"] | {"parameter": list(draws)}
            result = evolve(result, draws=draws, tables=result.tables | {"estimates": estimates})
        taken.update(result.draws)
        yield result


def _aligned_draws(results: Sequence[StepResult]) -> dict[str, Floats]:
    """Give all draws one shape. Chains are cut to the shortest; independent draws are reused."""
    chained = [result for result in results if result.sampled] or results
    shapes = [next(iter(result.draws.values())).shape for result in chained]
    chains, length = np.min(shapes, axis=0)
    return {
        name: each[:, :length] if result.sampled else np.resize(each, (chains, length))
        for result in results
        for name, each in result.draws.items()
    }


def _errors(prefix: str, table: Columns, quantities: Iterable[str]) -> dict[str, float]:
    """Score a table's `mean` against its `observed`, for each quantity."""
    errors = {prefix + quantity: np.nan for quantity in quantities}
    for quantity in quantities if table else ():
        rows = np.asarray(table["quantity"]) == quantity
        errors[prefix + quantity] = nrmse(table["mean"][rows], table["observed"][rows])
    return errors


def _diagnostics(results: Sequence[StepResult], estimates: Columns) -> dict[str, Any]:
    """Return the worst of each figure over the parts."""

    def overall(combine: Callable[[list[float]], Any], name: str) -> float:
        given = [result.statistics.get(name, np.nan) for result in results]
        numbers = [value for value in given if not np.isnan(value)]
        return float(combine(numbers)) if numbers else np.nan

    misfits = [result.misfit for result in results]
    return {
        "converged": all(result.converged for result in results),
        "seconds": sum(result.seconds for result in results),
        "misfit": any(bool((misfit.failed | misfit.drifted).any()) for misfit in misfits),
        "whiteness": np.fmin.reduce(np.concatenate([misfit.whiteness for misfit in misfits])),
        "residual_ratio": np.fmax.reduce(np.concatenate([misfit.ratio for misfit in misfits])),
        "min_ess": estimates["ess"].min(),
        "min_tail_ess": np.min([result.tail_ess for result in results]),
        "max_r_hat": estimates["r_hat"].max(),
        "acceptance": overall(np.mean, "acceptance"),
        "divergences": overall(sum, "divergences"),
        "pareto_k": overall(max, "pareto_k"),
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
    results = list(_with_own_names(results))
    tables = {name: joined([result.tables.get(name, {}) for result in results]) for name in COLUMNS}
    if tracks := tables["tracks"]:
        order = np.argsort(tracks["time"], kind="stable")
        tables["tracks"] = {column: np.asarray(each)[order] for column, each in tracks.items()}
    warnings = tuple(dict.fromkeys(warning for result in results for warning in result.warnings))
    quantities = dict.fromkeys(map(str, tables["reconstructions"]["quantity"]))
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
    start, end = clock.times(times[[0, -1]]).tolist()
    return Estimate(
        window=number,
        start=start,
        end=end,
        converged=row["converged"],
        misfit=row["misfit"],
        seconds=row["seconds"],
        warnings=warnings,
        draws=_aligned_draws(results),
        tables=WindowTables(tables, clock),
    )
