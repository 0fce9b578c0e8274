"""The neural network, from a room's features to the numbers that describe its posterior.

It is a U-Net in time (Ronneberger, Fischer and Brox, 2015), with steps of five minutes, a quarter
of an hour and an hour. At the coarsest, all hours are pooled into a summary of the room.
"""

from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.features import ROWS_A_QUARTER, Features
from seqcal.engines.rooms.layers import Array, Layers, log_softmax, sigmoid
from seqcal.engines.rooms.observations import ROWS_AN_HOUR
from seqcal.engines.rooms.rates import LOG_RATES
from seqcal.util.arrays import as_singles

# How many numbers describe each part of the posterior. `posterior.py` says what they mean.
ROOM_OUTPUTS = {"broken": 1, "background": 5, "full signal": 5, "person": 5}
ROW_OUTPUTS = {
    "level": 5,
    "rise": 4,
    "other source": 1,
    "outdoor": 8,
    "door gain": 1,
    "heat": 3,
    "presence": 4,
    "air in use": 9,
    "air if empty": 9,
    "people": 7,
    "air loadings": 3,
    "outdoor loadings": 3,
    "people loadings": 3,
}

_FINE, _MIDDLE, _COARSE, _ROOM = 32, 64, 96, 128  # channels
_HABIT = 16
_NEAR_HOURS = 12
_USUAL_SPREAD = 1.3  # of the logarithm of the air changes an hour
_QUARTERS_AN_HOUR = 4


class Summary(NamedTuple):
    """What the network has gathered from a whole log. It is all that one part needs of the rest.

    Attributes
    ----------
    guess : (rates,)
        Log probabilities of the air, from the short stretches alone.
    first, last
        The pooled hours, before and after they have heard of each other.
    daily, weekly : (24 or 48, channels)
        The room's habits by hour of the day, and with weekends apart.
    air, background : (rates,)
        Log probabilities, of the mean air in use and of the least air.
    outputs
        The rest of what the posterior says of the whole room.
    """

    guess: Array
    first: Array
    daily: Array
    weekly: Array
    last: Array
    air: Array
    background: Array
    outputs: Array


class Outputs(NamedTuple):
    """What the network returns.

    Attributes
    ----------
    rows : (rows, numbers)
        The `ROW_OUTPUTS`, and then the likely logarithm of the air in the row's hour.
    hourly : (hours, rates)
        Log probabilities of each hour's air. Only training asks for them.
    """

    rows: Array
    hourly: Array
    summary: Summary


def grid_moments(log_probability: Array) -> tuple[Array, Array]:
    """Return the mean and the sd of the log rate, each with a last axis of one."""
    xp = log_probability.__array_namespace__()
    probability = xp.exp(log_probability)
    mean = (probability * LOG_RATES).sum(axis=-1, keepdims=True)
    variance = (probability * (LOG_RATES - mean) ** 2).sum(axis=-1, keepdims=True)
    return mean, xp.sqrt(variance + 0.002)


class Network(Layers):
    def _habit(self, name: str, hours: Array, slots: Array, logged: Array) -> Array:
        """Average the hours that share a slot, shrunk towards zero where they are few."""
        weights = self._xp.swapaxes(slots * logged[..., None], -1, -2)
        sums = weights @ self._dense(name, self._normalised(hours), _HABIT)
        return sums / (weights.sum(axis=-1, keepdims=True) + 0.5)

    def _evidence(
        self, name: str, x: Array, log_likelihoods: Array, hours: int, aims: int
    ) -> Array:
        """Add up each hour's stretches, as far as each is trusted. Return (hours, aims, rates)."""
        xp = self._xp
        *rooms, _, kinds, rates = log_likelihoods.shape
        trust = xp.logaddexp(2 * self._dense(name, self._normalised(x), aims * kinds) - 5, 0)
        trust = xp.swapaxes(trust.reshape(*rooms, hours, -1, aims), -1, -2)
        return trust @ log_likelihoods.reshape(*rooms, hours, -1, rates)

    def _guess(self, given: Features, middle: Array) -> Array:
        """Weigh the short stretches by what lies around each. The result is never very sure."""
        evidence = self._evidence("guess.out", middle, given.short, 1, 1)[..., 0, 0, :]
        broad = log_softmax(-0.5 * (LOG_RATES / _USUAL_SPREAD) ** 2)
        return self._xp.logaddexp(log_softmax(evidence + broad), broad - 3)

    def _hourly_air(self, coarse: Array, evidence: Array, guess: Array) -> Array:
        """Give each hour the evidence of the hours near it that seem to have the same air."""
        xp = self._xp
        normal = self._normalised(coarse)
        asking, offering = (
            self._dense(f"hourly.{role}", normal, _HABIT) for role in ("query", "key")
        )
        hours = np.arange(coarse.shape[-2], dtype=np.float32)
        apart = np.abs(hours - hours[:, None])
        alike = sigmoid(asking @ xp.swapaxes(offering, -1, -2) / 4 + 1 - np.log1p(apart))
        centre = self._described(guess)[0][..., None, :]
        return self._rate("hourly.out", coarse, (alike * (apart <= _NEAR_HOURS)) @ evidence, centre)

    def _described(self, log_probabilities: Array) -> list[Array]:
        """Return the mean and the logarithm of the sd of a log rate, as inputs."""
        mean, sd = grid_moments(log_softmax(self._constant(log_probabilities)))
        return [mean, self._xp.log(sd)]

    def _fits(self, log_likelihoods: Array, guess: Array) -> Array:
        """Return (steps, kinds): how badly each stretch fits the likeliest rates of a guess."""
        xp = self._xp
        weights = xp.exp(log_softmax(2 * self._constant(guess)))[..., None, :, None]
        return xp.arcsinh((log_likelihoods @ weights)[..., 0]) / 2

    def _rate(self, name: str, room: Array, evidence: Array, centre: Array) -> Array:
        """Mix the stretches' evidence under a learned prior with two broad alternatives."""
        xp = self._xp
        numbers = self._dense(name, self._normalised(room), 10)[..., None]
        mean, log_precision, share = (numbers[..., i : i + 3, :] for i in (0, 3, 6))
        mean = mean + centre[..., None] * as_singles([[0], [1], [0]])
        precision = xp.exp(2.5 * xp.tanh(log_precision / 2.5) + as_singles([[0.0], [0.7], [0.0]]))
        parts = -0.5 * ((LOG_RATES - mean) * precision) ** 2
        tempered = 2 * sigmoid(numbers[..., 9:, :]) * evidence[..., None, :]
        parts = log_softmax(parts + tempered * as_singles([[1], [0], [0]]))
        return xp.log(xp.exp(parts + log_softmax(share, axis=-2)).sum(axis=-2) + 1e-7)

    def _sources(self, given: Features, air: Array) -> Array:
        """Return the people that the balance gives at the room's likely air, as inputs."""
        xp = self._xp
        rate = xp.exp(self._described(air)[0])
        source = given.rises + (rate * given.level)[..., None]
        busy = (rate + 0.3) * given.span
        relative = xp.arcsinh(3 * source / busy[..., None])
        return self._joined(relative, xp.arcsinh(source / given.person[..., None]) / 1.5)

    def _warmth(self, given: Features, air: Array) -> Array:
        """Return by how much the heat shows more people than the CO2 does at the likely air."""
        xp = self._xp
        rate = xp.exp(self._described(air)[0])
        implied = (given.rises[..., 1] + rate * given.level) / given.person
        crowd = (rate + 0.3) * given.span / given.person
        more = (given.heat_people - implied) * (given.heat_people != 0)
        return xp.stack(
            [xp.tanh(2 * more / crowd), xp.tanh(3 * more / (xp.abs(implied) + 1))], axis=-1
        )

    def __call__(self, given: Features, known: Summary | None = None) -> Outputs:
        """Read some hours. A `known` summary is that of a longer log, which they belong to."""
        xp = self._xp
        fine = self._everywhere("fine.room", given.room, self._dense("fine", given.rows, _FINE))
        fine = self._block("fine.1", fine)
        middle = self._coarser("middle", fine, ROWS_A_QUARTER, _MIDDLE, given.quarters)
        middle = self._block("middle.1", middle)

        # A first guess at the air lets the network see the log as the people that it would imply.
        guess = known.guess if known else self._guess(given, middle)
        middle += self._coarser(
            "middle.guess",
            self._sources(given, guess),
            ROWS_A_QUARTER,
            _MIDDLE,
            self._fits(given.short, guess),
        )
        middle += self._coarser(
            "middle.heat.out", self._warmth(given, guess), ROWS_A_QUARTER, _MIDDLE
        )
        middle = self._block("middle.2", middle, 2)
        coarse = self._coarser(
            "coarse", middle, _QUARTERS_AN_HOUR, _COARSE, given.hours, self._fits(given.long, guess)
        )
        coarse = self._block("coarse.2", self._block("coarse.1", coarse), 2)

        hour = (given.slot[..., None] % 24 == np.arange(24)).astype(np.float32)
        slot = (given.slot[..., None] == np.arange(48)).astype(np.float32)
        first, daily, weekly = (
            known[1:4]
            if known
            else (
                self._pooled(
                    "first", coarse, given.logged, _ROOM, given.room, *self._described(guess)
                ),
                self._habit("daily", coarse, hour, given.logged),
                self._habit("weekly", coarse, slot, given.logged),
            )
        )
        coarse += self._dense("habits", self._joined(hour @ daily, slot @ weekly), _COARSE)
        coarse = self._everywhere("coarse.first", first, coarse)
        coarse = self._block("coarse.4", self._block("coarse.3", coarse, 4))
        middle = self._block(
            "middle.3", middle + self._finer("up.1", coarse, _QUARTERS_AN_HOUR, _MIDDLE)
        )

        hours = coarse.shape[-2]
        evidence = self._evidence("short.out", middle, given.short, hours, 4)
        evidence += self._evidence("long.out", coarse, given.long, hours, 4)
        hourly = self._hourly_air(coarse, evidence[..., 3, :], guess)
        near, spread = self._described(hourly)
        described = self._joined(near, spread, near - self._described(guess)[0][..., None, :])
        coarse = self._block(
            "coarse.5", coarse + self._dense("coarse.hourly", described, _COARSE), 0
        )

        earlier = guess, first, daily, weekly
        summary = known or self._summary(given, evidence[..., :3, :].sum(axis=-3), coarse, earlier)
        middle = middle + self._finer("up.hourly.out", coarse, _QUARTERS_AN_HOUR, _MIDDLE)
        sources = self._sources(given, summary.air)
        middle = middle + self._coarser("middle.sources", sources, ROWS_A_QUARTER, _MIDDLE)
        middle = self._everywhere("middle.last", summary.last, middle)
        middle = self._block("middle.5", self._block("middle.4", middle, 3))
        fine = (
            fine
            + self._finer("up.2", middle, ROWS_A_QUARTER, _FINE)
            + self._dense("fine.sources", sources, _FINE)
        )
        fine = self._block("fine.2", fine)
        count = sum(ROW_OUTPUTS.values())
        beside = xp.repeat(self._dense("rows.middle.out", middle, count), ROWS_A_QUARTER, axis=-2)
        rows = self._dense("rows.out", fine, count) + beside
        return Outputs(self._joined(rows, xp.repeat(near, ROWS_AN_HOUR, axis=-2)), hourly, summary)

    def _summary(
        self,
        given: Features,
        evidence: Array,
        coarse: Array,
        earlier: tuple[Array, Array, Array, Array],
    ) -> Summary:
        xp = self._xp
        centres, spreads = (x[..., 0] for x in grid_moments(log_softmax(evidence)))
        agreement = xp.arcsinh(evidence.max(axis=-1)) / 2  # zero if all stretches peak together
        beside = (given.room, earlier[1], centres, xp.log(spreads), agreement)
        last = self._pooled("last", coarse, given.logged, _ROOM, *beside)
        last = self._block("last.2", last, 0)
        air = self._rate("air.out", last, evidence[..., 0, :], centres[..., 2:])
        background = self._rate("background.out", last, evidence[..., 1, :], centres[..., 1:2])
        rates = self._joined(*self._described(air), *self._described(background))
        last = last + self._dense("last.rates", rates, _ROOM)
        last = self._normalised(self._block("last.3", last, 0))
        outputs = self._dense("room.out", last, sum(ROOM_OUTPUTS.values()))
        return Summary(*earlier, last, air, background, outputs)
