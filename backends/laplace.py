"""Laplace's approximation: a Gaussian fit at the mode, in unconstrained coordinates."""

from typing import ClassVar

import numpy as np
from attrs import evolve, field, frozen, validators
from scipy import linalg

from seqcal.core.convergence import Criterion, pareto_k
from seqcal.core.diagnostic import ROUGH_PARETO_K
from seqcal.core.inference.modes import find_modes, rival_warnings
from seqcal.core.inference.whitening import Whitening, dense_root
from seqcal.core.problem import Problem
from seqcal.core.sampler import Carry, Sampler, Samples

_TRUSTED_SHORTFALL = 1.0  # of a draw's log density below the fit's, for each parameter
_CHECKED = 15
_DRAWS = 2000
_DRAWS_IF_SPARSE = 500
_FEWEST_POSSIBLE = 10  # draws, below which the impossible ones are kept too
_HESSIAN_STEP = 0.05  # in standard deviations
_MOST_CORRECTION = 4.0  # a curvature that is off by a larger factor comes from a kink


def _with_hessian(whitening: Whitening) -> Whitening:
    """Replace the search's approximate curvature by the true one, unless a kink spoils that."""
    size = whitening.problem.size
    steps = _HESSIAN_STEP * np.eye(size, whitening.width)
    values, gradients = whitening.evaluate(np.vstack([-steps, steps]))
    hessian = (gradients[:size, :size] - gradients[size:, :size]) / (2 * _HESSIAN_STEP)
    if not (np.isfinite(values).all() and np.isfinite(hessian).all()):
        return whitening
    curvatures, axes = linalg.eigh((hessian + hessian.T) / 2)
    credible = (curvatures > 1 / _MOST_CORRECTION) & (curvatures < _MOST_CORRECTION)
    root = whitening.root_matrix() @ axes / np.sqrt(np.where(credible, curvatures, 1.0))
    return evolve(whitening, root=dense_root(root))


def _lightly_checked(whitening: Whitening, rng: np.random.Generator, count: int) -> Samples:
    """Draw for a problem that is too costly for Pareto k, and check only a few of the draws."""
    problem = whitening.problem
    points = whitening.normal_points(rng, count)
    points[1::2] = -points[: count - 1 : 2]  # in opposite pairs, so that even a few are centred
    draws = whitening.transform(points).theta
    values = problem.log_densities(np.vstack([problem.initial, draws[:_CHECKED]]))
    shortfall = values[0] - values[1:] - 0.5 * (points[:_CHECKED] ** 2).sum(axis=1)
    each = float(np.median(shortfall) / problem.size)
    rough = (
        "The posterior is far from a Gaussian, so the intervals are rough. "
        "The nuts sampler gives exact ones."
    )
    warnings = [] if abs(each) <= _TRUSTED_SHORTFALL else [rough]
    return Samples(draws[None], warnings=warnings, statistics={"shortfall": each})


@frozen(kw_only=True)
class Laplace(Sampler):
    """The fastest method, and approximate. Pareto k says whether its intervals can be trusted.

    Parameters
    ----------
    draws
        Independent draws from the fit: by default 2000, or 500 for a large building or a `fit`.
    """

    exact: ClassVar[bool] = False

    draws: int | None = field(default=None, validator=validators.optional(validators.ge(100)))

    def criterion(self, size: int) -> Criterion:
        """The draws are independent, so only the search for the mode can fail to converge."""
        return Criterion(r_hat=np.inf, ess=0)

    def sample(self, problem: Problem, rng: np.random.Generator, carry: Carry) -> Samples:
        modes = find_modes(problem, rng)
        whitening = modes[0].whitening
        if problem.starts_at_mode:
            return _lightly_checked(whitening, rng, self.draws or _DRAWS_IF_SPARSE)
        if whitening.is_dense:
            whitening = _with_hessian(whitening)
        count = self.draws or (_DRAWS if whitening.is_dense else _DRAWS_IF_SPARSE)
        points = whitening.normal_points(rng, count)
        _, draws, log_jacobians = whitening.transform(points)
        values = problem.log_densities(draws)
        k = pareto_k(values + log_jacobians + 0.5 * (points**2).sum(axis=1))
        warnings = rival_warnings(problem, modes)
        if not modes[0].settled:
            warnings.append("The search for the mode did not settle.")
        if not k <= ROUGH_PARETO_K:
            warnings.append(
                f"The Gaussian fit cannot be trusted (Pareto k {k:.2f}, above "
                f"{ROUGH_PARETO_K}): its intervals are rough. The nuts sampler gives exact ones."
            )
        if (possible := np.isfinite(values)).sum() > _FEWEST_POSSIBLE:
            draws = draws[possible]
        return Samples(
            draws[None], warnings=warnings, failed=not modes[0].settled, statistics={"pareto_k": k}
        )
