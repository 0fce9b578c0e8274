"""One window of one model, from its readings to the rows of the result tables."""

from collections.abc import Sequence
from time import perf_counter
from typing import Any

import numpy as np
from attrs import evolve, frozen

from seqcal.building.base import BuildingModel
from seqcal.building.rooms import room_figures
from seqcal.core.convergence import Criterion
from seqcal.core.priors import Prior
from seqcal.core.sampler import Carry, Sampler, Samples
from seqcal.pipeline.buffer import Rows
from seqcal.pipeline.damping import Damping
from seqcal.pipeline.predictive import Future, Predictor
from seqcal.pipeline.screening import Screen
from seqcal.pipeline.tabulate import Columns, tabulate
from seqcal.posterior.residual_checks import Misfit, check_fit
from seqcal.posterior.window_data import Window
from seqcal.posterior.window_posterior import WindowPosterior, pick
from seqcal.tracking.constant import Tracking
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError

_SIMULATED = 400  # draws behind the bands


@frozen(eq=False)
class Findings:
    """Columns of each table, with times in seconds, and the verdicts."""

    tables: dict[str, Columns]
    draws: dict[str, Floats]
    converged: bool
    misfit: Misfit
    statistics: dict[str, float]
    warnings: list[str]
    seconds: float


class Part:
    """Estimates a model that shares nothing with the rest of the building."""

    def __init__(
        self, tracking: Tracking, sampler: Sampler, screen: bool, columns: Sequence[str]
    ) -> None:
        self.tracking, self.sampler, self.catalogue = tracking, sampler, tracking.catalogue
        self.sensors = [self.catalogue.outputs[i] for i in self.catalogue.sensors]
        self.screen, self.carry = Screen(self.sensors, screen), dict[str, Floats]()
        place = {name: i for i, name in enumerate(columns)}
        self._columns = [place[str(sensor.column)] for sensor in self.sensors]
        self.damping = Damping(len(self.sensors))
        self._offsets = [0 if isinstance(s.offset, Prior) else s.offset for s in self.sensors]

    def window(self, rows: Rows, inputs: Sequence[str]) -> tuple[Window, list[str]]:
        """Screen the readings and arrange them for the model."""
        catalogue = self.catalogue
        kept, steps, warnings = self.screen.apply(rows.times, rows.readings[:, self._columns])
        readings = np.full((len(rows.times), len(catalogue.outputs)), np.nan)
        resolution, baseline = np.zeros((2, len(catalogue.outputs)))
        baseline[catalogue.sensors] = self.screen.lowest - self._offsets
        readings[:, catalogue.sensors], resolution[catalogue.sensors] = kept - self._offsets, steps
        held = {name: rows.inputs[:, inputs.index(name)] for name in catalogue.model.inputs}
        return Window(rows.times, readings, held, resolution, baseline), warnings

    def estimate(
        self, rows: Rows, inputs: Sequence[str], future: Future, rng: np.random.Generator
    ) -> Findings:
        began, catalogue = perf_counter(), self.catalogue
        window, warnings = self.window(rows, inputs)
        posing, sampling, rng = rng.spawn(3)
        posterior = self.tracking.pose(window, posing)
        samples = _checked(
            self.sampler.sample(posterior, sampling, self.carry), posterior, self.sampler
        )
        self.carry = {name: np.asarray(value) for name, value in samples.carry.items()}
        ess, r_hat = posterior.diagnose(samples.draws)
        thetas = samples.draws.reshape(-1, posterior.size)
        values, changes = self.tracking.conclude(posterior, thetas, rng)
        seconds = perf_counter() - began

        criterion = self.sampler.criterion(posterior.size)
        converged = criterion.met(ess, r_hat) and not samples.failed
        if not criterion.met(ess, r_hat):
            warnings.append(_not_converged(posterior, criterion, ess, r_hat))
        fit = posterior.fit(_central(posterior, thetas))
        if samples.filtered is not None:
            fit = evolve(fit, predicted=samples.filtered[:, 0, catalogue.sensors])
        usual = pick(posterior.table.median, posterior.process_slots)
        misfit = check_fit(catalogue.likelihood, fit, usual)
        warnings += misfit.warnings([str(sensor.column) for sensor in self.sensors])

        some = np.linspace(0, len(thetas) - 1, min(len(thetas), _SIMULATED)).astype(int)
        predictor = Predictor(posterior, thetas[some], values[some], fit, rng)
        if samples.filtered is not None:
            mean, sd = samples.filtered.swapaxes(0, 1)
            predictor.states = rng.normal(mean, sd, predictor.states.shape)
        last = predictor.states[:, -1]
        if samples.final_states is not None:
            last = samples.final_states.reshape(len(thetas), -1)[some]
        inside = predictor.reconstruction()
        paths = self.tracking.futures(values[some], future.times, rng)
        expected = self.tracking.expected(posterior.final(thetas[some]), future.times)
        beyond, ahead = predictor.forecast(future, last, expected, paths, self.damping)
        warnings += [
            *samples.warnings,
            *self.tracking.learn(posterior, thetas, values, misfit, ahead),
        ]

        observed = np.full_like(window.readings, np.nan)
        observed[:, catalogue.sensors] = rows.readings[:, self._columns] - self._offsets
        estimates, draws = tabulate(self.tracking.reported, posterior, samples, values)
        tables = {
            "estimates": estimates,
            "reconstructions": self._long(window.times, {**inside, "observed": observed}),
            "forecasts": self._long(future.times[1:], beyond),
        }
        if isinstance(model := catalogue.model, BuildingModel):
            tables["rooms"] = room_figures(model, catalogue.by_name(values), posterior.last_inputs)
        if changes:
            owners = [catalogue.parameters[change.parameter] for change in changes]
            fields = ("time", "earliest", "latest", "before", "after", "probability")
            tables["changes"] = {
                **{name: [getattr(change, name) for change in changes] for name in fields},
                "zone": [next(iter(owner.zones), "") for owner in owners],
                "parameter": [owner.name for owner in owners],
            }
        return Findings(
            tables, draws, converged, misfit, dict(samples.statistics), warnings, seconds
        )

    def _long(self, times: Floats, columns: dict[str, Floats]) -> Columns:
        outputs = self.catalogue.outputs
        return {
            "time": np.repeat(times, len(outputs)),
            "zone": [output.zone for output in outputs] * len(times),
            "quantity": [output.quantity for output in outputs] * len(times),
            **{name: values.ravel() for name, values in columns.items()},
        }

    def state(self) -> dict[str, Any]:
        return {
            "tracking": self.tracking.state(),
            "screen": self.screen.state(),
            "damping": self.damping.state(),
            "carry": self.carry,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.tracking.restore(state["tracking"])
        self.screen.restore(state["screen"])
        self.damping.restore(state["damping"])
        self.carry = state["carry"]


def _not_converged(
    problem: WindowPosterior, criterion: Criterion, ess: Floats, r_hat: Floats
) -> str:
    worst = problem.names[int(np.argmax(np.nan_to_num(r_hat[: problem.size], nan=np.inf)))]
    return (
        f"Not converged: R-hat reaches {np.max(r_hat):.3f} ({worst}) and ESS falls to "
        f"{np.min(ess):.0f}, where {criterion.r_hat:g} and {criterion.ess:g} are needed. "
        "Do not rely on these estimates."
    )


def _central(posterior: WindowPosterior, thetas: Floats) -> Floats:
    """Choose a point to judge the fit by. The mean can lie off a curved ridge; a draw cannot."""
    points = np.vstack([thetas.mean(axis=0), thetas[:: max(1, len(thetas) // 50)]])
    return np.asarray(points[np.argmax(posterior.log_densities(points))])


def _checked(samples: Samples, posterior: WindowPosterior, sampler: Sampler) -> Samples:
    name = f"{type(sampler).__name__}.sample"
    if not isinstance(samples, Samples):
        raise InputError(f"{name} must return Samples, not {type(samples).__name__}")
    if (
        samples.draws.ndim != 3
        or samples.draws.shape[2] != posterior.size
        or samples.draws.shape[1] < 2
    ):
        raise InputError(
            f"{name} returned draws of shape {samples.draws.shape}; "
            f"it must be (chains, draws, {posterior.size})"
        )
    carry: Carry = samples.carry
    for key, value in carry.items():
        if np.asarray(value).dtype.kind not in "biuf":
            raise InputError(f"{name} carried '{key}', which is not an array of numbers")
    return samples
