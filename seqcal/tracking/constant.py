"""How one window's inference is posed from the last one's. This base is the paper's scheme."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from attrs import frozen

from seqcal.posterior.parameters import Catalogue
from seqcal.posterior.residual_checks import Misfit
from seqcal.posterior.window_data import Window
from seqcal.posterior.window_posterior import WindowPosterior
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

    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        self.guess = np.full(len(catalogue.parameters), np.nan)

    @property
    def reported(self) -> Ints:
        """The parameters that estimates list."""
        return np.flatnonzero(~self.catalogue.optional)

    def first_row(self, times: Floats, first: int) -> int:
        """Say from which row to pose a window that starts at row `first` of these times."""
        return first

    def pose(self, window: Window, rng: np.random.Generator) -> WindowPosterior:
        """Return the posterior to sample."""
        layout = self.catalogue.layout(len(window.times))
        return WindowPosterior(self.catalogue, window, layout, guess=self.guess[layout.owner])

    def conclude(
        self, posterior: WindowPosterior, thetas: Floats, rng: np.random.Generator
    ) -> tuple[Floats, list[Change]]:
        """Turn (draws, size) draws into (draws, parameters) values at the window's end."""
        return posterior.final(thetas), []

    def paths(
        self, posterior: WindowPosterior, thetas: Floats, values: Floats, rows: Ints
    ) -> Iterator[Floats]:
        """Yield, for each of some rows, what `conclude` gave as `values` for the last."""
        return (values for _ in rows)

    def futures(self, values: Floats, times: Floats, rng: np.random.Generator) -> Floats | None:
        """Draw what jumping parameters may do next, (draws, channels, rows); None if nothing."""
        return None

    def expected(self, values: Floats, times: Floats) -> Floats | None:
        """Return the paths behind the forecast's mean, in the same shape; None if all stay put."""
        return None

    def learn(
        self,
        posterior: WindowPosterior,
        thetas: Floats,
        values: Floats,
        misfit: Misfit,
        ahead: Floats,
    ) -> list[str]:
        """Prepare for later windows, given the states one step ahead. Return warnings."""
        self.guess = np.where(posterior.layout.slots[-1] >= 0, values.mean(axis=0), np.nan)
        initial = self.catalogue.initial
        self.guess[initial[initial >= 0]] = np.nan
        return []

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint keeps."""
        return {"guess": self.guess}

    def restore(self, state: dict[str, Any]) -> None:
        self.guess = state["guess"]
