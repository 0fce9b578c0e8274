"""One window of the switching filter: from new readings to the rows of the result tables."""

from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any, Self, cast

import numpy as np
from attrs import evolve, frozen

from seqcal.building.network import Network
from seqcal.building.spec import Building
from seqcal.core.diagnostic import NOT_CONVERGED, Diagnostic
from seqcal.core.readings import Readings
from seqcal.engines.base import State
from seqcal.engines.switching.diagnostics import sensor_diagnostics
from seqcal.engines.switching.heat import found_column
from seqcal.engines.switching.memory import History, RoomMemory, earlier_history
from seqcal.engines.switching.model import SwitchingModel
from seqcal.engines.switching.paths import PATHS, DrawsOrPrior, Rescaling
from seqcal.engines.switching.tabulation import Findings, Tabulation
from seqcal.engines.switching.thermometer import (
    LocalLevel,
    estimate_local_level,
    filter_local_level,
)
from seqcal.engines.switching.zone_view import Expected, ZoneView
from seqcal.engines.window.engine import MovingWindow
from seqcal.results.result import Result, merged
from seqcal.results.summaries import side_by_side, state_columns, unknown_bands
from seqcal.results.tables import Tables
from seqcal.util.arrays import Columns
from seqcal.util.text import listed

_CO2_PROCESS_NOISE = 500.0  # ppm in the root of an hour, in a room of which nothing is known


@frozen(eq=False, kw_only=True)
class RoomsState(State):
    """`memory` is copied before a window changes it.

    Attributes
    ----------
    previous, scales
        A fit of earlier readings, and what its spot counts did to each room's people.
    seed
        Of the common random numbers. The first window draws it.
    """

    tabulation: Tabulation
    memory: RoomMemory
    previous: Result | None
    scales: Mapping[str, Any]
    heat_engine: MovingWindow | None
    heat: State | None
    seed: int | None = None

    def to_checkpoint(self) -> dict[str, Any]:
        return {
            "memory": self.memory.state(),
            "scales": [[name, *each] for name, each in self.scales.items()],
            "heat": self.heat and self.heat.to_checkpoint(),
            "seed": self.seed,
        }

    def from_checkpoint(self, stored: Mapping[str, Any]) -> Self:
        memory = copy(self.memory)
        memory.restore(stored["memory"])
        scales = {name: each for name, *each in stored["scales"]}
        heat = self.heat and self.heat.from_checkpoint(stored["heat"])
        return evolve(self, memory=memory, scales=scales, heat=heat, seed=stored["seed"])


def _with_readings(state: RoomsState, readings: Readings) -> RoomMemory:
    memory = copy(state.memory)
    columns = memory.history.columns
    if state.previous is not None and not len(memory.history.times):
        building = cast(Network, state.model).building
        first = readings.times[0]
        memory.add(earlier_history(state.previous, building, columns, first, readings.clock))
    values = [
        (readings.columns if name in readings.sensors else readings.inputs)[name]
        for name in columns
    ]
    memory.add(History(columns, readings.times, np.column_stack(values)))
    return memory


def _views(state: RoomsState, rooms: SwitchingModel | None, start: float) -> dict[str, ZoneView]:
    refit = state.memory.refit
    if rooms is None or refit is None or state.seed is None:
        return {}
    z = DrawsOrPrior(refit.z)
    views = {
        name: ZoneView(refit, rooms, name, z, start, state.seed)
        for name in rooms.sensed
        if name in refit.shapes
    }
    for name in views.keys() & state.scales.keys():
        scale, narrowing = state.scales[name]
        views[name].paths.rescaling = Rescaling(np.full(len(rooms.grid), scale), scale, narrowing)
    return views


def _states(
    state: RoomsState, window: Readings, future: Readings, findings: Findings
) -> tuple[dict[str, Columns], dict[str, Expected]]:
    """Return the reconstructions and the forecasts, and what is expected in each room."""
    history = state.memory.history
    outputs, inside, ahead, expected = [], [], [], {}
    for output, observed in zip(state.model.outputs, window.observed(state.model).T, strict=True):
        if output.quantity != "co2":
            if state.heat is not None or output.column is None:
                continue
            past = history.values[:, history.columns.index(output.column)]
            walk = findings.walks[output] = estimate_local_level(output, history.times, past)
            now, later = filter_local_level(output, walk, window.times, observed, future.times[1:])
        elif view := findings.views.get(output.zone):
            now, later, expected[output.zone] = view.states(window.times, observed, future)
        elif findings.refit is None:  # the very first readings
            walk = LocalLevel(output.typical_noise, _CO2_PROCESS_NOISE, 0)
            now, later = filter_local_level(output, walk, window.times, observed, future.times[1:])
        else:
            now, later = unknown_bands(len(window.times)), unknown_bands(len(future.times) - 1)
        outputs.append(output)
        inside.append(now | {"observed": observed})
        ahead.append(later)
    tables = {
        "reconstructions": state_columns(outputs, window.times, side_by_side(inside)),
        "forecasts": state_columns(outputs, future.times[1:], side_by_side(ahead)),
    }
    return tables, expected


def _diagnostics(
    building: Building, rooms: SwitchingModel | None, findings: Findings, start: float
) -> Iterator[Diagnostic]:
    if silent := [name for name in building.zones if not findings.knows(name)]:
        columns = [building.zones[name].columns("co2")[0] for name in silent]
        text = f"No readings that could be used at the end of this window from {listed(columns)}."
        yield Diagnostic("no readings", text, silent, sensors=columns)
    if (refit := findings.refit) is not None:
        if not refit.converged:
            yield Diagnostic(NOT_CONVERGED, "Not converged: the static parameters did not settle.")
        for name in findings.views:
            assert rooms is not None
            yield from sensor_diagnostics(rooms, name, start)
        yield from refit.diagnostics


def _with_use(
    state: RoomsState, readings: Readings, findings: Findings, expected: Mapping[str, Expected]
) -> Readings:
    """Add the mean people and flows as inputs for the heat balance, now and in the future."""
    assert readings.future is not None
    past = state.tabulation.means(findings, readings.times, readings.inputs)
    later = state.tabulation.expected(findings, expected, readings.ahead(state.model.inputs))
    found = {found_column(name): values for name, values in past.items()}
    ahead = {found_column(name): values[1:] for name, values in later.items()}
    future = evolve(readings.future, inputs={**readings.future.inputs, **ahead})
    return evolve(readings, inputs={**readings.inputs, **found}, future=future)


def filter_window(
    state: RoomsState, readings: Readings, rng: np.random.Generator
) -> tuple[RoomsState, Result]:
    """Take in the new readings, refit if that is due, and filter."""
    network = cast(Network, state.model)
    seed = int(rng.integers(2**31)) if state.seed is None else state.seed
    state = evolve(state, memory=_with_readings(state, readings), seed=seed)
    window = readings.window
    tracked = readings.tracked()
    start = readings.times[0 if state.heat else min(readings.first, tracked[0])]
    rooms = state.memory.latest(start, readings.clock, seed)
    findings = Findings(_views(state, rooms, start), state.memory.refit, readings.times[-1])
    tables, expected = _states(state, window, readings.ahead(network.inputs), findings)
    inputs = {name: readings.inputs[name][tracked] for name in network.inputs}
    found, draws = state.tabulation.tables(
        findings, readings.times[tracked], inputs, window.times[0]
    )
    result = Result(
        Tables(tables | found, readings.clock),
        diagnostics=list(_diagnostics(network.building, rooms, findings, window.times[0])),
        chains=[draws],
        statistics={"min_tail_ess": PATHS},
    )
    if state.heat_engine is None or state.heat is None:
        return state, result
    with_use = _with_use(state, readings, findings, expected)
    heat, of_heat = state.heat_engine.update(state.heat, with_use, rng)
    both = merged([result, of_heat.with_tables(rooms={}, tracks={})])
    # The time that the heat's sampler took is only a part of this window's.
    statistics = {name: value for name, value in both.statistics.items() if name != "seconds"}
    return evolve(state, heat=heat), evolve(both, statistics=statistics)
