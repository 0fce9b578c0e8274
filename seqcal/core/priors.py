"""What is believed about a parameter beforehand, one by one and as arrays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from attrs import asdict, evolve, field, frozen
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri_exp

from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.errors import InputError

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)

_SMALLEST = 1e-300


class PriorStatistics(NamedTuple):
    """Where a prior lies. `spread` is half its central 68% interval: about its sd."""

    lower: float
    upper: float
    median: float
    spread: float


class Prior(ABC):
    """A distribution of one parameter. A new one needs `log_density` and `quantile`."""

    @abstractmethod
    def log_density(self, value: float) -> float:
        """Return the log density, which is -inf outside the range."""

    @abstractmethod
    def quantile(self, probability: Floats) -> Floats:
        """Invert the distribution function. Probabilities 0 and 1 give the range."""

    @cached_property
    def summary_statistics(self) -> PriorStatistics:
        """The bounds, the median and the spread."""
        lower, left, median, right, upper = self.quantile(np.array([0, 0.16, 0.5, 0.84, 1]))
        return PriorStatistics(float(lower), float(upper), float(median), float(right - left) / 2)


def _mirrored(a: Any, b: Any) -> tuple[Any, Any, Any]:
    # The normal distribution function is accurate in its left tail only.
    sign = np.where(a > 0, -1.0, 1.0)
    return sign, log_ndtr(np.minimum(sign * a, sign * b)), log_ndtr(np.maximum(sign * a, sign * b))


def normal_log_mass(a: float, b: float) -> float:
    """Return the log probability that a standard normal lies between a and b."""
    _, left, right = _mirrored(a, b)
    return float(right + np.log(-np.expm1(left - right)))


def truncated_quantile(
    probability: ArrayLike, mean: Any, sd: Any, lower: Any, upper: Any
) -> Floats:
    """Invert truncated normals. It runs in every window, where SciPy's takes ten times as long."""
    sign, left, right = _mirrored((lower - mean) / sd, (upper - mean) / sd)
    p = np.where(sign > 0, probability, 1 - np.asarray(probability))
    with np.errstate(divide="ignore"):
        standard = ndtri_exp(np.minimum(np.logaddexp(left + np.log1p(-p), right + np.log(p)), 0))
    inside = np.clip(mean + sign * sd * standard, lower, upper)
    ends = [np.equal(probability, 0), np.equal(probability, 1)]
    return np.asarray(np.select(ends, [lower, upper], inside))


def _not_negative(value: float) -> float:
    return max(0.0, float(value))


def _require(prior: "Normal | LogNormal | Uniform", **lowest: float) -> None:
    for name, limit in lowest.items():
        if not limit < (value := getattr(prior, name)) < math.inf:
            rule = "a finite number" + (f" above {limit:g}" if limit > -math.inf else "")
            raise InputError(f"a prior's {name} must be {rule}, not {value:g}")
    if not prior.lower < prior.upper:
        raise InputError(
            f"the prior's range is empty: min {prior.lower:g} is not below max {prior.upper:g}. "
            "For a known value, give a plain number."
        )


@frozen(slots=False)
class Normal(Prior):
    """A normal distribution, truncated if bounds are given. `mean` and `sd` precede the cut."""

    mean: float = field(converter=float)
    sd: float = field(converter=float)
    lower: float = field(default=-math.inf, converter=float)
    upper: float = field(default=math.inf, converter=float)

    def __attrs_post_init__(self) -> None:
        _require(self, mean=-math.inf, sd=0)

    @cached_property
    def log_normaliser(self) -> float:
        a = (self.lower - self.mean) / self.sd
        b = (self.upper - self.mean) / self.sd
        mass = 0.0 if a == -math.inf and b == math.inf else normal_log_mass(a, b)
        return mass + math.log(self.sd) + LOG_ROOT_TWO_PI

    def log_density(self, value: float) -> float:
        if not self.lower <= value <= self.upper:
            return -math.inf
        return -0.5 * ((value - self.mean) / self.sd) ** 2 - self.log_normaliser

    def quantile(self, probability: Floats) -> Floats:
        return truncated_quantile(probability, self.mean, self.sd, self.lower, self.upper)


@frozen(slots=False)
class LogNormal(Prior):
    """A positive quantity that lies within `factor` of its `median` two times in three."""

    median: float = field(converter=float)
    factor: float = field(converter=float)
    lower: float = field(default=0.0, converter=_not_negative)
    upper: float = field(default=math.inf, converter=float)

    def __attrs_post_init__(self) -> None:
        _require(self, median=0, factor=1)

    @classmethod
    def from_moments(cls, mean: float, sd: float) -> Self:
        """Match the mean and standard deviation of the quantity itself."""
        if not (mean > 0 and sd > 0):
            raise InputError(f"a log-normal prior needs a positive mean and sd, not {mean}, {sd}")
        variance = math.log1p((sd / mean) ** 2)
        return cls(mean * math.exp(-variance / 2), math.exp(math.sqrt(variance)))

    @cached_property
    def logarithm(self) -> Normal:
        """The distribution of the quantity's logarithm."""
        lower = math.log(self.lower) if self.lower > 0 else -math.inf
        return Normal(math.log(self.median), math.log(self.factor), lower, math.log(self.upper))

    def log_density(self, value: float) -> float:
        if not value > 0:
            return -math.inf
        return self.logarithm.log_density(math.log(value)) - math.log(value)

    def quantile(self, probability: Floats) -> Floats:
        return np.clip(np.exp(self.logarithm.quantile(probability)), self.lower, self.upper)


@frozen(slots=False)
class Uniform(Prior):
    """Equal belief in every value of a range."""

    lower: float = field(converter=float)
    upper: float = field(converter=float)

    def __attrs_post_init__(self) -> None:
        _require(self, lower=-math.inf, upper=-math.inf)

    def log_density(self, value: float) -> float:
        inside = self.lower <= value <= self.upper
        return -math.log(self.upper - self.lower) if inside else -math.inf

    def quantile(self, probability: Floats) -> Floats:
        return self.lower * (1 - probability) + self.upper * probability


@frozen(slots=False)
class Anchored(Normal):
    """An initial state that is normal around the window's first reading, with that sensor's noise.

    Without a first reading it is normal with this `sd`, around the nearest readings of the same
    quantity, or around `mean` if there are none.
    """

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.lower > -math.inf or self.upper < math.inf:
            raise InputError("an anchored prior takes no bounds")


def at_least(prior: Prior, lowest: float) -> Prior:
    """Cut off a built-in prior where physics does. Other priors must keep to it themselves."""
    if type(prior) is Normal and prior.lower == -math.inf:
        return evolve(prior, lower=lowest)
    if prior.summary_statistics.lower < lowest:
        raise InputError(
            f"the prior reaches down to {prior.summary_statistics.lower:g}; set min >= {lowest:g}"
        )
    return prior


def normal_like(prior: Prior) -> Normal:
    """Return a truncated normal that resembles the prior."""
    if isinstance(prior, Normal):
        return prior
    lower, left, median, right, upper = prior.quantile(np.array([0, 0.005, 0.5, 0.995, 1]))
    longest = max(median - left, right - median)  # so that a long tail stays within reach
    return Normal(median, longest * (2.0 if isinstance(prior, Uniform) else 0.4), lower, upper)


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
