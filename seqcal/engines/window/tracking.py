"""Tracking: what one window passes to the next. `Tracking` itself is the paper's scheme."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import numpy as np
from attrs import field, frozen

from seqcal.core.diagnostic import Diagnostic
from seqcal.core.residuals import ResidualChecks
from seqcal.engines.posterior.observations import Window
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.util.arrays import Floats, Ints
from seqcal.util.errors import InputError
from seqcal.util.times import span

FORGETTING = timedelta(days=7)


@frozen
class Change:
    """A jump of a parameter. Times are seconds; `earliest` and `latest` bound it with 95%."""

    parameter: int
    time: float
    earliest: float
    latest: float
    before: float
    after: float
    probability: float


class Tracking:
    """Parameters are constant within a window, and every window has the same priors."""

    def __init__(self, space: ParameterSpace) -> None:
        self.space = space
        self.guess = np.full(len(space.parameters), np.nan)

    @property
    def reported(self) -> Ints:
        """The parameters that estimates list."""
        return np.flatnonzero(~self.space.optional)

    def first_row(self, times: Floats, first: int) -> int:
        """Return the first row to estimate, for a window that starts at row `first` of these."""
        return first

    def posterior(self, window: Window, rng: np.random.Generator) -> WindowPosterior:
        """Return the posterior to sample."""
        layout = self.space.layout(len(window.times))
        return WindowPosterior(self.space, window, layout, guess=self.guess[layout.owner])

    def final_values(
        self, posterior: WindowPosterior, thetas: Floats, rng: np.random.Generator
    ) -> tuple[Floats, list[Change]]:
        """Turn (draws, size) draws into (draws, parameters) values at the window's end."""
        return posterior.final(thetas), []

    def paths(
        self, posterior: WindowPosterior, thetas: Floats, values: Floats, rows: Ints
    ) -> Iterator[Floats]:
        """Yield, for each of some rows, what `final_values` gave as `values` for the last."""
        return (values for _ in rows)

    def futures(self, values: Floats, times: Floats, rng: np.random.Generator) -> Floats | None:
        """Draw what jumping parameters may do next, (draws, channels, rows); None if nothing."""
        return None

    def expected(self, values: Floats, times: Floats) -> Floats | None:
        """Return the paths behind the forecast's mean, in the same shape; None if all stay put."""
        return None

    def update_memory(
        self,
        posterior: WindowPosterior,
        thetas: Floats,
        values: Floats,
        checks: ResidualChecks,
        ahead: Floats,
    ) -> list[Diagnostic]:
        """Prepare for later windows, given the states one step ahead."""
        self.guess = np.where(posterior.layout.slots[-1] >= 0, values.mean(axis=0), np.nan)
        initial = self.space.initial
        self.guess[initial[initial >= 0]] = np.nan
        return []

    def release_window(self) -> None:
        """Let go of what only the present window needed."""

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint keeps."""
        return {"guess": self.guess}

    def restore(self, state: dict[str, Any]) -> None:
        self.guess = state["guess"]


def as_forgetting(value: str | timedelta) -> timedelta:
    if not isinstance(length := span(value), timedelta) or length <= timedelta(0):
        raise InputError(f"forgetting must be a positive duration such as '7d', not {value!r}")
    return length


@frozen(kw_only=True)
class Adaptive:
    """Follow jumps as they happen, and remember what is slow.

    Parameters
    ----------
    memory
        Whether windows pass on what they learned.
    forgetting
        The time after which a reading counts for half.
    sweeps
        Passes of the search over the jumps' number and times.
    switching
        Whether `auto` may choose the `rooms` engine.
    """

    memory: bool = True
    forgetting: timedelta = field(default=FORGETTING, converter=as_forgetting)
    sweeps: int = field(default=200)
    switching: bool = True

    @sweeps.validator
    def _enough(self, _: Any, value: int) -> None:
        if value < 10:
            raise InputError(f"adaptive tracking needs at least 10 sweeps, not {value}")
