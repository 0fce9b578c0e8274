"""The `kalman` engine: a linear model over a whole log, with its states integrated out."""

from collections.abc import Mapping
from itertools import compress
from typing import ClassVar

import numpy as np
from attrs import evolve, field, frozen

from seqcal.building.network import Network
from seqcal.building.rooms import unread
from seqcal.building.spec import Building
from seqcal.core.likelihoods import Kalman, Likelihood, ProcessNoise
from seqcal.core.linear_model import LinearModel
from seqcal.core.model import ForwardModel
from seqcal.core.priors import Prior
from seqcal.core.readings import Readings
from seqcal.core.sampler import Sampler, as_optional_sampler, sampler_name
from seqcal.core.series import RowGrid
from seqcal.engines.base import PROGRESS, Engine, Job, Progress, method_of
from seqcal.engines.kalman.data import ModelData
from seqcal.engines.kalman.heat import HeatBalance, heat_result
from seqcal.engines.kalman.linear_fit import LinearFit
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.results.result import Result
from seqcal.util.arrays import Columns
from seqcal.util.text import listed

MOST_NODES = 48  # zones and masses; the filter's work grows with their cube


def inferred_by_kalman(model: ForwardModel) -> set[str]:
    """Name the parameters that this engine infers, of a linear model or of a building's heat."""
    if isinstance(model, Network):
        model = HeatBalance.of(model.building).model
    space = ParameterSpace(model, Kalman())
    return set(compress(space.index, ~space.optional))


def _blank_tracks(building: Building, readings: Readings) -> Columns:
    times = RowGrid.of(readings.times).labels
    zones = list(building.zones) * len(times)
    return {"time": np.repeat(times, len(building.zones)), "zone": zones} | unread(len(zones))


@frozen(kw_only=True)
class KalmanMarginal(Engine):
    """Samples constant parameters under the marginal likelihood that a Kalman filter gives.

    Parameters
    ----------
    sampler
        By default "nuts", or "laplace" for a large model.
    """

    purpose: ClassVar[str] = "The model is linear, and its parameters are constant."
    likelihoods: ClassVar[tuple[type[Likelihood], ...]] = (Kalman, ProcessNoise)

    sampler: Sampler | None = field(default=None, converter=as_optional_sampler)
    priors: Mapping[str, Prior] = field(factory=dict)

    def unsupported(self, model: ForwardModel) -> list[str]:
        reasons = []
        if type(model) is Network:
            if "co2" in model.resolved.quantities:
                return ["it does not infer people and air from CO2"]
            if (nodes := len(model.resolved.nodes)) > MOST_NODES:
                return [f"it takes up to {MOST_NODES} zones and masses, not {nodes}"]
        elif not isinstance(model, LinearModel):
            return [f"{type(model).__name__} is neither a plain building nor a LinearModel"]
        elif moving := [p.name for p in model.parameters if p.jumps or p.drift]:
            reasons.append(f"it holds parameters constant, and {listed(moving)} may jump or drift")
        if self.sampler is not None and self.sampler.sequential:
            reasons.append(f"{sampler_name(self.sampler)} is a filter, which goes window by window")
        if self.priors and (unused := self.priors.keys() - inferred_by_kalman(model)):
            reasons.append(f"it does not infer {listed(sorted(unused))}")
        return reasons

    def unsupported_in(self, job: Job, model: ForwardModel) -> list[str]:
        if job == "run":
            return ["it fits a whole log; the window engine has its likelihood for each window"]
        return self.unsupported(model)

    def fit(self, model: ForwardModel, readings: Readings, rng: np.random.Generator) -> Result:
        notify = PROGRESS.get()
        if isinstance(model, Network):
            balance = HeatBalance.of(model.building)
            result = self.fit_heat(balance, readings, rng.spawn(1)[0], notify)
            return result.with_tables(tracks=_blank_tracks(model.building, readings))
        for_fit, for_table = rng.spawn(2)
        fit = LinearFit(
            ModelData(model, readings), self.sampler, for_fit, self.priors, notify=notify
        )
        return self._with_method(fit, fit.result(model.derived, self.priors, for_table))

    def fit_heat(
        self, balance: HeatBalance, readings: Readings, rng: np.random.Generator, notify: Progress
    ) -> Result:
        """Fit a heat balance, which may have its people and its air from another engine."""
        for_fit, for_table = rng.spawn(2)
        fit = LinearFit(
            ModelData(balance.model, readings, balance.found),
            self.sampler,
            for_fit,
            {**self.priors, **balance.priors},
            allow_low_frequency=True,
            quick=balance.follows_air,  # heat must not hold up the answers about ventilation
            notify=notify,
        )
        return self._with_method(fit, heat_result(fit, balance, self.priors, for_table))

    def _with_method(self, fit: LinearFit, result: Result) -> Result:
        outputs = fit.log.model.outputs
        exact = fit.sampler.exact and not fit.is_low_frequency
        method = method_of(self, outputs, fit.sampler, exact=exact, likelihood="Kalman")
        return evolve(result, methods=[method])
