"""The posterior of a whole log, the timing of its inputs, and what it predicts."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np
from attrs import evolve
from scipy.special import logsumexp

from seqcal.core.inference.modes import Mode, feasible_start, find_local_mode
from seqcal.core.likelihoods import Kalman
from seqcal.core.model import by_output
from seqcal.core.priors import LOG_ROOT_TWO_PI, Prior
from seqcal.engines.kalman.data import ModelData
from seqcal.engines.posterior.compiled import CompiledKalman
from seqcal.engines.posterior.observations import Window, pick
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.kernels.kalman import Filter
from seqcal.results.summaries import bands, normal_interval
from seqcal.util.arrays import Bools, Columns, Floats
from seqcal.util.errors import InputError
from seqcal.util.threads import thread_map
from seqcal.util.times import DAY

# How far towards its next value an input lies between two readings.
TIMINGS = {"held": 0.0, "between": 0.5, "before": 1.0}
_CLEARLY_BETTER = 5.0  # in log density, for inputs not to be held as the building file says

_LEAD_IN = 2 * DAY  # of readings, from which a simulation learns its hidden states
_LEAD_IN_SHARE = 0.1  # of a short log
_BATCHES = 8


class Innovations(NamedTuple):
    """Each (rows, sensors): a reading less what was expected just before it, and the sd of that."""

    errors: Floats
    sd: Floats

    @property
    def standardised(self) -> Floats:
        return self.errors / self.sd


class BatchPosterior(WindowPosterior):
    """Every parameter is constant, and the initial states are integrated out."""

    def __init__(self, space: ParameterSpace, window: Window, guess: Floats | None = None) -> None:
        layout = space.layout(len(window.times), initial=False)
        super().__init__(space, window, layout, guess=guess)
        self._mode: Mode | None = None

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.space, self.window, self.initial)

    def over(self, window: Window) -> Self:
        """Build the posterior of the same parameters on other rows."""
        return type(self)(self.space, window)

    @cached_property
    def is_noise(self) -> Bools:
        """Marks the entries of theta that are scales of error."""
        return np.asarray(self.space.is_scale[self.layout.owner])

    @property
    def mode(self) -> Mode:
        """The maximum that lies uphill from the first guess."""
        if self._mode is None:  # `cached_property` would let one thread search at a time
            start = feasible_start(self, self.initial, np.random.default_rng(0))
            self._mode = find_local_mode(self, start)
        return self._mode

    def filtered(self, theta: Floats) -> Filter:
        """Run the filter. This thread's next call overwrites the result."""
        found = cast(CompiledKalman, self.packed).filtered(theta)
        if found is None:
            raise InputError("the model gives no finite states; check its priors and the units")
        return found

    def innovations(self, theta: Floats) -> Innovations:
        f = self.filtered(theta)
        precision = f.precision[f.owner]
        return Innovations(f.innovation.copy(), np.where(precision > 0, precision, np.nan) ** -0.5)

    def with_readings(self, kept: Bools) -> Self:
        """Leave out the readings of the other rows."""
        readings = np.where(kept[:, None], self.window.readings, np.nan)
        return self.over(evolve(self.window, readings=readings))


def choose_input_timing(log: ModelData, priors: Mapping[str, Prior]) -> tuple[BatchPosterior, str]:
    """Return the posterior, with its mode as the first guess, and the name of its timing.

    Loggers differ: a value may hold from its time on, be a mean around it, or sum up the time
    before it. The wrong reading shifts every cause against its effect.
    """
    space = ParameterSpace(log.model, Kalman(), priors)
    names = list(TIMINGS) if log.has_regular_inputs else ["held"]
    posteriors = [BatchPosterior(space, log.window(TIMINGS[name])) for name in names]
    heights = np.array(thread_map(lambda each: each.log_density(each.mode.theta), posteriors))
    heights[0] += _CLEARLY_BETTER
    chosen = posteriors[best := int(heights.argmax())]
    chosen.initial = chosen.mode.theta
    return chosen, names[best]


class _Moments(NamedTuple):
    """Sums over draws. The states' are (rows, outputs), and the readings' (rows, sensors)."""

    states: Floats
    state_squares: Floats
    readings: Floats
    reading_squares: Floats


def _lead_in(posterior: BatchPosterior) -> Bools:
    """Mark the rows soon after the start, and after each restart."""
    window = posterior.window
    times = window.times
    started = np.maximum.accumulate(np.where(window.restarts, times, times[0]))
    return np.asarray(times - started <= min(_LEAD_IN, _LEAD_IN_SHARE * np.ptp(times)))


def simulated(posterior: BatchPosterior, theta: Floats) -> Floats:
    """Return what the sensors would read, (rows, sensors), from the inputs and a lead-in alone."""
    states = posterior.with_readings(_lead_in(posterior)).filtered(theta).mean
    offsets = pick(theta, posterior.observations.offset_slots)
    return np.asarray(states[:, posterior.space.sensors] + offsets)


def _moments(posterior: BatchPosterior, thetas: Floats, first: int) -> _Moments:
    sensors = posterior.space.sensors
    outputs = np.arange(len(posterior.space.outputs))
    rows = len(posterior.window.times) - first
    sums = _Moments(*np.zeros((2, rows, len(outputs))), *np.zeros((2, rows, len(sensors))))
    for theta in thetas:
        f = posterior.filtered(theta)
        mean = f.mean[first:, outputs]
        variance = f.covariance[:, outputs, outputs][f.owner[first:]]
        reading = mean[:, sensors] + pick(theta, posterior.observations.offset_slots[0])
        reading_variance = variance[:, sensors] + f.noise_variance
        terms = (mean, mean**2 + variance, reading, reading**2 + reading_variance)
        for total, term in zip(sums, terms, strict=True):
            total += term
    return sums


def forecast_bands(posterior: BatchPosterior, thetas: Floats, first: int) -> Columns:
    """Return the columns of a forecast from row `first` on, each (rows, outputs).

    Each draw gives a normal. The bands are those of the normal with their mixture's moments.
    """
    batches = np.array_split(thetas, _BATCHES)
    sums = thread_map(lambda batch: _moments(posterior, batch, first), batches)
    means = _Moments(*(np.sum(parts, axis=0) / len(thetas) for parts in zip(*sums, strict=True)))
    states = normal_interval(means.states, means.state_squares - means.states**2)
    readings = np.array(normal_interval(means.readings, means.reading_squares - means.readings**2))
    return bands(means.states, states, by_output(posterior.space.model, readings, np.nan))


def predictive_densities(posterior: BatchPosterior, thetas: Floats, first: int) -> Floats:
    """Return the log density of each row's readings from `first` on, given those before it."""

    def of_draw(theta: Floats) -> Floats:
        found = posterior.innovations(theta)
        terms = 0.5 * found.standardised**2 + np.log(found.sd) + LOG_ROOT_TWO_PI
        return np.asarray(-np.nansum(terms[first:], axis=1))

    return np.asarray(logsumexp(thread_map(of_draw, list(thetas)), axis=0) - np.log(len(thetas)))
