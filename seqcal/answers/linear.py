"""What a fit found of heat, or of a user's linear model, and how its forecasts fared."""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from attrs import frozen

from seqcal.answers.ranges import Range
from seqcal.core.residuals import not_white, of_columns
from seqcal.results.result import Result
from seqcal.results.tables import HEAT, by_sensor

_FIGURES = ("heat_loss", "time_constant", "heat_capacity", "solar_aperture")


class FittedFigure(NamedTuple):
    value: Range
    unit: str
    informed: bool


class SensorCheck(NamedTuple):
    """Bartlett's test of a sensor's residuals, and its errors a reading ahead and in simulation."""

    zone: str
    quantity: str
    white: bool
    p_value: float
    one_step_rmse: float
    simulated_rmse: float


class Validation(NamedTuple):
    """How the forecasts of one quantity did on the readings that were not fitted."""

    readings: int
    rmse: float
    share_held: float


def _rmse(errors: "pd.Series[float]") -> float:
    return float(np.sqrt((errors**2).mean()))


def validations(result: Result) -> dict[str, Validation]:
    """Check the forecasts of a fit, by quantity."""
    if result.has_windows:
        return {}
    return {
        str(quantity): Validation(
            len(rows),
            _rmse(rows["mean"] - rows["observed"]),
            float(rows["observed"].between(rows["reading_lower"], rows["reading_upper"]).mean()),
        )
        for quantity, rows in result.forecasts.dropna(subset="observed").groupby("quantity")
    }


@frozen(eq=False, slots=False)
class LinearAnswers:
    """Those of a fit under the Kalman likelihood."""

    fit: Result

    @classmethod
    def of(cls, result: Result) -> Self | None:
        return cls(result) if len(result.residuals) else None

    @property
    def is_heat(self) -> bool:
        return HEAT in self.fit.about

    @property
    def method(self) -> dict[str, Any]:
        """The sampler, the step, the timing of the inputs, and whether it converged."""
        return dict(self.fit.about.get(HEAT, self.fit.about))

    @cached_property
    def figures(self) -> dict[str, FittedFigure]:
        """Those that derive from a heat balance; for another model, all its parameters."""
        table = self.fit.parameters
        if self.is_heat:
            table = table[table["parameter"].str.startswith(_FIGURES)]
        return {
            row["parameter"]: FittedFigure(
                Range(row["mean"], row["lower"], row["upper"]), row["unit"], bool(row["informed"])
            )
            for row in table.to_dict("records")
        }

    @cached_property
    def checks(self) -> list[SensorCheck]:
        wide = by_sensor(self.fit.residuals)
        standardised = wide["standardised"].to_numpy()
        failed = not_white(standardised)
        checks = []
        for column, found in of_columns(standardised).items():
            zone, quantity = list(wide["observed"].columns)[column]
            own = wide.xs((zone, quantity), axis=1, level=("zone", "quantity"))
            one_step = _rmse(own["observed"] - own["predicted"])
            simulated = _rmse(own["observed"] - own["simulated"])
            white = column not in failed
            checks.append(SensorCheck(zone, quantity, white, found.p_value, one_step, simulated))
        return checks

    @property
    def doubts(self) -> list[str]:
        found = self.fit.diagnostics
        return [each.text for each in found if not self.is_heat or each.kind.startswith(HEAT)]
