"""The scale of a room's head counts, as its heat shows it.

The CO2 counts people only up to how much each gives off. Metered heating counts them up to how warm
each is. So where the two counts rise and fall together, their ratio tells of a person's CO2. Few
rooms of the population are so clear, too few for the network to learn this from.
"""

from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.features import Features
from seqcal.engines.rooms.heat_evidence import HeatRegression
from seqcal.engines.rooms.observations import ROWS_AN_HOUR, HeatFacts
from seqcal.util.arrays import Floats

_FEWEST_HOURS = 12
_ROUNDS = 5
_FREEDOM = 3  # of the residuals' Student's t, so that hours of airing count for little
_STEP = 0.1  # of the logarithm of the air, for a finite difference
_PERSON_HEAT = 0.08  # sd of the logarithm, beyond what is stated
# Where a description is wrong, the heat mostly shows too many people, as with their computers.
_RIGHT = 0.8  # the chance that it is right, if the two counts agree in shape
_SHAPE = 0.25  # the share of the heat's variance left unexplained, at which that chance has fallen
_IF_WRONG = (0.3, 0.55)  # mean and sd of the logarithm of the ratio


def _normal(value: Floats, mean: float, sd: float) -> Floats:
    return np.asarray(np.exp(-(((value - mean) / sd) ** 2) / 2) / sd)


class HeatScale(NamedTuple):
    """The logarithm of the heat's count over the CO2's.

    Attributes
    ----------
    ratio, error
        At the log rate `air`, and for a person of the stated CO2; and its sd.
    by_air
        How the ratio changes with that log rate.
    right
        The probability that the heat balance is described rightly.
    """

    ratio: float
    error: float
    air: float
    by_air: float
    right: float

    def likelihood(self, air: Floats, person: Floats) -> Floats:
        """Return the density of the ratio, given the logarithms of the air and a person's CO2."""
        left = self.ratio + self.by_air * (air - self.air) + person
        return self.right * _normal(left, 0, self.error) + (1 - self.right) * _normal(
            left, *_IF_WRONG
        )


def _slope(x: Floats, y: Floats, weights: Floats) -> tuple[float, Floats, float]:
    """Fit a weighted line. Return its slope, its residuals, and the weighted squares of x."""
    x, y = (each - np.average(each, weights=weights) for each in (x, y))
    squares = weights @ x**2 + 1e-9
    slope = weights @ (x * y) / squares
    return float(slope), y - slope * x, float(squares)


def heat_scale(
    given: Features, air: float, facts: HeatFacts, fitted: HeatRegression
) -> HeatScale | None:
    """Regress the heat's hourly counts on the CO2's, at a log rate. None if they are unrelated."""
    rise, level, by_heat = (
        each.reshape(-1, ROWS_AN_HOUR).astype(float)
        for each in (given.rises[:, 0], given.level, given.heat_people)
    )
    known = (by_heat != 0).all(axis=1)
    if known.sum() < _FEWEST_HOURS:
        return None
    by_co2, with_more_air = (
        (rise + np.exp(rate) * level)[known].mean(axis=1) / given.person
        for rate in (air, air + _STEP)
    )
    by_heat = by_heat[known].mean(axis=1)
    weights = np.ones(len(by_heat))
    for _ in range(_ROUNDS):
        slope, residuals, squares = _slope(by_co2, by_heat, weights)
        # The scatter is that of the hours in use, on which the slope rests.
        variance = np.average(
            residuals**2, weights=weights * (by_co2 - np.median(by_co2)) ** 2 + 1e-12
        )
        weights = 1 / (1 + residuals**2 / (_FREEDOM * variance + 1e-12))
    other = _slope(with_more_air, by_heat, weights)[0]
    if min(slope, other) <= 0:
        return None
    unexplained = 1 / (1 + slope**2 * squares / (weights @ residuals**2))
    errors = [np.sqrt(variance / squares) / slope, fitted.heating_error, facts.person_spread]
    return HeatScale(
        ratio=np.log(slope),
        error=float(np.linalg.norm([*errors, _PERSON_HEAT])),
        air=air,
        by_air=np.log(other / slope) / _STEP,
        right=_RIGHT * float(np.exp(-((unexplained / _SHAPE) ** 2))),
    )
