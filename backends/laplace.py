"""A Gaussian fit at the mode, in unconstrained coordinates."""

from typing import ClassVar

import numpy as np
from attrs import evolve, field, frozen, validators
from scipy import linalg

from seqcal.core.convergence import Criterion, pareto_k
from seqcal.core.problem import Problem
from seqcal.core.sampler import Carry, Sampler, Samples
from seqcal.inference.mode_search import find_modes, rivalry
from seqcal.inference.whitening import Frame, dense_factor

_TRUSTED = 0.7


def _with_hessian(frame: Frame) -> Frame:
    """Replace the search's approximate curvature by the true one, unless a kink spoils that."""
    size = frame.problem.size
    steps = 0.05 * np.eye(size, frame.width)
    values, gradients = frame.evaluate(np.vstack([-steps, steps]))
    hessian = (gradients[:size, :size] - gradients[size:, :size]) / 0.1
    if not (np.isfinite(values).all() and np.isfinite(hessian).all()):
        return frame
    curvatures, axes = linalg.eigh((hessian + hessian.T) / 2)
    curvatures = np.where((curvatures > 0.25) & (curvatures < 4), curvatures, 1.0)
    return evolve(frame, factor=dense_factor(frame.root() @ axes / np.sqrt(curvatures)))


@frozen(kw_only=True)
class Laplace(Sampler):
    """The fastest method, and approximate. Pareto k says whether its intervals can be trusted.

    Parameters
    ----------
    draws
        Independent draws from the fit: by default 2000, or 500 for a large building.
    """

    exact: ClassVar[bool] = False

    draws: int | None = field(default=None, validator=validators.optional(validators.ge(100)))

    def criterion(self, size: int) -> Criterion:
        """The draws are independent, so only the search for the mode can fail to converge."""
        return Criterion(r_hat=np.inf, ess=0)

    def sample(self, problem: Problem, rng: np.random.Generator, carry: Carry) -> Samples:
        modes = find_modes(problem, rng)
        frame = modes[0].frame
        frame = _with_hessian(frame) if frame.factor.dense else frame
        points = frame.normal(rng, self.draws or (2000 if frame.factor.dense else 500))
        _, draws, jacobians = frame.locate(points)
        values = problem.log_densities(draws)
        k = pareto_k(values + jacobians + 0.5 * (points**2).sum(axis=1))
        warnings = [rivalry(problem, modes)] if len(modes) > 1 else []
        if not modes[0].settled:
            warnings.append("The search for the mode did not settle.")
        if not k <= _TRUSTED:
            warnings.append(
                f"The Gaussian fit cannot be trusted (Pareto k {k:.2f}, above {_TRUSTED}): its "
                "intervals are rough. The nuts sampler gives exact ones."
            )
        possible = np.isfinite(values)
        return Samples(
            draws[None, possible if possible.sum() > 10 else slice(None)],
            warnings=warnings,
            failed=not modes[0].settled,
            statistics={"pareto_k": k},
        )
