"""The `rooms` engine forward in time: its state, and the step from one window to the next."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any, Self, cast

import numpy as np
from attrs import evolve, frozen

from seqcal.building.network import Network
from seqcal.core.readings import Readings
from seqcal.engines.base import State
from seqcal.engines.rooms import tables
from seqcal.engines.rooms.copula import DRAWS
from seqcal.engines.rooms.description import Description
from seqcal.engines.rooms.history import History, earlier_history
from seqcal.engines.rooms.in_window import RoomsInWindow
from seqcal.engines.rooms.inference import Inference
from seqcal.engines.rooms.memory import Memory
from seqcal.engines.rooms.tables import Parameter
from seqcal.engines.rooms.weights import Weights
from seqcal.engines.window.engine import MovingWindow
from seqcal.results.result import Result, merged
from seqcal.results.tables import Tables


@frozen(eq=False, kw_only=True)
class RoomsState(State):
    """What the `rooms` engine carries from window to window.

    Attributes
    ----------
    previous, scales
        A fit of earlier readings, and what its spot counts did to a person's CO2 in each room.
    seed
        Of the common random numbers. The first window draws it.
    """

    description: Description
    weights: Weights
    forgetting: timedelta
    memory: Memory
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
        return evolve(
            self,
            memory=Memory.restored(stored["memory"]),
            scales={name: each for name, *each in stored["scales"]},
            heat=self.heat and self.heat.from_checkpoint(stored["heat"]),
            seed=stored["seed"],
        )


def _with_readings(state: RoomsState, readings: Readings) -> Memory:
    memory = state.memory
    columns = memory.history.columns
    if state.previous is not None and not len(memory.history.times):
        building = state.description.building
        first = readings.times[0]
        memory = memory.with_rows(
            earlier_history(state.previous, building, columns, first, readings.clock)
        )
    values = [
        (readings.columns if name in readings.sensors else readings.inputs)[name]
        for name in columns
    ]
    return memory.with_rows(History(columns, readings.times, np.column_stack(values)))


def _with_use(
    state: RoomsState,
    readings: Readings,
    window: RoomsInWindow,
    parameters: Mapping[str, Parameter],
) -> Readings:
    """Add the mean people and flows as inputs for the heat balance, now and in the future."""
    future = readings.future
    assert future is not None
    future = evolve(
        future, inputs={**future.inputs, **window.use(future.times, future.inputs, parameters)}
    )
    return evolve(
        readings,
        inputs={**readings.inputs, **window.use(readings.times, readings.inputs, parameters)},
        future=future,
    )


def follow_window(
    state: RoomsState, readings: Readings, rng: np.random.Generator
) -> tuple[RoomsState, Result]:
    """Take in the new readings, and infer the window's rows and those of its forecast."""
    seed = int(rng.integers(2**31)) if state.seed is None else state.seed
    inference = Inference(state.weights, seed, state.scales)
    memory = _with_readings(state, readings)
    memory = memory.up_to_date(state.description, readings.clock, inference, state.forgetting)
    state = evolve(state, memory=memory, seed=seed)
    first = readings.times[readings.first]
    start = readings.times[0 if state.heat else min(readings.first, readings.tracked()[0])]
    window = RoomsInWindow(
        cast(Network, state.model), state.description, memory, readings, inference, start
    )
    found = window.states(has_heat=state.heat is not None)
    parameters = window.parameters()
    found |= {
        "parameters": tables.parameter_columns(parameters),
        "tracks": window.tracks(),
        "door_flows": window.door_flows(),
        "rooms": window.rooms(parameters),
        "changes": window.changes(first),
    }
    result = Result(
        Tables(found, readings.clock),
        diagnostics=list(window.diagnostics(first)),
        chains=[{name: each.draws[None] for name, each in parameters.items()}],
        statistics={"min_tail_ess": DRAWS},
    )
    if state.heat_engine is None or state.heat is None:
        return state, result
    heat, of_heat = state.heat_engine.update(
        state.heat, _with_use(state, readings, window, parameters), rng
    )
    both = merged([result, of_heat.with_tables(rooms={}, tracks={})])
    # The time that the heat's sampler took is only a part of this window's.
    statistics = {name: value for name, value in both.statistics.items() if name != "seconds"}
    return evolve(state, heat=heat), evolve(both, statistics=statistics)
