"""What one window found."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from attrs import field, frozen

from seqcal.pipeline.tabulate import Columns
from seqcal.pipeline.window_step import Findings
from seqcal.posterior.residual_checks import nrmse
from seqcal.results.tables import COLUMNS, make_table
from seqcal.util.arrays import Floats
from seqcal.util.clock import Clock

SEPARATOR = " | "  # between the warnings of one window
_SCORED = ("co2", "temperature")


@frozen(eq=False, repr=False)
class Estimate:
    """One window's results. Whatever varies inside the window is given at its end.

    Attributes
    ----------
    window
        Its number, from zero.
    start, end
        The times of its first and last readings.
    converged, misfit
        The verdicts; `warnings` explains them.
    seconds
        The cost of the inference.
    draws
        A (chains, draws) array for each parameter.
    tables
        Its rows of the tables that a `Run` has.
    """

    window: int
    start: Any
    end: Any
    converged: bool
    misfit: bool
    seconds: float
    warnings: tuple[str, ...]
    draws: Mapping[str, Floats]
    tables: Mapping[str, pd.DataFrame] = field()

    @property
    def parameters(self) -> pd.DataFrame:
        """Mean, sd, 95% interval and diagnostics, indexed by parameter."""
        table = self.tables["estimates"].drop(columns=["window", "start", "end"])
        return table.set_index("parameter")

    @property
    def forecast(self) -> pd.DataFrame:
        """The states after the window, with 95% bands for the state and for a new reading."""
        return self.tables["forecasts"].drop(columns="window")

    @property
    def reconstruction(self) -> pd.DataFrame:
        """The same inside the window, beside what was observed."""
        return self.tables["reconstructions"].drop(columns="window")

    def to_arviz(self) -> Any:
        """Return the draws as ArviZ data. This needs the `arviz` extra."""
        from seqcal.results.arviz_export import to_arviz

        return to_arviz(self.draws)

    def __repr__(self) -> str:
        verdict = ("converged" if self.converged else "NOT CONVERGED") + ", misfit" * self.misfit
        return f"<Estimate of window {self.window}, {self.start} to {self.end}: {verdict}>"

    def _repr_html_(self) -> str:
        from seqcal.report.notebook import estimate_html

        return estimate_html(self)


def _joined(parts: Sequence[Columns]) -> Columns:
    return {c: np.concatenate([part[c] for part in parts]) for c in parts[0]} if parts else {}


def _error(table: Columns, quantity: str) -> float:
    chosen = table["quantity"] == quantity
    return nrmse(table["mean"][chosen], table["observed"][chosen])


def assemble(
    number: int,
    times: Floats,
    findings: Sequence[Findings],
    later: Columns,
    assumed: str,
    clock: Clock,
) -> Estimate:
    """Merge the parts' findings. `later` sets the forecasts beside later readings, if any."""
    tables = {
        name: _joined([f.tables[name] for f in findings if name in f.tables]) for name in COLUMNS
    }
    warnings = tuple(dict.fromkeys(warning for f in findings for warning in f.warnings))
    summary = {
        "converged": all(f.converged for f in findings),
        "seconds": sum(f.seconds for f in findings),
        "misfit": any(bool((f.misfit.failed | f.misfit.drifted).any()) for f in findings),
    }
    statistics = pd.DataFrame(
        [f.statistics for f in findings], columns=COLUMNS["windows"], dtype=float
    )
    row = {
        **summary,
        **{f"nrmse_{q}": _error(tables["reconstructions"], q) for q in _SCORED},
        **{f"forecast_nrmse_{q}": _error(later, q) if later else np.nan for q in _SCORED},
        "whiteness": min(f.misfit.whiteness.min() for f in findings),
        "residual_ratio": max(f.misfit.ratio.max() for f in findings),
        "min_ess": tables["estimates"]["ess"].min(),
        "max_r_hat": tables["estimates"]["r_hat"].max(),
        "acceptance": statistics["acceptance"].mean(),
        "divergences": statistics["divergences"].sum(min_count=1),
        "pareto_k": statistics["pareto_k"].max(),
        "assumed": assumed,
        "warnings": SEPARATOR.join(warnings),
    }
    tables["windows"] = {column: [value] for column, value in row.items()}
    for table in filter(None, tables.values()):
        rows = len(next(iter(table.values())))
        stamps = {"window": number, "start": times[0], "end": times[-1]}
        table.update({column: np.full(rows, value) for column, value in stamps.items()})
    length = min(next(iter(f.draws.values())).shape[1] for f in findings)
    start, end = clock.times(times[[0, -1]]).tolist()
    return Estimate(
        window=number,
        start=start,
        end=end,
        converged=bool(summary["converged"]),
        misfit=bool(summary["misfit"]),
        seconds=summary["seconds"],
        warnings=warnings,
        draws={name: d[:, :length] for f in findings for name, d in f.draws.items()},
        tables={name: make_table(name, table, clock) for name, table in tables.items()},
    )
