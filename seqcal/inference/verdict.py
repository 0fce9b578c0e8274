"""Check what a sampler returns, and say whether it has converged."""

from typing import NamedTuple

import numpy as np

from seqcal.core.convergence import TOLERATED_DIVERGENCES, Criterion, Diagnostics
from seqcal.core.problem import Problem
from seqcal.core.sampler import Carry, Sampler, Samples
from seqcal.util.errors import InputError


class Verdict(NamedTuple):
    """Whether draws have converged, and if not, why."""

    converged: bool
    warnings: list[str]


def checked_sample(
    sampler: Sampler, problem: Problem, rng: np.random.Generator, carry: Carry
) -> Samples:
    """Call a sampler, which may be a third party's, and hold it to the contract."""
    samples = sampler.sample(problem, rng, carry)
    name = f"{type(sampler).__name__}.sample"
    if not isinstance(samples, Samples):
        raise InputError(f"{name} must return Samples, not {type(samples).__name__}")
    shape = samples.draws.shape
    if len(shape) != 3 or shape[2] != problem.size or shape[1] < 2:
        raise InputError(
            f"{name} returned draws of shape {shape}; it must be (chains, draws, {problem.size})"
        )
    for key, value in samples.carry.items():
        if np.asarray(value).dtype.kind not in "biuf":
            raise InputError(f"{name} carried '{key}', which is not an array of numbers")
    return samples


def _shortfall(problem: Problem, criterion: Criterion, found: Diagnostics) -> str:
    worst = problem.names[int(np.argmax(np.nan_to_num(found.r_hat[: problem.size], nan=np.inf)))]
    return (
        f"Not converged: R-hat reaches {found.r_hat.max():.3f} ({worst}) and ESS falls to "
        f"{found.bulk_ess.min():.0f} in the bulk and {found.tail_ess.min():.0f} in the tails, "
        f"where {criterion.r_hat:g} and {criterion.ess:g} are needed. "
        "Do not rely on these estimates."
    )


def judge(sampler: Sampler, problem: Problem, samples: Samples) -> Verdict:
    """Judge by R-hat, bulk and tail ESS, divergences, and the sampler's own word."""
    warnings = []
    criterion = sampler.criterion(problem.size)
    found = problem.diagnose(samples.draws)
    if not criterion.met(found):
        warnings.append(_shortfall(problem, criterion, found))
    divergences = samples.statistics.get("divergences", 0)
    trajectories = samples.draws[..., 0].size
    if divergences > TOLERATED_DIVERGENCES * trajectories:
        warnings.append(
            f"Not converged: {divergences:.0f} of {trajectories} trajectories diverged, so part of "
            "the posterior may be unexplored."
        )
    return Verdict(not warnings and not samples.failed, warnings)
