"""Whether a series is white noise: its autocorrelation and its cumulative periodogram."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import kolmogi, kolmogorov

from seqcal.core.intervals import NORMAL_HALF_WIDTH
from seqcal.util.arrays import Floats

FEWEST_VALUES = 8
_MOST_LAGS = 100
_LEVEL = 0.05


class Whiteness(NamedTuple):
    """Each band holds white noise 95% of the time: at each lag, and at all frequencies together.

    Attributes
    ----------
    correlations : (lags,)
        From lag one.
    frequencies, cumulative : (frequencies,)
        Cycles a value, and the share of the power up to each.
    p_value
        Of Bartlett's test, which takes the largest distance of that share from a straight line.
    """

    correlations: Floats
    correlation_band: float
    frequencies: Floats
    cumulative: Floats
    cumulative_band: float
    p_value: float

    @classmethod
    def of(cls, series: Floats) -> Self:
        """Examine the values that are present, of which there must be `FEWEST_VALUES`."""
        values = series[~np.isnan(series)]
        values = values - values.mean()
        count = len(values)
        tiny = np.finfo(float).tiny
        lags = np.arange(1, min(_MOST_LAGS, count // 4) + 1)
        products = np.array([values[lag:] @ values[:-lag] for lag in lags])
        harmonics = (count - 1) // 2
        power = np.abs(np.fft.rfft(values)[1 : harmonics + 1]) ** 2 + tiny
        cumulative = np.cumsum(power) / power.sum()
        line = np.arange(1, harmonics + 1) / harmonics
        # Stephens (1970) fits Kolmogorov's limit to small samples by this factor.
        root = np.sqrt(harmonics)
        factor = root + 0.12 + 0.11 / root
        return cls(
            correlations=products / (values @ values + tiny),
            correlation_band=NORMAL_HALF_WIDTH / np.sqrt(count),
            frequencies=line / 2,
            cumulative=cumulative,
            cumulative_band=float(kolmogi(_LEVEL) / factor),
            p_value=float(kolmogorov(factor * np.abs(cumulative - line).max())),
        )


def of_columns(series: Floats) -> dict[int, Whiteness]:
    """Examine each column of a (rows, columns) array that has values enough."""
    enough = np.flatnonzero((~np.isnan(series)).sum(axis=0) >= FEWEST_VALUES)
    return {int(column): Whiteness.of(series[:, column]) for column in enough}


def not_white(series: Floats) -> list[int]:
    """List the columns that fail the test, at a level that holds for all of them together."""
    found = of_columns(series)
    return [column for column, each in found.items() if each.p_value < _LEVEL / len(found)]
