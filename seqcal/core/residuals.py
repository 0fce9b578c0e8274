"""Whether a model explains its readings: the size and the whiteness of the innovations."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
from attrs import frozen
from scipy.special import chdtrc, kolmogi, kolmogorov

from seqcal.core.diagnostic import MISFIT, Diagnostic
from seqcal.core.intervals import NORMAL_HALF_WIDTH
from seqcal.core.likelihoods import Fit, Likelihood, kalman
from seqcal.util.arrays import Bools, Floats

FEWEST_VALUES = 8
_MOST_LAGS = 100
_LEVEL = 0.05

_FALSE_ALARMS = 1e-4  # nominal, for each window; the tests' tails are heavier in short ones
_LAGS = 5
_DRIFT = 3.0  # process noise is in doubt beyond so many of the sensor's noise, and of its own prior
_HARMLESS = 0.5  # size of innovations, in their standard deviations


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


def nrmse(predicted: Floats, observed: Floats) -> float:
    """Return the paper's error: the RMSE in percent of the mean absolute prediction."""
    both = ~np.isnan(predicted - observed)
    if not both.any() or not (size := np.abs(predicted[both]).mean()):
        return np.nan
    return float(100 * np.sqrt(((predicted - observed)[both] ** 2).mean()) / size)


def ljung_box(series: Floats, present: Bools) -> Floats:
    """Return the p-value of each column being white noise (Ljung and Box 1978).

    It is one where there are too few values.
    """
    count = present.sum(axis=0)
    packed = np.take_along_axis(
        series * present, np.argsort(~present, axis=0, kind="stable"), axis=0
    )
    lags = np.minimum(_LAGS, count // 4)
    power = np.maximum((packed**2).sum(axis=0), 1e-300)
    statistic = np.zeros(len(count))
    for lag in range(1, lags.max() + 1):
        correlation = (packed[lag:] * packed[:-lag]).sum(axis=0) / power
        statistic += (lag <= lags) * correlation**2 / np.maximum(count - lag, 1)
    return np.where(lags > 0, chdtrc(np.maximum(lags, 1), count * (count + 2) * statistic), 1.0)


@frozen(eq=False)
class ResidualChecks:
    """Checks of each sensor.

    Attributes
    ----------
    whiteness
        The p-value that its innovations are uncorrelated.
    ratio
        Their root mean square, which should be near one.
    failed
        Whether they are too correlated or too large to be chance.
    drifted
        Whether process noise had to take up several times the sensor's own noise.
    """

    whiteness: Floats
    ratio: Floats
    failed: Bools
    drifted: Bools

    def diagnostics(self, columns: Sequence[str]) -> list[Diagnostic]:
        """Say which of the sensors, which have these columns, the model does not explain."""
        reasons = {
            "the residuals are not noise": self.failed,
            "process noise makes up for it": self.drifted & ~self.failed,
        }
        return [
            Diagnostic(MISFIT, f"The model misfits {', '.join(names)}: {reason}.", sensors=names)
            for reason, marked in reasons.items()
            if (names := list(compress(columns, marked)))
        ]


def check_fit(likelihood: Likelihood, fit: Fit, usual: Floats | float = 0.0) -> ResidualChecks:
    """Examine the innovations of a fit. `usual` is the process noise that its priors expect."""
    present = ~np.isnan(fit.observed)
    residuals = np.nan_to_num(fit.residuals)
    innovations = likelihood.whiten(fit, residuals)
    count = np.maximum(present.sum(axis=0), 1)
    squares = (innovations**2).sum(axis=0)
    whiteness = ljung_box(innovations, present)
    ratio = np.sqrt(squares / count)
    level = _FALSE_ALARMS / len(count)
    # Residuals far below the noise, as from a rounded sensor at rest, do no harm in any pattern.
    failed = ((whiteness < level) & (ratio > _HARMLESS)) | (chdtrc(count, squares) < level)
    taken_up = np.zeros_like(residuals)
    if likelihood.needs_process_noise:
        taken_up = np.array([step.model_error for step in kalman(fit, residuals)])
    drifted = np.sqrt((taken_up**2).mean(axis=0)) > _DRIFT * fit.noise
    drifted &= fit.process_noise > _DRIFT * usual
    return ResidualChecks(whiteness, ratio, failed, drifted)
