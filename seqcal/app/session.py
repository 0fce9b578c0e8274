"""What an estimator has seen so far: its buffer of rows, and the state of each part's engine."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from attrs import asdict, evolve

from seqcal.app.buffer import RowBuffer
from seqcal.app.choice import Choice
from seqcal.app.later_rows import LaterRows
from seqcal.app.settings import Settings, default_windows, differences
from seqcal.app.views import Estimate
from seqcal.app.window_result import window_result
from seqcal.core.intake import Intake, Source
from seqcal.core.readings import Readings
from seqcal.core.windows import Sliding, SuitedSliding, WindowPolicy
from seqcal.engines.base import State, checked_result, engine_name
from seqcal.results.result import Method, Result
from seqcal.util.arrays import Floats
from seqcal.util.clock import Clock
from seqcal.util.errors import InputError, unknown
from seqcal.util.threads import single_threaded_blas
from seqcal.util.times import Span

_MOST_LISTED = 4  # differences in the settings

Horizon = Callable[[Readings], Span]


def _with_inherited(settings: Settings, inherited: Mapping[str, Any]) -> Settings:
    """Take over the defaults that a run began with, where the user states nothing else."""
    windows = settings.windows
    if isinstance(windows, SuitedSliding) and "windows" in inherited:
        stated = {name: getattr(windows, name) for name in windows.stated}
        windows = Sliding(**inherited["windows"] | stated)
    likelihood = settings.likelihood or inherited.get("likelihood")
    return evolve(settings, windows=windows, likelihood=likelihood)


class Session:
    """Takes rows, and gives an estimate for each window that they complete.

    A window changes the session only once it is whole. No attribute is changed in place, but for
    the buffer by `add`, so a shallow copy goes on without touching the original.

    Attributes
    ----------
    clock
        That of the first rows; None until there are any.
    windows_done
        Which also seeds the next window.
    """

    def __init__(self, settings: Settings, choice: Choice | None = None) -> None:
        self.intake = Intake(settings.model)
        self.clock: Clock | None = None
        self.windows_done = 0
        self._inherited: Mapping[str, Any] = {}
        self._stated = settings
        self._set_up(settings, choice or Choice(settings, "run"))

    def _set_up(self, settings: Settings, choice: Choice) -> None:
        self.settings = settings
        self.choice = choice
        self.described = choice.described()
        self.methods = [method for part in choice.parts for method in part.methods()]
        self.buffer = self.new_buffer()
        self._states = [
            part.engine.init(part.model, settings.start if "start" in part.engine.takes else None)
            for part in choice.parts
        ]

    def new_buffer(self) -> RowBuffer:
        """Return an empty buffer for this model's columns."""
        return RowBuffer(self.settings.windows or default_windows(self.settings.model), self.intake)

    def read(self, readings: Source, live: bool = False) -> tuple[Floats, Floats, list[str]]:
        """Return sorted times in seconds, values in the buffer's columns, and warnings."""
        index, values, warnings = self.intake.read(readings, live=live)
        if self.clock is None:  # once, with the first rows
            warnings = [*dict.fromkeys([*self.intake.rules.doubts, *self.choice.notes]), *warnings]
        filled = np.flatnonzero(~np.isnan(values).all(axis=1))
        return self._seconds(index[filled]), values[filled], warnings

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
            if not isinstance(future, pd.DataFrame):
                raise InputError(f"`future` must be a DataFrame, not {type(future).__name__}")
            if len(future) and not any(name in future.columns for name in intake.inputs):
                raise unknown("column", intake.inputs[0], future.columns, "`future`")
            absent = [name for name in dict.fromkeys(intake.columns) if name not in future.columns]
            times, values, _ = self.read(
                future.reindex(columns=[*future.columns, *absent]), live=True
            )
        return LaterRows(self.settings.model, intake, times, values)

    def due(
        self, later: LaterRows, policy: WindowPolicy | None = None, horizon: Horizon | None = None
    ) -> Iterator[tuple[Estimate, list[Result]]]:
        """Estimate each window that the buffer can complete, and yield it with its parts' results.

        `policy` and `horizon` take the place of the settings'.
        """
        while self.clock is not None:
            buffer = copy(self.buffer)
            if (readings := buffer.next_window(self.clock, policy)) is None:
                self.buffer = buffer
                return
            span = horizon(readings) if horizon else self.settings.horizon
            assert span is not None
            future, assumed = later.future(readings.window, span)
            states, results = self._update(evolve(readings, future=future))
            number = self.windows_done
            estimate = window_result(number, readings, results, later, assumed, self.methods)
            self.buffer, self._states, self.windows_done = buffer, states, number + 1
            yield estimate, results

    def _update(self, readings: Readings) -> tuple[list[State], list[Result]]:
        rngs = np.random.default_rng([self.settings.seed, self.windows_done]).spawn(
            len(self._states)
        )
        states, results = [], []
        with single_threaded_blas():
            for part, state, rng in zip(self.choice.parts, self._states, rngs, strict=True):
                began = perf_counter()
                outcome = part.engine.update(state, readings, rng)
                if not (isinstance(outcome, tuple) and isinstance(outcome[0], State)):
                    raise InputError(
                        f"{type(part.engine).__name__}.update must return a State and a Result"
                    )
                result = checked_result(part.engine, outcome[1])
                statistics = {"seconds": perf_counter() - began, **result.statistics}
                states.append(outcome[0])
                results.append(evolve(result, statistics=statistics))
        return states, results

    def skip_window(self) -> bool:
        """Pass over the window that is due, and say whether there was one."""
        return self.clock is not None and self.buffer.next_window(self.clock) is not None

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint keeps. The keys are part of its format."""
        return {
            "settings": self.described,
            "inherited": self._inherited,
            "clock": None if self.clock is None else asdict(self.clock),
            "count": self.windows_done,
            "stream": self.buffer.state(),
            "engines": [engine_name(part.engine) for part in self.choice.parts],
            "parts": [dict(state.to_checkpoint()) for state in self._states],
        }

    def restore(self, state: dict[str, Any], source: Path) -> None:
        """Go on from a checkpoint, with the engines that it had. The settings must be the same."""
        try:
            self._restore(state)
        except InputError as error:
            raise InputError(
                f"cannot resume from {source}, which has another building or other settings: "
                f"{str(error).rstrip('.')}. Use the old ones, or start afresh."
            ) from None

    def _restore(self, state: dict[str, Any]) -> None:
        inherited = state["inherited"]
        settings = _with_inherited(self._stated, inherited)
        choice = self.choice
        if inherited or state["engines"] != [engine_name(part.engine) for part in choice.parts]:
            exact = inherited.get("exact_parts", False)
            choice = Choice(settings, "run", exact_parts=exact, resumed=state["engines"])
        changed = list(differences(state["settings"], choice.described()))
        if len(changed) > _MOST_LISTED:
            changed[_MOST_LISTED:] = [f"and {len(changed) - _MOST_LISTED} more"]
        if changed or len(choice.parts) != len(state["parts"]):
            raise InputError("; ".join(changed) or "the model has other parts")
        self._set_up(settings, choice)
        pairs = zip(self._states, state["parts"], strict=True)
        self._states = [blank.from_checkpoint(stored) for blank, stored in pairs]
        self._inherited = inherited
        self.clock = None if state["clock"] is None else Clock(**state["clock"])
        self.windows_done = state["count"]
        self.buffer.restore(state["stream"])


def method_record(methods: Sequence[Method]) -> dict[str, Any]:
    """Return the entries of run.json that say what ran."""
    filtered = [zone for each in methods if each.engine == "switching" for zone in each.zones]
    trackings = [each.details["tracking"] for each in methods if "tracking" in each.details]
    return {
        "methods": [asdict(method) for method in methods],
        "sampler": methods[0].sampler,
        "exact": all(method.exact for method in methods),
        "tracking": next(iter(trackings), None),
        "filtered": list(dict.fromkeys(filtered)),
    }
