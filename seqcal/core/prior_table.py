"""Independent priors as arrays, one entry a parameter."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from attrs import asdict, frozen

from seqcal.core.priors import LOG_ROOT_TWO_PI, Anchored, LogNormal, Normal, Prior, Uniform
from seqcal.util.arrays import Bools, Floats, Ints

_SMALLEST = 1e-300


def _coefficients(prior: Any) -> tuple[float, float, float]:
    """Mean, precision and log normaliser of the normal factor. Subclasses may differ: none."""
    normal = prior.logarithm if type(prior) is LogNormal else prior
    if type(normal) in (Normal, Anchored):
        return normal.mean, normal.sd**-2, normal.log_normaliser
    return 0.0, 0.0, float(np.log(prior.upper - prior.lower)) if type(prior) is Uniform else 0.0


@frozen(eq=False)
class PriorTable:
    """Where `lognormal`, `mean` and `precision` are the logarithm's. `custom` ones need Python."""

    lower: Floats
    upper: Floats
    median: Floats
    spread: Floats
    mean: Floats
    precision: Floats
    log_normaliser: Floats
    lognormal: Bools
    anchored: Bools
    custom: Bools

    @classmethod
    def of(cls, priors: Sequence[Prior]) -> Self:
        numbers = np.array([(*p.summary_statistics, *_coefficients(p)) for p in priors]).reshape(
            -1, 7
        )
        kinds = [type(prior) for prior in priors]
        lower, upper, median, spread, mean, precision, log_normaliser = numbers.T
        return cls(
            lower,
            upper,
            median,
            spread,
            mean,
            precision,
            log_normaliser,
            lognormal=np.array([kind is LogNormal for kind in kinds], dtype=bool),
            anchored=np.array([kind is Anchored for kind in kinds], dtype=bool),
            custom=np.array([k not in (Normal, Anchored, LogNormal, Uniform) for k in kinds], bool),
        )

    def take(self, entries: Ints) -> Self:
        """Return a copy of the chosen entries."""
        return type(self)(**{name: array[entries] for name, array in asdict(self).items()})

    def set_normal(self, entries: Ints, mean: Floats, sd: Floats) -> None:
        """Make the chosen entries, which are unbounded, normal."""
        self.mean[entries] = self.median[entries] = mean
        self.spread[entries] = sd
        self.precision[entries] = sd**-2.0
        self.log_normaliser[entries] = np.log(sd) + LOG_ROOT_TWO_PI

    def _scaled(self, theta: Floats) -> Floats:
        return np.where(self.lognormal, np.log(np.maximum(theta, _SMALLEST)), theta)

    def log_density(self, theta: Floats) -> float:
        """Sum the built-in log densities of a point inside the bounds."""
        x = self._scaled(theta)
        terms = 0.5 * self.precision * (x - self.mean) ** 2 + self.log_normaliser
        return -float(terms.sum() + x[self.lognormal].sum())

    def quadratic(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the slope and positive curvature at theta. Log-normals count on a log scale."""
        unit = np.where(self.lognormal, 1 / np.maximum(theta, 1e-150), 1.0)
        mean = np.where(self.custom, self.median, self.mean)
        precision = np.where(self.custom, self.spread**-2.0, self.precision)
        return precision * (mean - self._scaled(theta)) * unit, precision * unit**2
