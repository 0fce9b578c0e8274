"""A decay test: in a room that is stated to be empty, one exponential is fitted exactly.

The readings are the outdoor level plus a decay, which starts afresh after each gap and each
release of gas. The level and the amplitudes are linear, so only the rate needs a grid.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation

from seqcal.engines.rooms.copula import DRAWS, Scores, even_shares
from seqcal.util.arrays import Bools, Floats
from seqcal.util.times import HOUR, gaps_in

_MOST_POINTS = 400  # to which the readings are averaged
_GRID = 200
_RISE_IN_NOISES = 6.0  # from one point to the next, that shows a release
_LEAST_RISE = 40.0  # ppm
_ROUGHEST = 3.0  # residuals, in the sensor's noise, beyond which the air was not steady
_ROUGHEST_SHARE = 0.004  # of the readings' range, likewise
_NEGLIGIBLE = 12.0  # the fall of the log likelihood from which a rate no longer matters


class Decay(NamedTuple):
    """Draws of a decay.

    Attributes
    ----------
    rate, level : (draws,)
        Air changes an hour, in increasing order; and the ppm at which the decay ends.
    starts : (stretches,)
        The seconds at which each stretch begins.
    amplitudes : (draws, stretches)
    releases
        The seconds at which gas was being released.
    """

    rate: Floats
    level: Floats
    starts: Floats
    amplitudes: Floats
    releases: Floats

    def excess(self, times: Floats) -> Floats:
        """Return the (draws, times) CO2 above the level."""
        stretch = np.maximum(np.searchsorted(self.starts, times, "right") - 1, 0)
        hours = np.maximum(times - self.starts[stretch], 0) / HOUR
        return np.asarray(self.amplitudes[:, stretch] * np.exp(-self.rate[:, None] * hours))


class _Regression:
    """Least squares for the level and the amplitudes. The level's prior counts as one reading."""

    def __init__(self, hours: Floats, stretch: Bools, values: Floats, weight: float) -> None:
        self._hours = hours
        self._stretch = stretch
        self._values = values
        self._weight = weight

    def at(self, rates: Floats) -> tuple[Floats, Floats, Floats]:
        """Return, for each rate, the coefficients, their precision, and the residuals."""
        decays = np.exp(-rates[:, None] * self._hours)[..., None] * self._stretch
        design = np.concatenate([np.ones_like(decays[..., :1]), decays], axis=2)
        precision = design.swapaxes(1, 2) @ design
        precision += np.diag([self._weight, *[1e-9] * self._stretch.shape[1]])
        best = np.linalg.solve(precision, (self._values @ design)[..., None])
        residuals = self._values - (design @ best)[..., 0]
        return best[..., 0], precision, np.column_stack([residuals, self._weight**0.5 * best[:, 0]])


def fit_decay(
    times: Floats, values: Floats, level_sd: float, prior: Floats, scores: Scores
) -> Decay | None:
    """Fit readings above the expected outdoor level. None if they are no steady decay.

    `prior` has evenly spaced quantiles of the rate, and `level_sd` is the error of that level.
    """
    group = np.arange(len(times)) * min(1, _MOST_POINTS / len(times)) // 1
    first = np.flatnonzero(np.diff(group, prepend=-1) + gaps_in(times))
    counts = np.diff(first, append=len(times))
    times, values = (np.add.reduceat(x, first) / counts for x in (times, values))
    noise = max(float(np.median(np.abs(np.diff(values, 3)))) / 3, 0.3)
    rises = np.diff(values, prepend=np.inf) > max(_RISE_IN_NOISES * noise, _LEAST_RISE)
    releasing = rises & ~gaps_in(times)
    kept = ~binary_dilation(releasing, [False, True, True])
    releases = np.union1d(times[releasing], times[np.roll(releasing, -1)])
    number = np.cumsum(gaps_in(times) | releasing)[kept]
    times, values = times[kept], values[kept]
    _, opening, number = np.unique(number, return_index=True, return_inverse=True)
    if (freedom := len(times) - len(opening) - 1) < 2:
        return None
    hours = (times - times[opening][number]) / HOUR
    stretch = number[:, None] == np.arange(len(opening))
    regression = _Regression(hours, stretch, values, (noise / level_sd) ** 2)

    low, high = max(prior[0], 1e-3) * (1 - 1e-6), max(prior[-1], 1e-3) * (1 + 1e-6)
    for _ in range(2):  # the second grid spans only the rates that the first left open
        edges = np.geomspace(low, high, _GRID + 1)
        residuals = regression.at(np.sqrt(edges[1:] * edges[:-1]))[2]
        squares = (residuals**2).sum(axis=1) + 1e-9
        best = residuals[squares.argmin(), :-1]
        # Residuals that follow each other are worth fewer readings.
        following = max(best[1:] @ best[:-1] / squares.min() - len(best) ** -0.5, 0)
        worth = (1 - following) / (1 + following)
        log_likelihood = -max(worth * freedom, 2) / 2 * np.log(squares / squares.min())
        likely = np.flatnonzero(log_likelihood > -_NEGLIGIBLE)
        low, high = edges[max(likely[0] - 1, 0)], edges[min(likely[-1] + 2, _GRID)]
    scatter = np.sqrt(squares.min() / freedom)
    if scatter > _ROUGHEST * noise + _ROUGHEST_SHARE * np.ptp(values):
        return None

    shares = np.diff(np.interp(edges, prior, np.linspace(0, 1, len(prior)))) + 1e-12
    total = np.append(0, np.cumsum(shares * np.exp(log_likelihood)))
    rate = np.interp(even_shares(DRAWS) * total[-1], total, edges)
    coefficients, precision, _ = regression.at(rate)
    errors = np.hstack([scores.lasting(f"decay {i}") for i in range(coefficients.shape[1])])
    factor = np.linalg.cholesky(precision).swapaxes(1, 2)
    coefficients += scatter / worth**0.5 * np.linalg.solve(factor, errors[..., None])[..., 0]
    return Decay(rate, coefficients[:, 0], times[opening], coefficients[:, 1:], releases)
