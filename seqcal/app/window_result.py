"""Merge what the parts of a model found in one window into an `Estimate`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from attrs import evolve

from seqcal.app.later_rows import LaterRows
from seqcal.app.views import Estimate
from seqcal.core.diagnostic import MISFIT, NOT_CONVERGED, has_kind
from seqcal.core.readings import Readings
from seqcal.core.residuals import nrmse
from seqcal.results.result import Method, Result, merged
from seqcal.results.tables import (
    COLUMNS,
    FIT_ERROR,
    FORECAST_ERROR,
    SEPARATOR,
    Tables,
    diagnostic_columns,
    row_count,
)
from seqcal.util.arrays import Columns, Floats

_STATISTICS = (
    "whiteness",
    "residual_ratio",
    "min_tail_ess",
    "acceptance",
    "divergences",
    "pareto_k",
)


def _with_own_names(results: Sequence[Result]) -> Iterator[Result]:
    """Where parts have each a copy of a parameter, name the later ones after a zone of theirs."""
    taken: set[str] = set()
    for result in results:
        if shared := taken.intersection(result.draws):
            zone = result.tables.columns("reconstructions")["zone"][0]
            own = {n: f"{n[:-1]}:{zone}]" if n.endswith("]") else f"{n}[{zone}]" for n in shared}
            chains = [{own.get(n, n): x for n, x in stage.items()} for stage in result.chains]
            table = result.tables.columns("parameters")
            table = table | {"parameter": [own.get(name, name) for name in table["parameter"]]}
            result = evolve(result.with_tables(parameters=table), chains=chains)
        taken.update(result.draws)
        yield result


def _aligned(stages: Sequence[Mapping[str, Floats]]) -> dict[str, Floats]:
    """Give all draws one shape. Chains are cut to the shortest; independent draws are reused."""
    shapes = [next(iter(stage.values())).shape for stage in stages if stage]
    chained = [shape for shape in shapes if shape[0] > 1]
    chains, length = np.min(chained, axis=0) if chained else max(shapes, default=(1, 0))
    return {
        name: each[:chains, :length] if len(each) > 1 else np.resize(each, (chains, length))
        for stage in stages
        for name, each in stage.items()
    }


def _errors(prefix: str, table: Columns, quantities: Iterable[str]) -> dict[str, float]:
    """Score a table's `mean` against its `observed`, for each quantity."""
    errors = {prefix + quantity: np.nan for quantity in quantities}
    for quantity in quantities if table else ():
        rows = np.asarray(table["quantity"]) == quantity
        errors[prefix + quantity] = nrmse(table["mean"][rows], table["observed"][rows])
    return errors


def _new_tracks(tracks: Columns, since: float) -> Columns:
    """Keep the rows that no earlier window reached, in the order of time."""
    order = np.argsort(tracks.get("time", []), kind="stable")
    order = order[np.asarray(tracks.get("time", []))[order] > since]
    return {column: np.asarray(values)[order] for column, values in tracks.items()}


def window_result(
    number: int,
    readings: Readings,
    results: Sequence[Result],
    later: LaterRows,
    assumed: str,
    methods: Sequence[Method],
) -> Estimate:
    """Merge the parts' results, and add the window's row of verdicts and errors."""
    result = merged(list(_with_own_names(results)))
    diagnostics = [evolve(each, window=number) for each in dict.fromkeys(result.diagnostics)]
    tables = {name: dict(result.tables.columns(name)) for name in COLUMNS}
    tables["estimates"] = estimates = dict(result.tables.columns("parameters"))
    tables["tracks"] = _new_tracks(tables["tracks"], readings.since)
    tables["diagnostics"] = diagnostic_columns(diagnostics)
    quantities = dict.fromkeys(map(str, tables["reconstructions"]["quantity"]))
    row = {
        "converged": not has_kind(diagnostics, NOT_CONVERGED),
        "misfit": has_kind(diagnostics, MISFIT),
        "min_ess": np.min(estimates.get("ess", np.nan)),
        "max_r_hat": np.max(estimates.get("r_hat", np.nan)),
        **{name: float(result.statistics.get(name, np.nan)) for name in ("seconds", *_STATISTICS)},
        **_errors(FIT_ERROR, tables["reconstructions"], quantities),
        **_errors(FORECAST_ERROR, later.beside(tables["forecasts"]), quantities),
        "assumed": assumed,
        "warnings": SEPARATOR.join(each.text for each in diagnostics),
    }
    tables["windows"] = {column: [value] for column, value in row.items()}
    stamps = {"window": number, "start": readings.times[readings.first], "end": readings.times[-1]}
    for table in filter(None, tables.values()):
        rows = row_count(table)
        table.update({column: np.full(rows, value) for column, value in stamps.items()})
    return Estimate(
        Tables(tables, readings.clock),
        diagnostics=diagnostics,
        methods=methods,
        chains=[_aligned(result.chains)],
    )
