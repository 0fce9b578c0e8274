"""What the session asks of whatever estimates one part of a model."""

from typing import Any, Protocol

import numpy as np
from attrs import frozen

from seqcal.app.buffer import Rows
from seqcal.core.residuals import Misfit
from seqcal.engines.window.predictive import Future
from seqcal.util.arrays import Columns, Floats
from seqcal.util.clock import Clock


@frozen(eq=False, kw_only=True)
class StepResult:
    """Columns of each table, with times in seconds, and the verdicts.

    `sampled` says whether the draws are the sampler's chains, and not independent ones.
    """

    tables: dict[str, Columns]
    draws: dict[str, Floats]
    converged: bool
    tail_ess: float
    misfit: Misfit
    statistics: dict[str, float]
    warnings: list[str]
    seconds: float
    sampled: bool = True


class Step(Protocol):
    """Estimates, window after window, one part of a model that shares nothing with the rest.

    Attributes
    ----------
    names
        Of its parameters. A checkpoint must have the same.
    filtered
        The zones that it follows with a filter of its own, in place of the sampler.
    sampled
        Whether it uses the sampler at all.
    notes
        What to tell the user once.
    """

    names: list[str]
    filtered: list[str]
    sampled: bool
    notes: list[str]

    def estimate(
        self, rows: Rows, future: Future, clock: Clock, rng: np.random.Generator
    ) -> list[StepResult]:
        """Estimate the next window."""

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint keeps."""

    def restore(self, state: dict[str, Any]) -> None:
        """Invert `state`."""
