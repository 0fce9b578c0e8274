"""Correct a track of occupancy by a few spot counts.

The track's error is a Gaussian process, conditioned on the counts. In the likelihood, ten counts
would be outvoted by thousands of readings of a model that is never exactly right.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from seqcal.switching.evidence import SpotCounts
from seqcal.switching.grid import RowGrid
from seqcal.util.arrays import Floats, Ints
from seqcal.util.times import HOUR

# Standard deviations of the error's parts in the roughest room, as shares of the count.
_BY_REGIME = 0.25  # a factor for each level of ventilation
_REGIME_WIDTH = 0.5  # in the logarithm of the air changes
_BY_EXCESS = 0.5  # people follow the CO2 itself more closely than the track has it
_BY_SLOPE = 0.8  # the track is early or late
_SLOPE_TIME = HOUR / 4
_BY_RISE = 0.12  # of the typical crowd: the air that stores CO2 is not quite the room's
_PASSING = 0.45  # of the typical crowd
_PASSING_TIME = 1.5 * HOUR
# The variance of a count about its row's mean: people come and go, and are miscounted.
_LEAST_VARIANCE = 0.03
_VARIANCE_A_PERSON = 0.15
_COUNT_SHARE = 0.15

_MOST_COUNTS = 400
_STRETCH = 4096  # rows that are corrected at once
_TINY = 1e-9


class Rescaling(NamedTuple):
    """What counts say of a track.

    Attributes
    ----------
    factor : (rows,)
        On its people.
    scale
        The part of that which is common to all rows, and so is put down to each person's CO2.
    narrowing
        The share of that scale's standard deviation that is left.
    """

    factor: Floats
    scale: float = 1.0
    narrowing: float = 1.0


class _Error:
    """The covariance of a track's error between rows."""

    def __init__(
        self, grid: RowGrid, people: Floats, air: Floats, excess: Floats, roughness: float
    ) -> None:
        self._times = grid.times
        self._log_air = np.log(air + _TINY)
        present = np.minimum(people, 1)
        crowd = people @ people / (people.sum() + _TINY)
        following = excess * (excess @ people) / (excess @ excess + _TINY) - people
        slope = np.clip(np.gradient(people, grid.times) * _SLOPE_TIME, -crowd, crowd)
        rise = np.gradient(ndimage.gaussian_filter1d(excess, 1.0))
        rise *= crowd / np.sqrt(rise**2 @ people / (people.sum() + _TINY) + _TINY)
        shapes = np.column_stack([_BY_EXCESS * following, _BY_SLOPE * slope, _BY_RISE * rise])
        self._shapes = roughness * present[:, None] * shapes
        self._by_regime = roughness * _BY_REGIME * people
        self._passing = roughness * _PASSING * crowd * present

    def between(self, rows: Ints, others: Ints) -> Floats:
        apart = np.abs(self._times[rows, None] - self._times[others]) / _PASSING_TIME
        unlike = (self._log_air[rows, None] - self._log_air[others]) / _REGIME_WIDTH
        covariance = self._shapes[rows] @ self._shapes[others].T
        covariance += np.outer(self._passing[rows], self._passing[others]) * np.exp(-apart)
        by_regime = np.outer(self._by_regime[rows], self._by_regime[others])
        return np.asarray(covariance + by_regime * np.exp(-0.5 * unlike**2))


def _by_row(grid: RowGrid, counts: SpotCounts) -> tuple[Ints, Floats]:
    """Average the counts of each row, and thin them if they are many."""
    rows, place = np.unique(grid.row_of(counts.times), return_inverse=True)
    people = np.bincount(place, counts.people) / np.bincount(place)
    kept = np.unique(np.linspace(0, len(rows) - 1, _MOST_COUNTS).astype(int))
    return rows[kept], people[kept]


def rescale(
    grid: RowGrid,
    counts: SpotCounts,
    people: Floats,
    air: Floats,
    excess: Floats,
    roughness: float,
    scale_sd: float,
) -> Rescaling:
    """Condition a track's mean `people` on counts. `scale_sd` is the prior's, of a person's CO2."""
    rows, counted = _by_row(grid, counts)
    error = _Error(grid, people, air, np.maximum(excess, 0), roughness)
    size = np.maximum(people[rows], counted)
    noise = _VARIANCE_A_PERSON * np.maximum(people[rows], 1) + (_COUNT_SHARE * size) ** 2
    common = scale_sd * people[rows]
    covariance = error.between(rows, rows) + np.outer(common, common)
    root = linalg.cho_factor(covariance + np.diag(_LEAST_VARIANCE + roughness**2 * noise))
    weights = linalg.cho_solve(root, counted - people[rows])
    scale = 1 + scale_sd * float(common @ weights)
    stretches = np.split(np.arange(len(people)), range(_STRETCH, len(people), _STRETCH))
    correction = np.concatenate([error.between(some, rows) @ weights for some in stretches])
    factor = np.maximum(scale + correction / (people + _TINY), 0)
    left = 1 - common @ linalg.cho_solve(root, common)
    return Rescaling(factor, scale, float(np.sqrt(max(left, 0))))
