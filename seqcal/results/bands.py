"""The columns that a state has in the reconstructions and the forecasts."""

from collections.abc import Sequence

import numpy as np

from seqcal.core.intervals import NORMAL_HALF_WIDTH, interval
from seqcal.util.arrays import Columns, Floats

_NAMES = ("mean", "lower", "upper", "reading_lower", "reading_upper")


def bands(mean: Floats, states: Floats, readings: Floats) -> Columns:
    """Summarise (times, paths) draws of a state, and of new readings of it."""
    lower, upper = interval(states.T)
    ends = (np.minimum(lower, mean), np.maximum(upper, mean), *interval(readings.T))
    return dict(zip(_NAMES, (mean, *ends), strict=True))


def normal_bands(mean: Floats, variance: Floats, noise: float) -> Columns:
    """Describe a normal state, and readings of it with this noise."""
    state, reading = NORMAL_HALF_WIDTH * np.sqrt([variance, variance + noise**2])
    ends = (mean - state, mean + state, mean - reading, mean + reading)
    return dict(zip(_NAMES, (mean, *ends), strict=True))


def unknown_bands(count: int) -> Columns:
    return dict.fromkeys(_NAMES, np.full(count, np.nan))


def side_by_side(outputs: Sequence[Columns]) -> Columns:
    """Turn each output's columns into (times, outputs) arrays."""
    return {name: np.column_stack([each[name] for each in outputs]) for name in outputs[0]}
