"""The parts of a fit, each as it enters the result: people and air, heat, or a user's model."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from attrs import evolve, field, frozen

from seqcal.building.spec import Building
from seqcal.core.linear_model import LinearModel
from seqcal.core.model import Output
from seqcal.core.sampler import Sampler
from seqcal.engines.kalman.data import ModelData
from seqcal.engines.kalman.heat import HeatFit
from seqcal.engines.kalman.linear_fit import LinearFit, Summary, summarise
from seqcal.engines.switching.diagnostics import Caveat
from seqcal.engines.switching.fit_forecast import beyond, later_times
from seqcal.engines.switching.heat import LaterUse, balance_of
from seqcal.engines.switching.model import LogRows
from seqcal.engines.switching.smoother import Progress, Smoother
from seqcal.engines.window.tables import state_columns
from seqcal.results.bands import side_by_side
from seqcal.results.tables import HEAT
from seqcal.util.arrays import Columns, Floats


@frozen(eq=False, kw_only=True)
class FitPart:
    """`record` joins run.json, and `stored` the arrays that are kept. Times are seconds."""

    parameters: pd.DataFrame
    draws: Mapping[str, Floats]
    caveats: list[Caveat]
    notes: list[str]
    record: Mapping[str, Any]
    forecasts: Columns = field(factory=dict)
    residuals: Columns = field(factory=dict)
    stored: Mapping[str, Any] = field(factory=dict)


def air_part(
    air: Smoother, log: LogRows, until: float, rng: np.random.Generator
) -> tuple[FitPart, LaterUse]:
    """Also return the use that is expected of each room from `until` on."""
    forecasts: Columns = {}
    later: LaterUse = {}
    if until < math.inf:
        times = later_times(log, until)
        found = {model.name: beyond(air, model, log, times, rng) for model in air.best.models}
        outputs = [Output(name, "co2") for name in found]
        forecasts = state_columns(outputs, times, side_by_side([b.columns for b in found.values()]))
        later = {name: (times, each.use) for name, each in found.items()}
    part = FitPart(
        parameters=air.parameters(),
        draws=air.draws(),
        caveats=air.caveats,
        notes=air.rooms.notes,
        record=air.record(),
        forecasts=forecasts,
    )
    return part, later


def _linear_part(fit: LinearFit, summary: Summary) -> FitPart:
    return FitPart(
        parameters=summary.table,
        draws=summary.draws,
        caveats=[*fit.caveats(), *summary.caveats],
        notes=fit.log.notes,
        record=fit.record(),
        forecasts=fit.forecasts(),
        residuals=fit.residuals(),
    )


def model_part(
    model: LinearModel,
    log: LogRows,
    until: float,
    sampler: Sampler | None,
    rng: np.random.Generator,
    notify: Progress,
) -> FitPart:
    for_fit, for_table = rng.spawn(2)
    fit = LinearFit(ModelData(model, log, until), sampler, for_fit, notify=notify)
    return _linear_part(fit, summarise(fit, model.derived, for_table))


def heat_part(
    building: Building,
    air: Smoother | None,
    later: LaterUse,
    log: LogRows,
    until: float,
    sampler: Sampler | None,
    rng: np.random.Generator,
    notify: Progress,
) -> FitPart:
    balance = balance_of(building, air, later)
    fit = HeatFit(
        balance, ModelData(balance.model, log, until, balance.found), sampler, rng, notify
    )
    part = _linear_part(fit, fit.summary)
    return evolve(
        part,
        caveats=[each._replace(kind=f"{HEAT} {each.kind}") for each in part.caveats],
        record={**part.record, HEAT: part.record},
        stored={HEAT: fit.history()._asdict()},
    )
