"""What an estimator has seen so far: its buffer of rows, and the state of each part."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from attrs import asdict, evolve

from seqcal.app.assemble import assemble
from seqcal.app.buffer import RowBuffer
from seqcal.app.future_inputs import LaterRows
from seqcal.app.intake import Intake
from seqcal.app.settings import Settings, differences
from seqcal.app.step import Step, StepResult
from seqcal.core.windows import WindowPolicy
from seqcal.logs.rows import Readings
from seqcal.results.estimate import Estimate
from seqcal.util.arrays import Floats
from seqcal.util.clock import Clock
from seqcal.util.errors import InputError
from seqcal.util.threads import single_threaded_blas

_MOST_LISTED = 4  # differences in the settings


Steps = Callable[[Settings, Intake], list[Step]]
"""Makes the steps that estimate a model's parts."""


class Session:
    """Takes rows, and gives an estimate for each window that they complete.

    Attributes
    ----------
    clock
        That of the first rows; None until there are any.
    windows_done
        Which also seeds the next window.
    """

    def __init__(self, settings: Settings, make_steps: Steps) -> None:
        self.intake = Intake(settings.model)
        self.clock: Clock | None = None
        self.windows_done = 0
        self._make_steps = make_steps
        self._set_up(settings, make_steps(settings, self.intake))

    def _set_up(self, settings: Settings, steps: list[Step]) -> None:
        self.settings = settings
        self.described = settings.described()
        self.buffer = self.new_buffer()
        self._steps = steps

    def new_buffer(self) -> RowBuffer:
        """Return an empty buffer for this model's columns."""
        intake = self.intake
        signals = len(intake.signals)
        return RowBuffer(self.settings.windows, len(intake.measured), intake.held, signals)

    @property
    def sampled(self) -> bool:
        """Whether the sampler has anything to do."""
        return any(step.sampled for step in self._steps)

    @property
    def filtered(self) -> list[str]:
        """The zones that a filter follows, in place of the sampler."""
        return [zone for step in self._steps for zone in step.filtered]

    def read(self, readings: Readings, live: bool = False) -> tuple[Floats, Floats, list[str]]:
        """Return sorted times in seconds, values in the buffer's columns, and warnings."""
        rows = self.intake.read(readings, self.clock, live=live)
        doubts = []
        if self.clock is None:  # once, with the first rows
            doubts = [*self.intake.rules.doubts, *(n for step in self._steps for n in step.notes)]
            doubts = list(dict.fromkeys(doubts))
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
        return LaterRows(times, values, intake)

    def due_estimates(
        self, later: LaterRows, policy: WindowPolicy | None = None
    ) -> Iterator[Estimate]:
        """Estimate each window that the buffer can complete, by its own policy or another."""
        return (estimate for estimate, _ in self.due_results(later, policy))

    def due_results(
        self, later: LaterRows, policy: WindowPolicy | None = None
    ) -> Iterator[tuple[Estimate, list[StepResult]]]:
        """Do as `due_estimates`, and also give what each part found, with its own verdicts."""
        while (rows := self.buffer.next_window(policy)) is not None:
            assert self.clock is not None
            number = self.windows_done
            future = later.future(rows.window, self.settings.horizon)
            rngs = np.random.default_rng([self.settings.seed, number]).spawn(len(self._steps))
            with single_threaded_blas():
                results = [
                    result
                    for step, rng in zip(self._steps, rngs, strict=True)
                    for result in step.estimate(rows, future, self.clock, rng)
                ]
            scored = later.beside([result.tables["forecasts"] for result in results], future)
            self.windows_done += 1
            times = rows.window.times
            yield assemble(number, times, results, scored, future.assumed, self.clock), results

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint keeps. The keys are part of its format."""
        return {
            "settings": self.described,
            "released": self.settings.released,
            "parameters": [step.names for step in self._steps],
            "clock": None if self.clock is None else asdict(self.clock),
            "count": self.windows_done,
            "stream": self.buffer.state(),
            "parts": [step.state() for step in self._steps],
        }

    def restore(self, state: dict[str, Any], source: Path) -> None:
        """Go on from a checkpoint, which must have the same settings."""
        settings = evolve(self.settings, released=False)
        if state.get("released", True):
            settings = settings.as_released(state["settings"])
        steps = self._make_steps(settings, self.intake)
        changed = list(differences(state["settings"], settings.described()))
        if not changed and state["parameters"] != [step.names for step in steps]:
            changed = ["the model has other parameters"]
        if len(changed) > _MOST_LISTED:
            changed[_MOST_LISTED:] = [f"and {len(changed) - _MOST_LISTED} more"]
        if changed:
            raise InputError(
                f"cannot resume from {source}, which has another building or other settings: "
                f"{'; '.join(changed)}. Use the old ones, or start afresh."
            )
        self._set_up(settings, steps)
        self.clock = None if state["clock"] is None else Clock(**state["clock"])
        self.windows_done = state["count"]
        self.buffer.restore(state["stream"])
        for step, saved in zip(self._steps, state["parts"], strict=True):
            step.restore(saved)
