"""The nearest maximum of a posterior (a MAP estimate), with its Laplace approximation.

Each round whitens by the curvature at the current point and takes L-BFGS steps from there.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from attrs import frozen
from scipy import linalg, sparse

from seqcal.core.problem import Problem
from seqcal.inference.soft_bounds import differentiated, soft_bounds, unconstrain
from seqcal.inference.whitened_problem import WhitenedProblem
from seqcal.inference.whitening import Whitening, diagonal_root, root_from_precision
from seqcal.kernels import lbfgs
from seqcal.kernels.bounds import SoftBounds
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError

_SOFTNESS = 0.8  # of bounds, in posterior standard deviations
_FIRST_SD = 0.1  # assumed of the posterior, in the problem's scales
_ROUNDS = 25
_FIRST_ITERATIONS = 30  # few, because the curvature is soon out of date
_MORE_ITERATIONS = 5  # in each later round, as a search that is still going is in a bent valley
_TOLERANCE = 1e-4  # in log density
_MOST_SD_CHANGE = 1e2  # factor in one round
# A round has settled if it moves this little, in standard deviations of each parameter, and if no
# standard deviation changes by more than about a factor of two.
_SETTLED_MOVE = 0.1
_SETTLED_LOG_SD_CHANGE = 0.7
_HESSIAN_STEP = 1e-2  # in standard deviations
_LEAST_DIAGONAL = 1e-4  # of a differenced Hessian, in the same units
_LEAST_EIGENVALUE = 1e-9
_LEAST_BARRIER_SHARE = 1e-3
_TINY = 1e-300


@frozen(eq=False, slots=False)
class Mode:
    """A local maximum of a posterior, found in coordinates that have no bounds.

    Attributes
    ----------
    theta : (size,)
    whitening
        Centred on the mode, and whitened by the curvature there. Internal.
    log_mass
        Of the Laplace approximation, up to a constant that a problem's modes share.
    sd : (size,)
        Of theta, to first order.
    settled
        Whether the search came to rest.
    """

    theta: Floats
    whitening: Whitening
    log_mass: float
    sd: Floats
    settled: bool

    @cached_property
    def whitened(self) -> Problem:
        """The whole posterior, in coordinates in which it is near a standard normal."""
        return WhitenedProblem(self.whitening)

    def parameters(self, points: Floats) -> Floats:
        """Map (..., size) points of `whitened`, such as its draws, to the problem's parameters."""
        shape = np.shape(points)
        if shape[-1:] != self.theta.shape:
            raise InputError(f"expected {len(self.theta)} coordinates a point, got shape {shape}")
        rows = self.whitening.padded(np.reshape(points, (-1, len(self.theta))))
        return self.whitening.transform(rows).theta.reshape(shape)


class Optimum(NamedTuple):
    """Where L-BFGS ended, and how far from its start in whitened coordinates."""

    theta: Floats
    log_density: float
    distance: float


def barrier(problem: Problem, theta: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Return the slope and curvature in theta with which soft bounds push a mode inwards."""
    bounds = soft_bounds(problem, _SOFTNESS * sd)
    _, slope, log_gradient, log_curvature = differentiated(bounds, problem.inside(theta))
    weight = np.where(problem.logarithmic, 0.0, 1 / np.where(slope == 0, np.inf, slope))
    return log_gradient * weight, (log_curvature + log_gradient**2) * weight**2


def _differenced_precision(problem: Problem, bounds: SoftBounds, z: Floats, sd: Floats) -> Floats:
    """Minus the Hessian in z from gradients, with negative curvature turned positive."""
    size = problem.size
    whitening = Whitening(problem, bounds, z, diagonal_root(sd))
    steps = _HESSIAN_STEP * np.eye(size, whitening.width)
    values, gradients = whitening.evaluate(np.vstack([steps, -steps, 0 * steps[:1]]))
    # Where one side is impossible, the centre stands in for it.
    possible = np.isfinite(values[:-1])[:, None]
    sides = np.where(possible, gradients[:-1], gradients[-1])[:, :size]
    span = _HESSIAN_STEP * np.maximum(1, possible.reshape(2, size, 1).sum(axis=0))
    hessian = np.nan_to_num((sides[size:] - sides[:size]) / span)
    unit = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()), _LEAST_DIAGONAL))
    curvatures, axes = linalg.eigh((hessian + hessian.T) / 2 * unit * unit[:, None])
    axes = axes / (unit * sd)[:, None]
    return np.asarray(axes * np.maximum(np.abs(curvatures), _LEAST_EIGENVALUE) @ axes.T)


def precision_at(problem: Problem, bounds: SoftBounds, theta: Floats, sd: Floats) -> Any:
    """Return a positive curvature in z, dense or sparse. `sd` is a rough one of theta."""
    z, slope, log_gradient, log_curvature = differentiated(bounds, theta)
    information = problem.information(theta)
    if information is None:
        z_sd = sd / np.maximum(np.abs(slope), _TINY)
        # Near a bound the slope vanishes, and a step in z must still be modest.
        z_sd = np.where(bounds.span == 0, z_sd, np.minimum(z_sd, 1 + np.abs(z) / 4))
        return _differenced_precision(problem, bounds, z, z_sd)
    # At a mode the gradient in theta balances the Jacobian's, which adds its square to the
    # curvature. A logarithmic parameter's information holds that already, except near a bound
    # above zero.
    near_bound = problem.logarithmic & (log_gradient > 0)
    share = np.where(near_bound, problem.lower / np.abs(theta + _TINY), 1)
    from_bounds = log_curvature + log_gradient**2 * np.clip(share, _LEAST_BARRIER_SHARE, 1)
    if sparse.issparse(information):
        scale = sparse.diags_array(slope)
        return scale @ information @ scale + sparse.diags_array(from_bounds)
    return information * slope * slope[:, None] + np.diag(from_bounds)


def maximise(whitening: Whitening, iterations: int, tolerance: float) -> Optimum:
    """Run L-BFGS from the centre of a whitening."""
    longest = whitening.problem.longest_log_step
    point = np.zeros(whitening.width)
    work = lbfgs.workspace(whitening.width)
    value = lbfgs.maximise(whitening.compiled(), point, work, iterations, tolerance, longest)
    return Optimum(whitening.transform(point[None]).theta[0], value, float(np.linalg.norm(point)))


def known_mode(problem: Problem) -> Mode:
    """Describe the mode of a problem that starts at it."""
    theta = problem.initial
    sd = _FIRST_SD * problem.scale
    bounds = soft_bounds(problem, _SOFTNESS * sd)
    z, slope, _, _ = differentiated(bounds, theta)
    root, _ = root_from_precision(precision_at(problem, bounds, theta, sd))
    whitening = Whitening(problem, bounds, z, root)
    sd = np.abs(slope) * whitening.sd()
    return Mode(theta=theta, whitening=whitening, log_mass=0.0, sd=sd, settled=True)


def find_local_mode(
    problem: Problem, theta: Floats, sd: Floats | None = None, rounds: int = _ROUNDS
) -> Mode:
    """Go uphill from theta. `sd` is a guess at the posterior's standard deviations."""
    sd = _FIRST_SD * problem.scale if sd is None else sd
    for done in range(rounds):
        theta = problem.inside(theta)
        bounds = soft_bounds(problem, _SOFTNESS * sd)
        z, slope, _, _ = differentiated(bounds, theta)
        root, log_volume = root_from_precision(precision_at(problem, bounds, theta, sd))
        whitening = Whitening(problem, bounds, z, root)

        previous_sd = sd
        sd = np.nan_to_num(np.abs(slope) * whitening.sd())
        sd = np.clip(sd, 1 / _MOST_SD_CHANGE * previous_sd, _MOST_SD_CHANGE * previous_sd)

        optimum = maximise(whitening, _FIRST_ITERATIONS + _MORE_ITERATIONS * done, _TOLERANCE)
        problem.raise_pending()
        theta = optimum.theta
        possible = optimum.log_density > -np.inf
        still = optimum.distance < _SETTLED_MOVE * np.sqrt(problem.size)
        settled = still and np.abs(np.log(sd / previous_sd)).max() < _SETTLED_LOG_SD_CHANGE
        if settled or not possible:
            break
    return Mode(
        theta=theta,
        whitening=Whitening(problem, bounds, unconstrain(bounds, theta), root),
        log_mass=float(optimum.log_density + log_volume + np.log(np.abs(bounds.softness)).sum()),
        sd=sd,
        settled=bool(settled and possible),
    )
