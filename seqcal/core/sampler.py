"""The contract between an engine and whatever draws from a posterior, and its checks."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np
from attrs import field, frozen

from seqcal.core.convergence import TOLERATED_DIVERGENCES, ChainStatistics, Criterion
from seqcal.core.diagnostic import NOT_CONVERGED, Diagnostic
from seqcal.core.problem import Problem
from seqcal.util import plugins
from seqcal.util.arrays import Floats, as_floats
from seqcal.util.errors import InputError

Carry = Mapping[str, Floats]


def _sentences(warnings: Iterable[str]) -> tuple[str, ...]:
    return tuple(warnings)


@frozen(eq=False)
class Samples:
    """A sampler's answer.

    Attributes
    ----------
    draws : (chains, draws, size)
        In the order of the problem's names. Independent draws may come as one chain.
    carry
        Arrays of numbers that the next window's call receives. Checkpoints store them.
    warnings
        Plain sentences on what to distrust.
    failed
        Whether the sampler knows that it has not converged, whatever R-hat and ESS say.
    statistics
        Figures such as `acceptance`, `divergences` or `pareto_k`.
    final_states : (chains, draws, outputs), optional
        A filter's states at the window's last reading, from which forecasts then start.
    filtered : (rows, 2, outputs), optional
        The mean and sd of a filter's states after each row, which are then its reconstruction.
    """

    draws: Floats = field(converter=as_floats)
    carry: Carry = field(factory=dict, kw_only=True)
    warnings: tuple[str, ...] = field(default=(), converter=_sentences, kw_only=True)
    failed: bool = field(default=False, kw_only=True)
    statistics: Mapping[str, float] = field(factory=dict, kw_only=True)
    final_states: Floats | None = field(default=None, kw_only=True)
    filtered: Floats | None = field(default=None, kw_only=True)


class Sampler(ABC):
    """A method of inference. A new one sets `exact` and writes `sample`."""

    exact: ClassVar[bool]
    """Whether the draws tend to the true posterior as the effort grows."""

    sequential: ClassVar[bool] = False
    """Whether it is a filter, which needs `problem.state_space` and does its own tracking."""

    @abstractmethod
    def sample(self, problem: Problem, rng: np.random.Generator, carry: Carry) -> Samples:
        """Draw from the posterior.

        Parameters
        ----------
        problem
            This window's posterior. Its parameters can differ from the previous window's.
        rng
            The only source of randomness.
        carry
            What the previous window's `Samples` carried; empty for the first.
        """

    def criterion(self, size: int) -> Criterion:
        """Say what counts as converged for a problem of this many parameters."""
        return Criterion.for_size(size)


def get_sampler(name: str, **options: Any) -> Sampler:
    """Create an installed sampler, such as `get_sampler("nuts", chains=2)`.

    Wherever a sampler is named, options may follow the name, as in "nuts:chains=2:ess=1000".
    """
    sampler: Sampler = plugins.create("sampler", name, options)
    return sampler


def as_sampler(sampler: str | Sampler) -> Sampler:
    """Take a sampler's name, or an instance."""
    chosen = get_sampler(sampler) if isinstance(sampler, str) else sampler
    if not isinstance(chosen, Sampler):
        raise InputError(f"`sampler` must be a Sampler, not {chosen!r}")
    return chosen


def as_optional_sampler(sampler: str | Sampler | None) -> Sampler | None:
    return None if sampler is None else as_sampler(sampler)


def sampler_name(sampler: Sampler) -> str:
    """Return the name under which a sampler is installed, or else its class's."""
    return plugins.name_of("sampler", type(sampler))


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


def _shortfall(problem: Problem, criterion: Criterion, found: ChainStatistics) -> str:
    worst = problem.names[int(np.argmax(np.nan_to_num(found.r_hat[: problem.size], nan=np.inf)))]
    return (
        f"Not converged: R-hat reaches {found.r_hat.max():.3f} ({worst}) and ESS falls to "
        f"{found.bulk_ess.min():.0f} in the bulk and {found.tail_ess.min():.0f} in the tails, "
        f"where {criterion.r_hat:g} and {criterion.ess:g} are needed. "
        "Do not rely on these estimates."
    )


def judge_draws(sampler: Sampler, problem: Problem, samples: Samples) -> list[Diagnostic]:
    """Judge convergence by R-hat, ESS, divergences and the sampler's own word."""
    failures = []
    criterion = sampler.criterion(problem.size)
    found = problem.diagnose(samples.draws)
    if not criterion.met(found):
        failures.append(_shortfall(problem, criterion, found))
    divergences = samples.statistics.get("divergences", 0)
    trajectories = samples.draws[..., 0].size
    if divergences > TOLERATED_DIVERGENCES * trajectories:
        failures.append(
            f"Not converged: {divergences:.0f} of {trajectories} trajectories diverged, so part of "
            "the posterior may be unexplored."
        )
    if samples.failed and not failures:
        failures.append("Not converged, by the sampler's own account.")
    diagnostics = [Diagnostic(NOT_CONVERGED, text) for text in failures]
    return diagnostics + [Diagnostic("sampler", text) for text in samples.warnings]
