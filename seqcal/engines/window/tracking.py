"""How one window's inference is posed from the last one's. This base is the paper's scheme."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from attrs import frozen

from seqcal.core.residuals import Misfit
from seqcal.engines.posterior.observations import Window
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.util.arrays import Floats, Ints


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
        """Say from which row to pose a window that starts at row `first` of these times."""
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
        misfit: Misfit,
        ahead: Floats,
    ) -> list[str]:
        """Prepare for later windows, given the states one step ahead. Return warnings."""
        self.guess = np.where(posterior.layout.slots[-1] >= 0, values.mean(axis=0), np.nan)
        initial = self.space.initial
        self.guess[initial[initial >= 0]] = np.nan
        return []

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint keeps."""
        return {"guess": self.guess}

    def restore(self, state: dict[str, Any]) -> None:
        self.guess = state["guess"]
