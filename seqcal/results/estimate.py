"""What one window found."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from attrs import field, frozen

from seqcal.results.arviz_export import to_arviz
from seqcal.util.arrays import Floats

SEPARATOR = " | "  # between the warnings of one window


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
        return to_arviz(self.draws)

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        if self.misfit:
            verdict += ", misfit"
        return f"<Estimate of window {self.window}, {self.start} to {self.end}: {verdict}>"

    def _repr_html_(self) -> str:
        from seqcal.report.page import estimate_html

        return estimate_html(self)
