"""A figure with its 95% interval, and the draws that carry it into further figures."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from seqcal.core.intervals import ENDS, NORMAL_HALF_WIDTH
from seqcal.util.arrays import Floats

_LEAST_LOWER = 0.01  # of the mean, since an interval from zero has no logarithm
_REFINEMENTS = 12


def errors(kind: str, count: int) -> Floats:
    """Return standard normal errors. They are fixed, so one result has one set of answers."""
    return np.random.default_rng(list(kind.encode())).permutation(
        ndtri((np.arange(count) + 0.5) / count)
    )


class Range(NamedTuple):
    """A mean, and the ends of its central 95% interval."""

    mean: float
    lower: float
    upper: float

    @classmethod
    def of(cls, draws: Floats) -> Self:
        """Summarise the draws that are not NaN."""
        draws = draws[np.isfinite(draws)]
        lower, upper = np.quantile(draws, ENDS).tolist()
        return cls(min(max(float(np.mean(draws)), lower), upper), lower, upper)

    @classmethod
    def around(cls, mean: float, lower: float, upper: float) -> Self:
        """Widen an interval, if need be, to hold its mean."""
        return cls(float(mean), float(min(lower, mean)), float(max(upper, mean)))

    @classmethod
    def around_median(cls, draws: Floats) -> Self:
        """Give the median in place of the mean, for draws that are skewed or cut off."""
        return cls.of(draws)._replace(mean=float(np.nanmedian(draws)))

    @property
    def log_sd(self) -> float:
        """The sd of the logarithm, for a positive figure."""
        if self.mean <= 0:
            return 0.0
        lower = max(self.lower, _LEAST_LOWER * self.mean)
        return float(np.log(max(self.upper, lower) / lower) / (2 * NORMAL_HALF_WIDTH))

    def draws(self, errors: Floats) -> Floats:
        """Draw a positive figure, from two halves of log-normals that end where the range does."""
        if self.mean <= 0:
            return np.zeros(len(errors))
        lower = max(self.lower, _LEAST_LOWER * self.mean)
        upper = max(self.upper, lower)
        end = np.where(errors < 0, lower, upper)
        reach = np.abs(errors) / NORMAL_HALF_WIDTH
        median = self.mean
        for _ in range(_REFINEMENTS):  # until the draws have the mean too
            draws = median * (end / median) ** reach
            median = min(max(median * self.mean / draws.mean(), lower), upper)
        return np.asarray(draws)


def weighted_quantile(values: Floats, weights: Floats, share: float) -> float:
    """Return the least of the values that this share of the weight does not exceed."""
    order = np.argsort(values, kind="stable")
    below = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(below, share * below[-1])]])
