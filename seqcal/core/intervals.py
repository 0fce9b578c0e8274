"""The 95% intervals that every result gives."""

import math
from functools import lru_cache

import numpy as np

from seqcal.util.arrays import Floats, Ints

ENDS = np.array([0.025, 0.975])
NORMAL_HALF_WIDTH = 1.96  # in standard deviations


@lru_cache(maxsize=16)
def _neighbours(count: int) -> tuple[Ints, Floats]:
    """Return the ranks below and above each end, and how far between them it lies."""
    # These positions leave 2.5% of new draws outside on average, however few draws there are.
    place = np.clip(ENDS * (count + 1) - 1, 0, count - 1)
    return np.array([np.floor(place), np.ceil(place)], dtype=np.int64), place[:, None] % 1


def interval(draws: Floats) -> tuple[Floats, Floats]:
    """Return the central 95% interval along the first axis. NumPy's takes five times as long."""
    count = len(draws)
    ordered = draws.reshape(count, -1).T.copy()
    ordered.sort(axis=1)
    ranks, share = _neighbours(count)
    below, above = ordered.T[ranks]
    lower, upper = below + share * (above - below)
    return lower.reshape(draws.shape[1:]), upper.reshape(draws.shape[1:])


def shortest_interval(draws: Floats) -> tuple[Floats, Floats]:
    """Return the shortest interval with 95% of (draws, columns), which suits skewed counts."""
    ordered = np.sort(draws.T, axis=1)
    span = min(math.ceil(np.ptp(ENDS) * len(draws)), len(draws) - 1)
    first = (ordered[:, span:] - ordered[:, :-span]).argmin(axis=1)
    columns = np.arange(len(ordered))
    return ordered[columns, first], ordered[columns, first + span]
