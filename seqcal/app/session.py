"""What an estimator has seen so far: its buffer of rows, and the state of each part's engine."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
from seqcal.core.diagnostic import MISFIT, NOT_CONVERGED, has_kind
from seqcal.core.intake import Intake, Source
from seqcal.core.readings import Readings
from seqcal.core.residuals import nrmse
from seqcal.core.windows import Sliding, SuitedSliding, WindowPolicy
from seqcal.engines.base import State, checked_result, engine_name
from seqcal.results.result import Method, Result, merged
from seqcal.results.tables import (
    COLUMNS,
    FIT_ERROR,
    FORECAST_ERROR,
    SEPARATOR,
    TIMED,
    Tables,
    diagnostic_columns,
    row_count,
)
from seqcal.util.arrays import Columns, Floats
from seqcal.util.errors import InputError, unknown
from seqcal.util.threads import single_threaded_blas
from seqcal.util.times import Clock, Span

_STATISTICS = (
    "whiteness",
    "residual_ratio",
    "min_tail_ess",
    "acceptance",
    "divergences",
    "pareto_k",
)

_MOST_LISTED = 4  # differences in the settings

Horizon = Callable[[Readings], Span]


def _with_own_names(results: Sequence[Result]) -> Iterator[Result]:
    """Where parts have each a copy of a parameter, name the later ones after a zone of theirs."""
    taken: set[str] = set()
    for result in results:
        if shared := taken.intersection(result.draws):
            zone = result.tables.columns("reconstructions")["zone"][0]
            own = {n: f"{n[:-1]}:{zone}]" if n.endswith("]") else f"{n}[{zone}]" for n in shared}
            chains = [{own.get(n, n): x for n, x in stage.items()} for stage in result.chains]
            table = result.tables.columns("parameters")
            table = table | {"parameter": [own.get(name, name) for name in table["parameter"]]}
            result = evolve(result.with_tables(parameters=table), chains=chains)
        taken.update(result.draws)
        yield result


def _aligned(stages: Sequence[Mapping[str, Floats]]) -> dict[str, Floats]:
    """Give all draws one shape. Chains are cut to the shortest; independent draws are reused."""
    shapes = [next(iter(stage.values())).shape for stage in stages if stage]
    chained = [shape for shape in shapes if shape[0] > 1]
    chains, length = np.min(chained, axis=0) if chained else max(shapes, default=(1, 0))
    return {
        name: each[:chains, :length] if len(each) > 1 else np.resize(each, (chains, length))
        for stage in stages
        for name, each in stage.items()
    }


def _errors(prefix: str, table: Columns, quantities: Iterable[str]) -> dict[str, float]:
    """Score a table's `mean` against its `observed`, for each quantity."""
    errors = {prefix + quantity: np.nan for quantity in quantities}
    for quantity in quantities if table else ():
        rows = np.asarray(table["quantity"]) == quantity
        errors[prefix + quantity] = nrmse(table["mean"][rows], table["observed"][rows])
    return errors


def _new_tracks(tracks: Columns, since: float) -> Columns:
    """Keep the rows that no earlier window reached, in the order of time."""
    order = np.argsort(tracks.get("time", []), kind="stable")
    order = order[np.asarray(tracks.get("time", []))[order] > since]
    return {column: np.asarray(values)[order] for column, values in tracks.items()}


def window_result(
    number: int,
    readings: Readings,
    results: Sequence[Result],
    later: LaterRows,
    assumed: str,
    methods: Sequence[Method],
) -> Estimate:
    """Merge the parts' results, and add the window's row of verdicts and errors."""
    result = merged(list(_with_own_names(results)))
    diagnostics = [evolve(each, window=number) for each in dict.fromkeys(result.diagnostics)]
    tables = {name: dict(result.tables.columns(name)) for name in COLUMNS}
    tables["estimates"] = estimates = dict(result.tables.columns("parameters"))
    tables |= {name: _new_tracks(tables[name], readings.since) for name in TIMED}
    tables["diagnostics"] = diagnostic_columns(diagnostics)
    quantities = dict.fromkeys(map(str, tables["reconstructions"]["quantity"]))
    row = {
        "converged": not has_kind(diagnostics, NOT_CONVERGED),
        "misfit": has_kind(diagnostics, MISFIT),
        "min_ess": np.min(estimates.get("ess", np.nan)),
        "max_r_hat": np.max(estimates.get("r_hat", np.nan)),
        **{name: float(result.statistics.get(name, np.nan)) for name in ("seconds", *_STATISTICS)},
        **_errors(FIT_ERROR, tables["reconstructions"], quantities),
        **_errors(FORECAST_ERROR, later.beside(tables["forecasts"]), quantities),
        "assumed": assumed,
        "warnings": SEPARATOR.join(each.text for each in diagnostics),
    }
    tables["windows"] = {column: [value] for column, value in row.items()}
    stamps = {"window": number, "start": readings.times[readings.first], "end": readings.times[-1]}
    for table in filter(None, tables.values()):
        rows = row_count(table)
        table.update({column: np.full(rows, value) for column, value in stamps.items()})
    return Estimate(
        Tables(tables, readings.clock),
        diagnostics=diagnostics,
        methods=methods,
        chains=[_aligned(result.chains)],
    )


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
        of_window = np.random.default_rng([self.settings.seed, self.windows_done])
        rngs = of_window.spawn(len(self._states))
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
    filtered = [zone for each in methods if each.engine == "rooms" for zone in each.zones]
    trackings = [each.details["tracking"] for each in methods if "tracking" in each.details]
    return {
        "methods": [asdict(method) for method in methods],
        "sampler": next((method.sampler for method in methods if method.sampler), None),
        "exact": all(method.exact for method in methods),
        "tracking": next(iter(trackings), None),
        "filtered": list(dict.fromkeys(filtered)),
    }
