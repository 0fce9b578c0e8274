"""What an estimator has seen so far: its buffer of rows, and the state of each part."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from attrs import asdict

from seqcal.core.likelihoods import Gaussian
from seqcal.logs.rows import Readings
from seqcal.pipeline.assemble import assemble
from seqcal.pipeline.buffer import RowBuffer
from seqcal.pipeline.future_inputs import LaterRows
from seqcal.pipeline.intake import Intake
from seqcal.pipeline.settings import Settings, differences
from seqcal.pipeline.window_step import WindowStep
from seqcal.posterior.parameters import Catalogue
from seqcal.results.estimate import Estimate
from seqcal.tracking.adaptive.settings import Adaptive
from seqcal.tracking.adaptive.tracker import AdaptiveTracking
from seqcal.tracking.constant import Tracking
from seqcal.util.arrays import Floats
from seqcal.util.clock import Clock
from seqcal.util.errors import InputError, unknown
from seqcal.util.threads import single_threaded_blas

_MOST_LISTED = 4  # differences in the settings


def _check_filter(settings: Settings, catalogues: list[Catalogue]) -> None:
    name = type(settings.sampler).__name__
    if type(settings.likelihood) is not Gaussian:
        raise InputError(
            f"{name} is a filter, so it cannot use the {type(settings.likelihood).__name__} "
            "likelihood; use Gaussian, or another sampler"
        )
    if any((catalogue.initial < 0).any() for catalogue in catalogues):
        raise InputError(
            f"{name} is a filter, so it cannot use {type(settings.model).__name__}: "
            "every output must be a state that names its `initial` parameter"
        )


def _catalogues(settings: Settings) -> list[Catalogue]:
    """List the unknowns of each independent part of the model."""
    parts = settings.model.parts()
    catalogues = [Catalogue(part, settings.likelihood, settings.priors) for part in parts]
    known = {name for catalogue in catalogues for name in catalogue.index}
    for name in settings.priors.keys() - known:
        raise unknown("parameter", name, known, "priors")
    if settings.sampler.sequential:
        _check_filter(settings, catalogues)
    return catalogues


def _tracking(settings: Settings, catalogue: Catalogue) -> Tracking:
    # A filter does its own tracking.
    if isinstance(settings.tracking, Adaptive) and not settings.sampler.sequential:
        return AdaptiveTracking(catalogue, settings.tracking)
    return Tracking(catalogue)


class Session:
    """Takes rows, and gives an estimate for each window that they complete.

    Attributes
    ----------
    clock
        That of the first rows; None until there are any.
    windows_done
        Which also seeds the next window.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.intake = intake = Intake(settings.model)
        self.buffer = RowBuffer(settings.windows, len(intake.sensors), intake.inputs)
        self.clock: Clock | None = None
        self.windows_done = 0
        self._steps = [
            WindowStep(
                _tracking(settings, catalogue),
                settings.sampler,
                intake.columns[: len(intake.sensors)],
                intake.inputs,
                screen=isinstance(settings.tracking, Adaptive),
            )
            for catalogue in _catalogues(settings)
        ]

    def read(self, readings: Readings, live: bool = False) -> tuple[Floats, Floats, list[str]]:
        """Return sorted times in seconds, values in the buffer's columns, and warnings."""
        rows = self.intake.read(readings, self.clock, live=live)
        doubts = self.intake.rules.doubts if self.clock is None else []  # once, with the first rows
        return self._seconds(rows.times), rows.values, [*doubts, *rows.warnings]

    def _seconds(self, index: "pd.Index[Any]") -> Floats:
        if not len(index):
            return np.zeros(0)
        clock = Clock.of(index)
        self.clock = self.clock or clock
        if clock.describe() != self.clock.describe():
            raise InputError(
                f"these times are {clock.describe()}, "
                f"but the earlier ones were {self.clock.describe()}"
            )
        return clock.seconds(index)

    def planned_rows(self, future: pd.DataFrame | None) -> LaterRows:
        """Arrange a table of future inputs, which may lack some of them."""
        intake = self.intake
        times = np.zeros(0)
        values = np.zeros((0, len(intake.columns)))
        if future is not None and intake.inputs:
            times, values, _ = self.read(intake.planned(future), live=True)
        return LaterRows(times, values, intake.sensors, intake.inputs)

    def due_estimates(self, later: LaterRows) -> Iterator[Estimate]:
        """Estimate each window that the buffer can complete."""
        while (rows := self.buffer.next_window()) is not None:
            assert self.clock is not None
            number = self.windows_done
            future = later.future(rows, self.settings.horizon)
            rngs = np.random.default_rng([self.settings.seed, number]).spawn(len(self._steps))
            with single_threaded_blas():
                results = [
                    step.estimate(rows, future, rng)
                    for step, rng in zip(self._steps, rngs, strict=True)
                ]
            scored = later.beside([result.tables["forecasts"] for result in results], future)
            self.windows_done += 1
            yield assemble(number, rows.times, results, scored, future.assumed, self.clock)

    def _parameter_names(self) -> list[list[str]]:
        return [list(step.catalogue.index) for step in self._steps]

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint keeps. The keys are part of its format."""
        return {
            "settings": self.settings.described(),
            "parameters": self._parameter_names(),
            "clock": None if self.clock is None else asdict(self.clock),
            "count": self.windows_done,
            "stream": self.buffer.state(),
            "parts": [step.state() for step in self._steps],
        }

    def restore(self, state: dict[str, Any], source: Path) -> None:
        """Go on from a checkpoint, which must have the same settings."""
        changed = list(differences(state["settings"], self.settings.described()))
        if not changed and state["parameters"] != self._parameter_names():
            changed = ["the model has other parameters"]
        if len(changed) > _MOST_LISTED:
            changed[_MOST_LISTED:] = [f"and {len(changed) - _MOST_LISTED} more"]
        if changed:
            raise InputError(
                f"cannot resume from {source}, which has another building or other settings: "
                f"{'; '.join(changed)}. Use the old ones, or start afresh."
            )
        self.clock = None if state["clock"] is None else Clock(**state["clock"])
        self.windows_done = state["count"]
        self.buffer.restore(state["stream"])
        for step, saved in zip(self._steps, state["parts"], strict=True):
            step.restore(saved)
