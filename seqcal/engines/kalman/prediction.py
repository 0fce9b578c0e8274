"""What a fitted model expects: a reading ahead, from the inputs alone, and beyond the fit."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from seqcal.core.model import by_output
from seqcal.core.priors import LOG_ROOT_TWO_PI
from seqcal.engines.kalman.posterior import BatchPosterior
from seqcal.engines.posterior.observations import pick
from seqcal.results.summaries import bands, normal_interval
from seqcal.util.arrays import Bools, Columns, Floats
from seqcal.util.threads import thread_map
from seqcal.util.times import DAY

_LEAD_IN = 2 * DAY  # of readings, from which a simulation learns its hidden states
_LEAD_IN_SHARE = 0.1  # of a short log
_BATCHES = 8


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
