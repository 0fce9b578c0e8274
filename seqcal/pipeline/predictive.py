"""States inside a window and beyond it, with 95% bands."""

from collections.abc import Mapping

import numpy as np
from attrs import evolve, frozen

from seqcal.core.likelihoods import Fit, fading, kalman
from seqcal.pipeline.damping import Damping
from seqcal.posterior.window_posterior import WindowPosterior, pick
from seqcal.util.arrays import Floats


@frozen(eq=False)
class Future:
    """Times from a window's last reading on, the inputs at each, and what was assumed of those."""

    times: Floats
    inputs: Mapping[str, Floats]
    assumed: str = ""


def interval(draws: Floats) -> tuple[Floats, Floats]:
    """Return the central 95% interval along the first axis. NumPy's takes five times as long."""
    ordered = np.sort(np.ascontiguousarray(draws.reshape(len(draws), -1).T), axis=1)
    # These positions leave 2.5% of new draws outside on average, however few draws there are.
    place = np.clip(np.array([0.025, 0.975]) * (len(draws) + 1) - 1, 0, len(draws) - 1)
    below, share = np.floor(place).astype(int), place % 1
    ends = ordered[:, below] + share * (ordered[:, np.ceil(place).astype(int)] - ordered[:, below])
    return ends[:, 0].reshape(draws.shape[1:]), ends[:, 1].reshape(draws.shape[1:])


class Predictor:
    """Simulates a subset of the draws.

    Parameters
    ----------
    thetas : (draws, size)
    values : (draws, parameters)
        The same draws at the window's end.
    fit
        At the posterior mean.
    """

    def __init__(
        self,
        posterior: WindowPosterior,
        thetas: Floats,
        values: Floats,
        fit: Fit,
        rng: np.random.Generator,
    ) -> None:
        self._posterior, self._thetas, self._values, self._fit = posterior, thetas, values, fit
        self._rng, self._sensors = rng, posterior.catalogue.sensors
        self.states = posterior.simulation.states(thetas)
        self._offsets = pick(thetas, posterior.offset_slots)
        if posterior.catalogue.likelihood.needs_process_noise:
            missed = np.nan_to_num(fit.observed - self.states[:, :, self._sensors] - self._offsets)
            scatter = rng.standard_normal((len(thetas), len(self._sensors)))
            for k, (_, _, mean, variance) in enumerate(kalman(fit, missed)):
                self.states[:, k, self._sensors] += mean + np.sqrt(variance) * scatter

    def _bands(self, mean: Floats, states: Floats, offsets: Floats) -> dict[str, Floats]:
        catalogue, sensors = self._posterior.catalogue, self._sensors
        errors = catalogue.likelihood.errors(self._rng, (*states.shape[:2], len(sensors)))
        posterior, baseline = self._posterior, self._posterior.window.baseline
        excess = np.fmax(
            states[:, :, sensors] - (np.nan if baseline is None else baseline[sensors]), 0
        )
        mixing = pick(self._thetas, posterior.mixing_slots)[:, None] * excess
        noise = np.sqrt(posterior.noise(self._thetas)[:, None] ** 2 + mixing**2)
        known = [
            o if isinstance(o := catalogue.outputs[i].offset, float | int) else 0 for i in sensors
        ]
        reading = np.full((2, *mean.shape), np.nan)
        reading[:, :, sensors] = interval(states[:, :, sensors] + offsets + known + noise * errors)
        lower, upper = interval(states)
        return {
            "mean": mean,
            "lower": np.minimum(lower, mean),
            "upper": np.maximum(upper, mean),
            "reading_lower": reading[0],
            "reading_upper": reading[1],
        }

    def reconstruction(self) -> dict[str, Floats]:
        """Return the mean and the bands inside the window, each (rows, outputs)."""
        return self._bands(self.states.mean(axis=0), self.states, self._offsets)

    def forecast(
        self,
        future: Future,
        last: Floats,
        expected: Floats | None,
        paths: Floats | None,
        damping: Damping,
    ) -> tuple[dict[str, Floats], Floats]:
        """Return the same after the window, and the draws of the states one step ahead.

        `last` holds the (draws, outputs) states to start from. `expected` and `paths` are the
        (draws, channels, rows) values of what jumps, for the mean and for the bands.
        """
        own = self._posterior.final(self._thetas)
        calm, relaxation = self._simulate(future, last, expected, own)
        states = calm if paths is None else self._simulate(future, last, paths, self._values)[0]
        mean = calm.mean(axis=0)
        if self._posterior.catalogue.likelihood.needs_process_noise:
            sensors, now = self._sensors, last.mean(axis=0)[self._sensors]
            states[:, :, sensors] += self._model_errors(future, relaxation)
            mean[:, sensors] = damping.apply(self._fit, future.times, now, mean[:, sensors])
        return self._bands(mean, states, self._offsets[:, -1:]), states[:, 0]

    def _model_errors(self, future: Future, relaxation: Floats) -> Floats:
        """Draw what process noise adds to each sensed state, (draws, steps, sensors)."""
        size = pick(self._thetas, self._posterior.process_slots)
        rates, ones = relaxation[:, self._sensors], np.ones(len(self._sensors))
        factor, gained = fading(
            evolve(self._fit, times=future.times, relaxation=rates, process_noise=ones)
        )
        errors = (
            size[:, None] * np.sqrt(gained) * self._rng.standard_normal((len(size), *gained.shape))
        )
        for k in range(1, len(factor)):
            errors[:, k] += factor[k] * errors[:, k - 1]
        return errors

    def _simulate(
        self, future: Future, last: Floats, paths: Floats | None, values: Floats
    ) -> tuple[Floats, Floats]:
        posterior, values = self._posterior, values.copy()
        catalogue, rows = posterior.catalogue, len(future.times)
        if restart := (catalogue.initial >= 0).all():
            values[:, catalogue.initial] = last
        slots = np.tile(np.arange(values.shape[1]), (rows, 1))
        if paths is not None:
            cells = np.arange(paths[0].size).reshape(paths[0].shape)
            slots[:, catalogue.channels] = values.shape[1] + cells.T
            values = np.hstack([values, paths.reshape(len(values), -1)])
        times, inputs = future.times, future.inputs
        if not restart:  # a model that does not name its states runs from the window's start
            window, past = posterior.window, posterior.layout.slots[:-1]
            slots = np.vstack([np.where(past >= 0, past + values.shape[1], -1), slots])
            values, times = np.hstack([values, self._thetas]), np.append(window.times[:-1], times)
            inputs = {name: np.append(window.inputs[name][:-1], inputs[name]) for name in inputs}
        simulation = catalogue.model.bind(times, inputs, slots[:, : catalogue.model_size])
        states = simulation.states(values)[:, -rows:]
        relaxation = simulation.relaxation(values.mean(axis=0))[1 - rows :]
        return states[:, 1:] + (last - states[:, 0])[:, None], relaxation
