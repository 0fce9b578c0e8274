"""An estimator's moving parts: its stream of readings, and the state of each part of its model."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from attrs import asdict
from threadpoolctl import ThreadpoolController

from seqcal.core.likelihoods import Gaussian, ProcessNoise
from seqcal.pipeline.buffer import Stream
from seqcal.pipeline.future_inputs import Outlook
from seqcal.pipeline.intake import Intake
from seqcal.pipeline.settings import describe, differences
from seqcal.pipeline.window_step import Part
from seqcal.posterior.parameters import Catalogue
from seqcal.results.estimate import Estimate, assemble
from seqcal.tracking.adaptive.settings import Adaptive
from seqcal.tracking.adaptive.tracker import AdaptiveTracking
from seqcal.tracking.constant import Tracking
from seqcal.util.arrays import Floats
from seqcal.util.clock import Clock
from seqcal.util.errors import InputError, unknown

if TYPE_CHECKING:
    from seqcal.estimator import Estimator, Readings

_SETTINGS = ("model", "sampler", "windows", "tracking", "likelihood", "priors", "horizon", "seed")
_MOST_LISTED = 4


@cache
def _threads() -> Any:
    return ThreadpoolController()


class Engine:
    def __init__(self, estimator: "Estimator") -> None:
        self.estimator, model, sampler = estimator, estimator.model, estimator.sampler
        self.sensors = [output for output in model.outputs if output.column is not None]
        self.inputs = list(model.inputs)
        self.intake = Intake(model)
        self.columns = self.intake.columns
        adaptive = estimator.tracking if isinstance(estimator.tracking, Adaptive) else None
        jumping = adaptive and not sampler.sequential and any(p.jumps for p in model.parameters)
        self.likelihood = estimator.likelihood or (ProcessNoise() if jumping else Gaussian())
        catalogues = [Catalogue(part, self.likelihood, estimator.priors) for part in model.parts()]
        known = {name for catalogue in catalogues for name in catalogue.index}
        for name in estimator.priors.keys() - known:
            raise unknown("parameter", name, known, "priors")
        if sampler.sequential:
            self._check_filter(catalogues)
        self.parts = [
            Part(
                AdaptiveTracking(catalogue, adaptive)
                if adaptive and not sampler.sequential
                else Tracking(catalogue),
                sampler,
                adaptive is not None,
                self.columns[: len(self.sensors)],
            )
            for catalogue in catalogues
        ]
        self.stream = Stream(estimator.windows, len(self.sensors), self.inputs)
        self.clock: Clock | None = None
        self.count = 0  # windows done

    def _check_filter(self, catalogues: list[Catalogue]) -> None:
        name = type(self.estimator.sampler).__name__
        if type(self.likelihood) is not Gaussian:
            raise InputError(
                f"{name} is a filter, so it cannot use the {type(self.likelihood).__name__} "
                "likelihood; use Gaussian, or another sampler"
            )
        if any((catalogue.initial < 0).any() for catalogue in catalogues):
            raise InputError(
                f"{name} is a filter, so it cannot use {type(self.estimator.model).__name__}: "
                "every output must be a state that names its `initial` parameter"
            )

    def read(self, readings: "Readings", live: bool = False) -> tuple[Floats, Floats, list[str]]:
        """Return sorted times in seconds, values in the stream's columns, and warnings."""
        index, values, notes = self.intake.read(readings, self.clock, live=live)
        doubts = self.intake.doubts if self.clock is None else []  # once, with the first rows
        return self._seconds(index), values, doubts + notes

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

    def outlook(self, future: pd.DataFrame | None) -> Outlook:
        """Arrange a table of future inputs, which may lack some of them."""
        times, values = np.zeros(0), np.zeros((0, len(self.columns)))
        if future is not None and self.inputs:
            times, values, _ = self.read(self.intake.planned(future), live=True)
        return Outlook(times, values, self.sensors, self.inputs)

    def due(self, outlook: Outlook) -> Iterator[Estimate]:
        """Estimate each window that the stream can complete."""
        while (rows := self.stream.take()) is not None:
            assert self.clock is not None
            future = outlook.future(rows, self.estimator.horizon)
            rngs = np.random.default_rng([self.estimator.seed, self.count]).spawn(len(self.parts))
            # Threaded BLAS would slow small products, and its rounding varies with the machine.
            with _threads().limit(limits=1, user_api="blas"):
                findings = [
                    part.estimate(rows, self.inputs, future, rng)
                    for part, rng in zip(self.parts, rngs, strict=True)
                ]
            later = outlook.beside([f.tables["forecasts"] for f in findings], future)
            self.count += 1
            yield assemble(self.count - 1, rows.times, findings, later, future.assumed, self.clock)

    def settings(self) -> dict[str, Any]:
        """Describe everything that the results depend on, but the readings."""
        settings = {name: getattr(self.estimator, name) for name in _SETTINGS}
        described: dict[str, Any] = describe({**settings, "likelihood": self.likelihood})
        return described

    def state(self) -> dict[str, Any]:
        return {
            "settings": self.settings(),
            "parameters": [list(part.catalogue.index) for part in self.parts],
            "clock": None if self.clock is None else asdict(self.clock),
            "count": self.count,
            "stream": self.stream.state(),
            "parts": [part.state() for part in self.parts],
        }

    def restore(self, state: dict[str, Any], source: Path) -> None:
        changed = list(differences(state["settings"], self.settings()))
        if not changed and state["parameters"] != [list(p.catalogue.index) for p in self.parts]:
            changed = ["the model has other parameters"]
        if changed:
            more = f"; and {len(changed) - _MOST_LISTED} more" * (len(changed) > _MOST_LISTED)
            raise InputError(
                f"cannot resume from {source}, which has another building or other settings: "
                f"{'; '.join(changed[:_MOST_LISTED])}{more}. Use the old ones, or start afresh."
            )
        self.clock = None if state["clock"] is None else Clock(**state["clock"])
        self.count = state["count"]
        self.stream.restore(state["stream"])
        for part, saved in zip(self.parts, state["parts"], strict=True):
            part.restore(saved)
