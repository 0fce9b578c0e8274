"""The posterior that the network's outputs describe, as a chain of conditional distributions.

Of the whole room: its mean air in use; and given that, its background air, the air at a full
signal, and the CO2 of a person. At each row, given those: the outdoor level; then
whether anyone is there; then the air; and last the people, by the mass balance. A Gaussian
copula links the rows.

Training evaluates these distributions at the truth, and a fit draws from them. Rows run along the
last axis, and what is given of the room has a last axis of one.
"""

from collections.abc import Mapping
from itertools import islice
from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.features import Features
from seqcal.engines.rooms.layers import Array, log_softmax, sigmoid
from seqcal.engines.rooms.network import ROOM_OUTPUTS, ROW_OUTPUTS, Summary, grid_moments

PERSISTENCE = (np.inf, 72.0, 9.0, 1.2)
"""The rows over which each part of an error lasts."""

_FAR_LOW = 120.0  # ppm from the expected outdoor air, beyond which a log's lowest is seldom that


class SinhArcsinh(NamedTuple):
    """A normal distribution that is skewed and given other tails (Jones and Pewsey, 2009)."""

    location: Array
    scale: Array
    skew: Array
    tail: Array

    def value(self, score: Array) -> Array:
        """Map standard normal scores to values."""
        xp = score.__array_namespace__()
        return self.location + self.scale * xp.sinh((xp.arcsinh(score) + self.skew) * self.tail)

    def score(self, value: Array) -> tuple[Array, Array]:
        """Invert `value`. Also return the log density, up to a constant."""
        xp = value.__array_namespace__()
        standard = (value - self.location) / self.scale
        score = xp.sinh(xp.clip(xp.arcsinh(standard) / self.tail - self.skew, -8, 8))
        slope = xp.sqrt((1 + score**2) / (1 + standard**2)) / (self.scale * self.tail)
        # Beyond a few sd the density falls slowly, so that no odd room rules a step of training.
        return score, xp.log(slope) - 16 * xp.log1p(score**2 / 32 + (score**2 / 32) ** 2 / 2)


def either(choice: Array, first: SinhArcsinh, second: SinhArcsinh) -> SinhArcsinh:
    """Take the first distribution where `choice` is true, and the second elsewhere."""
    xp = choice.__array_namespace__()
    return SinhArcsinh(*(xp.where(choice, a, b) for a, b in zip(first, second, strict=True)))


def _shaped(location: Array, scale: Array, skew: Array, tail: Array) -> SinhArcsinh:
    xp = location.__array_namespace__()
    return SinhArcsinh(location, scale, 0.9 * xp.tanh(skew), 0.75 + 1.1 * sigmoid(tail))


def _positive(x: Array) -> Array:
    """An exponential that cannot overflow."""
    xp = x.__array_namespace__()
    return xp.exp(7 * xp.tanh(x / 7))


def _by_part(outputs: Array, parts: Mapping[str, int]) -> dict[str, list[Array]]:
    """Hand the numbers along the last axis to the parts that they describe."""
    xp = outputs.__array_namespace__()
    # One split is far quicker to differentiate than many slices.
    numbers = (each[0] for each in xp.split(xp.moveaxis(outputs, -1, 0), outputs.shape[-1]))
    return {name: list(islice(numbers, count)) for name, count in parts.items()}


def _at_least_zero(x: Array, softness: float) -> Array:
    return (x + x.__array_namespace__().sqrt(x**2 + softness**2)) / 2


class RoomValues(NamedTuple):
    """Logarithms: of three rates in air changes an hour, and of a person's CO2 over its median."""

    air: Array
    background: Array
    full_signal: Array
    person: Array


class RoomPosterior:
    """What holds for a whole log."""

    def __init__(self, summary: Summary) -> None:
        self._xp = summary.outputs.__array_namespace__()
        self.air_probabilities = summary.air
        self.usual_air, self._air_spread = grid_moments(summary.air)
        self._usual_background, self._background_spread = grid_moments(summary.background)
        self._numbers = _by_part(summary.outputs[..., None, :], ROOM_OUTPUTS)
        self.broken_log_odds = 2 * self._numbers["broken"][0] - 4

    def background(self, air: Array) -> SinhArcsinh:
        """The air that the room has at its least ventilated, which is its first decile."""
        tied, shift, scale, skew, tail = self._numbers["background"]
        tied = sigmoid(2 * tied)
        location = tied * air + (1 - tied) * self._usual_background + 0.3 * shift
        return _shaped(location, 0.02 + self._background_spread * _positive(scale), skew, tail)

    def full_signal(self, air: Array) -> SinhArcsinh:
        shift, slope, scale, skew, tail = self._numbers["full signal"]
        location = air + shift + slope * (air - self.usual_air)
        return _shaped(location, 0.02 + 0.4 * _positive(scale), skew, tail)

    def person(self, air: Array) -> SinhArcsinh:
        shift, slope, scale, skew, tail = self._numbers["person"]
        location = 0.2 * (
            shift + slope * self._xp.tanh((air - self.usual_air) / self._air_spread / 2)
        )
        return _shaped(location, 0.02 + 0.13 * _positive(scale), skew / 4, tail - 1)


class RowPosterior:
    """What holds at each row. Levels of CO2 are in ppm above the expected outdoor air."""

    def __init__(self, outputs: Array, given: Features, usual_air: Array) -> None:
        self._xp = xp = outputs.__array_namespace__()
        self.given = given
        self._usual_air = usual_air
        self._numbers = _by_part(outputs, ROW_OUTPUTS | {"hourly air": 1})
        self._roughly = 10 + 0.08 * xp.abs(given.level)  # ppm by which a reading may mislead
        shift, to_smooth, scale, skew, tail = self._numbers["level"]
        level = given.level + 0.5 * xp.tanh(to_smooth) * (given.smooth - given.level)
        location = given.low + level + self._roughly * xp.sinh(4 * xp.tanh(shift / 4))
        self.level = _shaped(location, 1 + self._roughly * _positive(scale), skew, tail)
        self.other_source_log_odds = 2 * self._numbers["other source"][0] - 6
        shift, *shares = self._numbers["rise"]
        rise = sum((0.3 + 0.5 * share) * given.rises[..., i] for i, share in enumerate(shares))
        rise = rise + 0.3 * self._numbers["door gain"][0] * given.door_gain
        self._rise = rise + 4 * self._roughly * shift  # in ppm an hour, but for the doors

    def usual_air(self, room: RoomValues, *, present: bool) -> Array:
        """The air changes an hour that a row has if nobody is airing the room."""
        xp = self._xp
        numbers = self._numbers["air in use" if present else "air if empty"]
        of_use, of_background, of_signal, of_hour, own = numbers[:5]
        return (
            _positive(of_use - (0.2 if present else 1.5)) * xp.exp(room.air)
            + _positive(of_background - (2 if present else 0.5)) * xp.exp(room.background)
            + sigmoid(2 * of_signal) * self.given.signal * xp.exp(room.full_signal)
            + _positive(2 * of_hour - 2) * xp.exp(self._numbers["hourly air"][0])
            + _positive(2 * own - 4)
        )

    def air(self, room: RoomValues, outdoor: Array, *, present: bool) -> SinhArcsinh:
        """The logarithm of the outdoor air changes an hour, with or without anyone there.

        Where the CO2 falls faster than the usual air could take it, the rest is airing.
        """
        of_fall, scale, skew, tail = self._numbers["air in use" if present else "air if empty"][5:]
        usual = self.usual_air(room, present=present)
        fall = -self._rise / _at_least_zero(self.level.location - outdoor, 40.0)
        airing = 2 * sigmoid(2 * of_fall - 1) * _at_least_zero(fall / usual - 1, 0.1)
        of_cold = self._numbers["heat"][present]
        air = usual * (1 + airing) + 1.5 * sigmoid(2 * of_cold - 3) * self.given.heat_airing
        return _shaped(self._xp.log(air), 0.015 + 0.3 * _positive(1.5 * scale), skew, tail)

    def outdoor(self, room: RoomValues) -> SinhArcsinh:
        """What the sensor would read, had nobody ever come."""
        given = self.given
        of_near, of_far, of_level, shift, slope, scale, skew, tail = self._numbers["outdoor"]
        near = self._xp.clip(given.low, -_FAR_LOW, _FAR_LOW)
        location = sigmoid(2 * of_near + 1) * near + sigmoid(2 * of_far - 4) * (given.low - near)
        location = location + sigmoid(2 * of_level - 4) * given.smooth
        location = location + 25 * shift + 15 * slope * (room.air - self._usual_air)
        return _shaped(location, 1.5 + 15 * _positive(scale), skew, tail)

    def implied_people(self, room: RoomValues, air: Array, outdoor: Array) -> Array:
        """Solve the mass balance for the people. Flows are air changes an hour."""
        given = self.given
        excess = self.level.location - outdoor
        source = self._rise + air * excess
        return source / (given.person * self._xp.exp(room.person))

    def _crowd(self, room: RoomValues) -> Array:
        """A head count that would keep the CO2 near the top of its range."""
        given = self.given
        return (
            (self._xp.exp(room.air) + 0.3) * given.span / given.person * self._xp.exp(-room.person)
        )

    def presence_log_odds(self, room: RoomValues, implied: Array, outdoor: Array) -> Array:
        """`implied` are the people that the balance would need at an empty room's usual air."""
        base, slope, of_excess, of_air = self._numbers["presence"]
        nearly_one = self._xp.arcsinh(2 * implied - 1)
        above = self._xp.arcsinh((self.level.location - outdoor) / 20)
        odds = 3 * base + _positive(slope - 0.5) * nearly_one + of_excess * above
        return odds + of_air * (room.air - self._usual_air)

    def people(self, room: RoomValues, implied: Array) -> SinhArcsinh:
        """The logarithm of the head count, if anyone is there."""
        xp = self._xp
        of_balance, of_crowd, least, scale, few, skew, tail = self._numbers["people"]
        count = 1.2 * sigmoid(2 * of_balance + 1) * _at_least_zero(implied, 0.5)
        count = count + _positive(2 * of_crowd - 3) * self._crowd(room) + _positive(least - 1.5)
        of_heat = sigmoid(2 * self._numbers["heat"][2] - 3)
        count = count + of_heat * _at_least_zero(self.given.heat_people, 0.1)
        scale = 0.03 + 0.2 * _positive(scale) + 0.2 * _positive(few) / (1 + count)
        return _shaped(xp.log(count), scale, skew, tail - 1)

    def loadings(self, quantity: str) -> Array:
        """Return (parts, ..., rows): how much of a row's score is each part of `PERSISTENCE`."""
        free = self._xp.stack(self._numbers[f"{quantity} loadings"])
        shares = log_softmax(self._xp.concatenate([2 * free, 0 * free[:1]]), axis=0)
        return self._xp.exp(shares / 2)
