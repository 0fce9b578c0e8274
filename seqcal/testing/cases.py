"""Posteriors whose moments are known in closed form.

Each is offered as a bare log density with its gradient, and, for filters, as a state-space model.
All can be pickled, for a sampler that uses other processes.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from attrs import frozen
from scipy import stats

from seqcal.core.likelihoods import Gaussian
from seqcal.core.model import ForwardModel, Output, Parameter
from seqcal.core.priors import Normal
from seqcal.core.problem import Problem
from seqcal.engines.posterior.observations import Window
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.util.arrays import Floats

_HOLE = 1.5


@frozen(eq=False)
class Case:
    """A problem with its posterior's mean and covariance."""

    problem: Problem
    mean: Floats
    covariance: Floats


def _normal_density(mean: Floats, precision: Floats, x: Floats) -> float:
    return -0.5 * float((x - mean) @ precision @ (x - mean))


def _normal_gradient(mean: Floats, precision: Floats, x: Floats) -> Floats:
    return precision @ (mean - x)


def gaussian(mean: Floats, covariance: Floats, **options: Any) -> Case:
    """Build a normal distribution. `options` go to `Problem`."""
    sd = np.sqrt(covariance.diagonal())
    precision = np.linalg.inv(covariance / sd / sd[:, None]) / sd / sd[:, None]
    problem = Problem(
        [f"x{i}" for i in range(len(mean))],
        partial(_normal_density, mean, precision),
        partial(_normal_gradient, mean, precision),
        **options,
    )
    return Case(problem, mean, covariance)


def regression() -> Case:
    """Six coefficients with standard normal priors. Some biases show only in several dimensions."""
    rng = np.random.default_rng(1)
    design = rng.standard_normal((12, 6))
    readings = design @ rng.standard_normal(6) + rng.standard_normal(12)
    covariance = np.linalg.inv(design.T @ design + np.eye(6))
    mean = covariance @ design.T @ readings
    return gaussian(mean, np.asarray(covariance, float), initial=1.0, priors=[Normal(0, 1)] * 6)


def badly_scaled() -> Case:
    """Spreads from 1e-4 to 1e4, neighbours correlated at 0.95, and a first guess 3 sd off."""
    sd = np.logspace(-4, 4, 4)
    place = np.arange(4)
    covariance = 0.95 ** np.abs(place - place[:, None]) * sd * sd[:, None]
    return gaussian(sd * [20, -10, 0, 30], covariance, initial=sd * [23, -7, 3, 33], scale=5 * sd)


def bounded() -> Case:
    """Normals cut from below at their peak, from above, and on both sides."""
    lower = np.array([0, -np.inf, 0.5])
    upper = np.array([np.inf, 1, 2])
    mean, variance = stats.truncnorm.stats(lower, upper)
    start = {"lower": lower, "upper": upper, "initial": [1, -0.5, 1]}
    return Case(gaussian(np.zeros(3), np.eye(3), **start).problem, mean, np.diag(variance))


def _holed_density(x: Floats) -> float:
    return np.nan if x[0] > _HOLE else -0.5 * float(x @ x)


def _holed_gradient(x: Floats) -> Floats:
    return x * np.nan if x[0] > _HOLE else -x


def holed() -> Case:
    """A normal whose density is NaN far out in one direction, with no bound to say so."""
    problem = Problem(["x0", "x1"], _holed_density, _holed_gradient, initial=0.5)
    mean, variance = stats.truncnorm.stats(-np.inf, _HOLE)
    return Case(problem, np.array([mean, 0]), np.diag([variance, 1]))


@frozen
class _Tanks(ForwardModel):
    """Two leaky tanks, linear in their first levels and inflows, each in units of its `scale`."""

    scale: tuple[float, float]
    least_inflow: float

    @property
    def parameters(self) -> Sequence[Parameter]:
        a, b = self.scale
        return [
            Parameter("level_a", Normal(0, 3 * a)),
            Parameter("level_b", Normal(0, 3 * b)),
            Parameter("inflow_a", Normal(0, 2 * a, self.least_inflow)),
            Parameter("inflow_b", Normal(0, 2 * b)),
        ]

    @property
    def outputs(self) -> Sequence[Output]:
        return [
            Output(tank, "level", tank, 0.5 * scale, initial=f"level_{tank}")
            for tank, scale in zip("ab", self.scale, strict=True)
        ]

    def simulate(
        self, values: Mapping[str, Any], times: Floats, inputs: Mapping[str, Floats]
    ) -> Floats:
        left = np.exp((times[0] - times[:, None]) / 10)
        (a, b) = self.scale
        settled = [values["inflow_a"], values["inflow_b"] + 3 * values["inflow_a"] * b / a]
        return np.asarray(left * [values["level_a"], values["level_b"]] + (1 - left) * settled)


@frozen(eq=False)
class Filtering:
    """Overlapping windows, and the moments after the last: final states, then inflows."""

    windows: list[Problem]
    mean: Floats
    covariance: Floats


def tanks(
    scale: tuple[float, float] = (1.0, 1.0), missing: float = 0.0, least_inflow: float = -np.inf
) -> Filtering:
    """Build a linear-Gaussian model on uneven steps. The moments ignore `least_inflow`."""
    rng = np.random.default_rng(2)
    model = _Tanks(scale, least_inflow)
    times = np.cumsum(rng.uniform(0.5, 1.5, 24))
    names = [p.name for p in model.parameters]
    units = [dict(zip(names, row, strict=True)) for row in np.eye(4)]
    design = np.dstack([model.simulate(values, times, {}) for values in units])
    prior_sd = np.outer([3, 2], scale).ravel()
    noise = 0.5 * np.array(scale)
    readings = design @ (prior_sd * [1, -1, 0, 0.5]) + noise * rng.standard_normal((24, 2))
    readings[rng.random((24, 2)) < missing] = np.nan

    present = ~np.isnan(readings)
    whitened = (design * prior_sd / noise[:, None])[present]
    covariance = np.linalg.inv(whitened.T @ whitened + np.eye(4))
    mean = covariance @ whitened.T @ (readings / noise)[present]
    to_final = np.vstack([design[-1], np.eye(4)[2:]]) * prior_sd
    space = ParameterSpace(model, Gaussian())
    windows: list[Problem] = [
        WindowPosterior(space, Window(times[rows], readings[rows], {}, np.zeros(2)))
        for rows in (slice(0, 12), slice(4, 16), slice(8, 20), slice(12, 24))
    ]
    return Filtering(windows, to_final @ mean, to_final @ covariance @ to_final.T)
