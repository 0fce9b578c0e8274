"""The posterior predictive: states inside a window and beyond it, with 95% bands."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from attrs import evolve, frozen

from seqcal.core.intervals import interval
from seqcal.core.likelihoods import Fit, covariance_root, error_steps, fading, filtered_rows, kalman
from seqcal.core.model import Simulation, by_output
from seqcal.core.readings import Readings
from seqcal.engines.posterior.observations import pick
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.results.summaries import bands
from seqcal.util.arrays import Floats, Ints
from seqcal.util.times import DAY

_ROUGH = 3.0  # an hour's process noise over the sensor's noise, from which forecasts are damped
_HALF_LIFE = 7 * DAY  # of the record
_TRUST = 0.1  # hours of process noise that speak for the model before it has a record


@frozen(eq=False)
class Damping:
    """Shrinks forecasts towards "no change", in so far as earlier ones did no better than that.

    The changes that each sensor showed are regressed on those that were forecast for it. Where
    process noise shows the model to be rough, forecast changes are scaled by the slope.

    Attributes
    ----------
    sums : (2, sensors)
        Of forecast times actual change, and of the forecast change squared.
    times, changes, levels
        Of the last forecast: its times, its changes, and the readings that it started from.
    """

    sums: Floats
    times: Floats
    changes: Floats
    levels: Floats

    @classmethod
    def blank(cls, sensors: int) -> Self:
        return cls(np.zeros((2, sensors)), np.zeros(0), np.zeros((0, sensors)), np.zeros(sensors))

    def _scored(self, fit: Fit, now: float) -> Floats:
        """Return the sums, with the last forecast scored on this window."""
        if not len(self.times):
            return self.sums
        rows = (fit.times > self.times[0]) & (fit.times <= self.times[-1])
        actual = fit.observed[rows] - self.levels
        said = [np.interp(fit.times[rows], self.times, change) for change in self.changes.T]
        forecast = np.where(np.isnan(actual), 0.0, np.transpose(said))
        earlier = self.sums * 0.5 ** ((now - self.times[0]) / _HALF_LIFE)
        latest = np.array([np.nansum(forecast * actual, axis=0), (forecast**2).sum(axis=0)])
        return np.asarray(earlier + latest)

    def apply(self, fit: Fit, times: Floats, now: Floats, mean: Floats) -> tuple["Damping", Floats]:
        """Damp a (steps, sensors) forecast that starts from `now`. Also return the next record."""
        sums = self._scored(fit, times[0])
        prior = _TRUST * fit.process_noise**2 + 1e-300
        slope = np.clip((sums[0] + prior) / (sums[1] + prior), 0, 1)
        damped = np.where(fit.process_noise > _ROUGH * fit.noise, now + slope * (mean - now), mean)
        return Damping(sums, times, np.vstack([0 * now, mean - now]), fit.observed[-1]), damped


class _Run(NamedTuple):
    """The arguments of one simulation: as for `ForwardModel.bind`, and the draws."""

    times: Floats
    inputs: Mapping[str, Floats]
    slots: Ints
    thetas: Floats


class Predictor:
    """Simulates a subset of the draws.

    Parameters
    ----------
    thetas : (draws, size)
    values : (draws, parameters)
        The same draws at the window's end.
    fit
        At the posterior mean.

    Attributes
    ----------
    states : (draws, rows, outputs)
        Inside the window, with the model's own error added.
    """

    def __init__(
        self,
        posterior: WindowPosterior,
        thetas: Floats,
        values: Floats,
        fit: Fit,
        rng: np.random.Generator,
    ) -> None:
        self._posterior = posterior
        self._observations = posterior.observations
        self._space = posterior.space
        self._sensors = posterior.space.sensors
        self._thetas = thetas
        self._values = values
        self._fit = fit
        self._rng = rng
        self._offsets = pick(thetas, self._observations.offset_slots)
        self.states = self._observations.simulation.states(thetas)
        if self._space.likelihood.needs_process_noise:
            self._add_filtered_errors()
        elif self._space.likelihood.needs_dynamics:
            self._add_coupled_errors()

    def _residuals(self) -> Floats:
        sensed = self.states[:, :, self._sensors]
        return np.asarray(np.nan_to_num(self._fit.observed - sensed - self._offsets))

    def _add_coupled_errors(self) -> None:
        normal = self._rng.standard_normal(self.states[:, 0].shape)
        for k, row in enumerate(filtered_rows(self._fit, self._residuals())):
            self.states[:, k] += row.error + normal @ covariance_root(row.covariance)

    def _add_filtered_errors(self) -> None:
        normal = self._rng.standard_normal((len(self.states), len(self._sensors)))
        for k, step in enumerate(kalman(self._fit, self._residuals())):
            error = step.model_error + np.sqrt(step.model_error_variance) * normal
            self.states[:, k, self._sensors] += error

    def _new_readings(self, states: Floats, offsets: Floats) -> Floats:
        """Draw what the sensors would read. As in `observed`, a known offset is left out."""
        sensed = states[:, :, self._sensors]
        baseline = self._posterior.window.baseline
        excess = 0.0 if baseline is None else np.fmax(sensed - baseline[self._sensors], 0)
        mixing = pick(self._thetas, self._observations.mixing_slots)[:, None] * excess
        noise = np.sqrt(self._observations.noise(self._thetas)[:, None] ** 2 + mixing**2)
        errors = self._space.likelihood.errors(self._rng, sensed.shape)
        return np.asarray(sensed + offsets + noise * errors)

    def _bands(self, mean: Floats, states: Floats, offsets: Floats) -> dict[str, Floats]:
        readings = np.array(interval(self._new_readings(states, offsets)))
        return bands(mean, interval(states), by_output(self._space.model, readings, np.nan))

    def reconstruction(self) -> dict[str, Floats]:
        """Return the mean and the bands inside the window, each (rows, outputs)."""
        return self._bands(self.states.mean(axis=0), self.states, self._offsets)

    def forecast(
        self,
        future: Readings,
        last: Floats,
        expected: Floats | None,
        paths: Floats | None,
        damping: Damping,
    ) -> tuple[dict[str, Floats], Floats, Damping]:
        """Return the same after the window, draws of the states one step ahead, and the damping.

        `last` holds the (draws, outputs) states to start from. `expected` and `paths` are the
        (draws, jumping, rows) values of what jumps, for the mean and for the bands.
        """
        final = self._posterior.final(self._thetas)
        states, simulation, theta = self._simulate(future, last, expected, final)
        mean = states.mean(axis=0)
        if paths is not None:
            states, _, _ = self._simulate(future, last, paths, self._values)
        if self._space.likelihood.needs_process_noise:
            sensors = self._sensors
            relaxation = simulation.relaxation(theta)[1 - len(future.times) :]
            states[:, :, sensors] += self._future_errors(future, relaxation)
            now = last.mean(axis=0)[sensors]
            damping, mean[:, sensors] = damping.apply(
                self._fit, future.times, now, mean[:, sensors]
            )
        elif self._space.likelihood.needs_dynamics:
            self._add_coupled_future_errors(states, simulation, theta)
        return self._bands(mean, states, self._offsets[:, -1:]), states[:, 0], damping

    def _add_coupled_future_errors(
        self, states: Floats, simulation: Simulation, theta: Floats
    ) -> None:
        dynamics = self._observations.dynamics(simulation, theta, self._thetas.mean(axis=0))
        error = np.zeros_like(states[:, 0])
        for k, (factor, gained) in enumerate(error_steps(dynamics, simulation.times)):
            pushes = self._rng.standard_normal(error.shape) @ covariance_root(gained)
            error = error @ factor.T + pushes
            states[:, k] += error

    def _future_errors(self, future: Readings, relaxation: Floats) -> Floats:
        """Draw what process noise adds to each sensed state, (draws, steps, sensors)."""
        unit_noise = evolve(
            self._fit,
            times=future.times,
            relaxation=relaxation[:, self._sensors],
            process_noise=np.ones(len(self._sensors)),
        )
        factor, gained = fading(unit_noise)
        size = pick(self._thetas, self._observations.process_slots)
        normal = self._rng.standard_normal((len(size), *gained.shape))
        errors = size[:, None] * np.sqrt(gained) * normal
        for k in range(1, len(factor)):
            errors[:, k] += factor[k] * errors[:, k - 1]
        return errors

    def _from_window_start(self, run: _Run) -> _Run:
        """Put the window before a run, for a model that cannot be started from its outputs."""
        window = self._posterior.window
        past = self._posterior.layout.slots[:-1]
        past = np.where(past >= 0, past + run.thetas.shape[1], -1)
        # A parameter that cannot jump keeps one slot, so that `simulate` gets it as a float.
        jumps = np.isin(np.arange(past.shape[1]), self._space.jumping)
        return _Run(
            times=np.append(window.times[:-1], run.times),
            inputs={n: np.append(window.inputs[n][:-1], x) for n, x in run.inputs.items()},
            slots=np.vstack([past, np.where(jumps, run.slots, past[-1])]),
            thetas=np.hstack([run.thetas, self._thetas]),
        )

    def _simulate(
        self, future: Readings, last: Floats, paths: Floats | None, values: Floats
    ) -> tuple[Floats, Simulation, Floats]:
        """Return the (draws, steps, outputs) states after `last`, their model and mean theta."""
        space = self._space
        rows = len(future.times)
        thetas = values.copy()
        names_its_states = (space.initial >= 0).all()
        if names_its_states:
            thetas[:, space.initial] = last
        slots = np.tile(np.arange(thetas.shape[1]), (rows, 1))
        if paths is not None:
            cells = np.arange(paths[0].size).reshape(paths[0].shape)
            slots[:, space.jumping] = thetas.shape[1] + cells.T
            thetas = np.hstack([thetas, paths.reshape(len(thetas), -1)])
        run = _Run(future.times, future.inputs, slots, thetas)
        if not names_its_states:
            run = self._from_window_start(run)
        simulation = space.model.bind(run.times, run.inputs, run.slots[:, : space.model_size])
        states = simulation.states(run.thetas)[:, -rows:]
        return states[:, 1:] + (last - states[:, 0])[:, None], simulation, run.thetas.mean(axis=0)
