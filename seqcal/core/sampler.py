"""The contract between the estimator and whatever computes a posterior."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import ClassVar, TypeVar

import numpy as np
from attrs import field, frozen

from seqcal.core.convergence import Criterion
from seqcal.core.problem import Problem
from seqcal.util.arrays import Floats, as_floats

Carry = Mapping[str, Floats]
Item = TypeVar("Item")
Result = TypeVar("Result")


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


def available_threads() -> int:
    """Count the threads to use: `SEQCAL_THREADS`, or else the processors that may be used."""
    chosen = os.environ.get("SEQCAL_THREADS", "")
    if chosen.isdecimal() and int(chosen) > 0:
        return int(chosen)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keep threads between calls. A forked child inherits none of them, so it needs its own."""
    return ThreadPoolExecutor(threads, "seqcal")


def side_by_side(
    problem: Problem, task: Callable[[Item], Result], items: Iterable[Item]
) -> list[Result]:
    """Run compiled loops on threads, and raise what any Python code behind them raised."""
    items = list(items)
    threads = min(available_threads(), len(items)) if problem.threadsafe else 1
    if threads <= 1:
        results = [task(item) for item in items]
    else:
        results = list(_pool(available_threads(), os.getpid()).map(task, items))
    problem.check()
    return results
