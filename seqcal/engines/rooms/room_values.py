"""Draw what holds for a whole log, under the airflows that the user states.

The network's posterior over the population's prior is a likelihood. Candidates from the user's
priors, which may have any shape, are weighted by it and resampled (Rubin, 1988).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from seqcal.engines.rooms.copula import Scores, even_shares
from seqcal.engines.rooms.heat_scale import HeatScale
from seqcal.engines.rooms.posterior import RoomPosterior, RoomValues, SinhArcsinh
from seqcal.engines.rooms.rates import LOG_RATES, RATES
from seqcal.util.arrays import Floats, Ints, Singles, as_singles

CANDIDATES = 512
_GRID = np.linspace(LOG_RATES[0], LOG_RATES[-1], 3 * len(RATES) - 2)
_PERSON_SCORES = ndtri(even_shares(200))
_FARTHEST = 2.5  # sd from the population's mean, beyond which its density is taken as flat
_UNDER_STATED = 0.1  # sd of the logarithm by which the air in use may fall short of a stated part


class StatedAir(NamedTuple):
    """(CANDIDATES,) air changes an hour from the user's priors; None for what is not stated.

    Attributes
    ----------
    background
        The leaks, and the measured flows at their lowest. Windows and plant may add to it.
    steady
        The sum of the stated exchanges and openings that are not measured.
    full_signal
        The measured flows, at the highest value that was logged.
    complete
        Whether `steady` and `background` are all the ways for outdoor air that the room has.
    """

    background: Floats | None = None
    steady: Floats | None = None
    full_signal: Floats | None = None
    complete: bool = False


class DrawnRoom(NamedTuple):
    """(DRAWS, 1) values, in order of their air in use; and the candidate that each came from."""

    values: RoomValues
    candidates: Ints


def _logarithm(rates: Floats) -> Floats:
    return np.log(np.clip(rates, RATES[0], RATES[-1]))


def _population(value: Floats, moments: Floats) -> Floats:
    """Return the log density of a log rate in the population, given its mean and sd there."""
    mean, sd = moments
    return np.asarray(-(np.minimum(np.abs(value - mean) / sd, _FARTHEST) ** 2) / 2 - np.log(sd))


def resampled(weights: Floats, shares: Floats) -> Ints:
    total = np.cumsum(weights)
    return np.asarray(np.searchsorted(total, shares * total[-1]))


class WeighedRoom:
    """The weight of each candidate, together with each value of the air in use.

    `population` has the mean and the sd of each of a room's values, over all rooms. `heat` weighs
    the air and a person's CO2 too.

    Attributes
    ----------
    support
        The log of how much likelier the stated airflows make the readings.
    stated
        The names of the room's values that the user's priors fix.
    """

    def __init__(
        self,
        posterior: RoomPosterior,
        population: RoomValues,
        stated: StatedAir,
        heat: HeatScale | None = None,
    ) -> None:
        self._posterior = posterior
        self._heat = heat
        self._is_complete = stated.complete
        parts = [part for part in (stated.background, stated.steady) if part is not None]
        bound = {
            "background": None if stated.complete else stated.background,
            "full_signal": stated.full_signal,
        }
        self._fixed = {
            name: _logarithm(rates) for name, rates in bound.items() if rates is not None
        }

        self.stated = {*self._fixed, *(["air"] if stated.complete else [])}

        self._air = air = (
            _logarithm(np.sum(parts, axis=0))[None] if stated.complete else _GRID[:, None]
        )
        probabilities = np.exp(posterior.air_probabilities.astype(float))
        log_weights = np.log(np.interp(air, LOG_RATES, probabilities))
        if stated.complete:
            log_weights += np.log(np.sqrt(2 * np.pi) / (LOG_RATES[1] - LOG_RATES[0]))
            log_weights -= _population(air, population.air)
        else:
            log_weights -= logsumexp(log_weights)
        for name, value in self._fixed.items():
            conditional: SinhArcsinh = getattr(posterior, name)(air)
            log_weights = (
                log_weights
                + conditional.score(value)[1]
                - _population(value, getattr(population, name))
            )
        if parts and not stated.complete:
            short = np.maximum(_logarithm(np.sum(parts, axis=0)) - air, 0)
            log_weights = log_weights - (short / _UNDER_STATED) ** 2 / 2
        self.support = float(logsumexp(log_weights) - np.log(log_weights.shape[1]))
        if (full := self._fixed.get("full_signal")) is not None:
            # A gain's prior is mostly vague, so what ordinary plants deliver counts beside it.
            log_weights = log_weights + _population(full, population.full_signal) - full
        if heat is not None:
            log_weights = log_weights + np.log(self._by_heat(heat, air[..., None]).mean(axis=-1))
        self._cumulated = np.cumsum(np.exp(log_weights - log_weights.max()), axis=1)

    def _by_heat(self, heat: HeatScale, air: Floats) -> Floats:
        """Weigh evenly spaced quantiles of a person's CO2, along the last axis."""
        return heat.likelihood(air, self._posterior.person(air).value(_PERSON_SCORES)) + 1e-30

    def _scores(self, name: str, air: Floats, scores: Scores) -> Singles:
        """Return the (DRAWS, 1) normal scores of one of the room's values, given its air."""
        drawn = scores.lasting(name)
        if name != "person" or self._heat is None:
            return drawn
        total = np.cumsum(self._by_heat(self._heat, air[:, None]), axis=1)
        return as_singles(_PERSON_SCORES[(total < ndtr(drawn) * total[:, -1:]).sum(axis=1), None])

    def _air_and_candidates(self, scores: Scores) -> tuple[Floats, Ints]:
        shares = scores.strata()
        if self._is_complete:
            order = np.argsort(self._air[0])
            candidates = order[resampled(np.diff(self._cumulated[0], prepend=0)[order], shares)]
            return self._air[0, candidates], candidates
        total = np.cumsum(self._cumulated[:, -1])
        air = np.interp(shares * total[-1], total, _GRID + (_GRID[1] - _GRID[0]) / 2)
        chances = scores.shares("candidate")
        if self._cumulated.shape[1] == 1:  # the readings favour no candidate
            return air, (chances * CANDIDATES).astype(np.int64)
        given_air = self._cumulated[np.searchsorted(total, shares * total[-1])]
        return air, (given_air < chances[:, None] * given_air[:, -1:]).sum(axis=1)

    def draw(self, scores: Scores) -> DrawnRoom:
        air, candidates = self._air_and_candidates(scores)
        in_use = air.astype(np.float32)[:, None]
        values = [
            self._fixed[name][candidates, None].astype(np.float32)
            if name in self._fixed
            else getattr(self._posterior, name)(in_use).value(self._scores(name, air, scores))
            for name in RoomValues._fields[1:]
        ]
        return DrawnRoom(RoomValues(in_use, *values), candidates)
