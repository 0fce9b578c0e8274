"""One window of some ordinary rooms: from their readings to the rows of the result tables."""

from collections.abc import Iterator, Mapping
from time import perf_counter
from typing import Any, cast

import numpy as np
from attrs import evolve

from seqcal.app.buffer import Rows
from seqcal.app.intake import Intake
from seqcal.app.settings import Settings
from seqcal.app.step import StepResult
from seqcal.building.network import Network
from seqcal.core.residuals import Misfit
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.switching.common_random_numbers import DrawsOrPrior
from seqcal.engines.switching.diagnostics import sensor_doubts
from seqcal.engines.switching.heat import found_column, heat_network, is_described
from seqcal.engines.switching.memory import History, RoomMemory, earlier_history
from seqcal.engines.switching.model import SwitchingModel
from seqcal.engines.switching.paths import PATHS, Rescaling
from seqcal.engines.switching.tabulation import Findings, Tabulation
from seqcal.engines.switching.thermometer import Walk, estimate_walk, follow_walk
from seqcal.engines.switching.zone_view import Expected, ZoneView
from seqcal.engines.window.engine import WindowStep
from seqcal.engines.window.predictive import Future
from seqcal.engines.window.settings import Adaptive
from seqcal.engines.window.tables import state_columns
from seqcal.results.bands import side_by_side, unknown_bands
from seqcal.util.arrays import Columns, Floats
from seqcal.util.clock import Clock
from seqcal.util.text import listed

_CO2_WANDER = 500.0  # ppm in the root of an hour, in a room of which nothing is known


class RoomStep:
    """Follows the CO2 with the switching filter, and gives what it finds to the heat balance."""

    def __init__(self, space: ParameterSpace, settings: Settings, intake: Intake) -> None:
        network = cast(Network, space.model)
        self._resolved = resolved = network.resolved
        self._settings = settings
        self._intake = intake
        self._heat: WindowStep | None = None
        self._found: list[str] = []  # the heat balance's inputs that the filter gives
        if is_described(resolved):
            heated = ParameterSpace(heat_network(resolved), settings.likelihood)
            self._found = [name for name in heated.model.inputs if name not in intake.held]
            self._heat = WindowStep(heated, settings, intake, self._found)
        self._outputs = [
            output
            for output in resolved.outputs
            if output.quantity == "co2" or (self._heat is None and output.column)
        ]
        self._tabulation = Tabulation(space, self._heat.names if self._heat else ())
        own = Intake(network)
        self._columns = own.columns
        self._places = [intake.columns.index(name) for name in own.columns]
        forgetting = cast(Adaptive, settings.tracking).forgetting
        self._memory = RoomMemory(resolved.building, own.columns, forgetting)
        self._scales: Mapping[str, Any] = settings.start.about["scales"] if settings.start else {}
        self.names = ["switching", *space.index]
        self.filtered = list(resolved.building.zones)
        self.sampled = self._heat is not None
        self.notes: list[str] = []

    def _remember(self, rows: Rows, clock: Clock) -> None:
        values = np.hstack([rows.readings, rows.inputs])[:, self._places]
        start = self._settings.start
        if start is not None and not len(self._memory.history.times):
            self._memory.add(
                earlier_history(start, self._resolved, self._columns, rows.times[0], clock)
            )
        self._memory.add(History(self._columns, rows.times, values))

    def _views(self, rooms: SwitchingModel | None, start: float) -> dict[str, ZoneView]:
        refit = self._memory.refit
        if rooms is None or refit is None:
            return {}
        z = DrawsOrPrior(refit.z)
        seed = [self._settings.seed]
        views = {
            name: ZoneView(refit, rooms, name, z, start, seed)
            for name in rooms.sensed
            if name in refit.shapes
        }
        for name in views.keys() & self._scales.keys():
            scale, narrowing = self._scales[name]
            factor = np.full(len(rooms.grid), scale)
            views[name].paths.rescaling = Rescaling(factor, scale, narrowing)
        return views

    def _states(
        self, window: Rows, future: Future, findings: Findings
    ) -> tuple[dict[str, Columns], dict[str, Expected]]:
        """Return the reconstructions and the forecasts, and what is expected in each room."""
        readings = self._intake.fused(window.readings)
        history = self._memory.history
        inside, ahead, outlooks = [], [], {}
        for output in self._outputs:
            column = str(output.column)
            observed = readings[:, self._intake.measured.index(column)] - output.known_offset
            if output.quantity != "co2":
                past = history.values[:, self._columns.index(column)]
                walk = findings.walks[output] = estimate_walk(output, history.times, past)
                now, later = follow_walk(output, walk, window.times, observed, future.times[1:])
            elif view := findings.views.get(output.zone):
                now, later, outlooks[output.zone] = view.states(window.times, observed, future)
            elif findings.refit is None:  # the very first readings
                walk = Walk(output.typical_noise, _CO2_WANDER, 0)
                now, later = follow_walk(output, walk, window.times, observed, future.times[1:])
            else:
                now, later = unknown_bands(len(window.times)), unknown_bands(len(future.times) - 1)
            findings.initial[str(output.initial)] = (now["mean"][0], now["upper"][0])
            inside.append(now | {"observed": observed})
            ahead.append(later)
        tables = {
            "reconstructions": state_columns(self._outputs, window.times, side_by_side(inside)),
            "forecasts": state_columns(self._outputs, future.times[1:], side_by_side(ahead)),
        }
        return tables, outlooks

    def _warnings(
        self, rooms: SwitchingModel | None, findings: Findings, start: float
    ) -> Iterator[str]:
        zones = self._resolved.building.zones
        if silent := [zones[name].columns("co2")[0] for name in zones if not findings.knows(name)]:
            yield f"No readings that could be used at the end of this window from {listed(silent)}."
        if rooms is not None and (refit := self._memory.refit) is not None:
            if not refit.converged:
                yield "Not converged: the search for the slow parameters did not settle."
            for name in findings.views:
                yield from (caveat.text for caveat in sensor_doubts(rooms, name, start))
            yield from (caveat.text for caveat in refit.caveats)

    def _misfit(self) -> Misfit:
        refit = self._memory.refit
        failed = refit is not None and any(caveat.kind == "misfit" for caveat in refit.caveats)
        untested = np.full(1, np.nan)
        return Misfit(untested, untested, np.array([failed]), np.array([False]))

    def _inputs(self, rows: Rows, chosen: Any) -> dict[str, Floats]:
        held = self._intake.held
        return {name: rows.inputs[chosen, held.index(name)] for name in self._resolved.inputs}

    def _estimate_heat(
        self,
        rows: Rows,
        future: Future,
        findings: Findings,
        outlooks: Mapping[str, Expected],
        clock: Clock,
        rng: np.random.Generator,
    ) -> StepResult:
        assert self._heat is not None
        past = self._tabulation.means(findings, rows.times, self._inputs(rows, slice(None)))
        later = self._tabulation.expected(findings, outlooks, future)
        past, later = ({found_column(n): x for n, x in each.items()} for each in (past, later))
        inputs = np.column_stack([rows.inputs, *(past[name] for name in self._found)])
        future = evolve(future, inputs={**future.inputs, **later})
        (result,) = self._heat.estimate(evolve(rows, inputs=inputs), future, clock, rng)
        return evolve(result, tables=result.tables | {"rooms": {}, "tracks": {}})

    def estimate(
        self, rows: Rows, future: Future, clock: Clock, rng: np.random.Generator
    ) -> list[StepResult]:
        """Take in the new readings, learn if that is due, and filter."""
        began = perf_counter()
        window = rows.window
        tracked = rows.tracked()
        start = rows.times[0 if self._heat else min(rows.first, tracked[0])]
        self._remember(rows, clock)
        rooms = self._memory.latest(start, clock)
        refit = self._memory.refit
        findings = Findings(self._views(rooms, start), refit, rows.times[-1])
        tables, outlooks = self._states(window, future, findings)
        found, draws = self._tabulation.tables(
            findings, rows.times[tracked], self._inputs(rows, tracked), window.times[0]
        )
        result = StepResult(
            tables=tables | found,
            draws=draws,
            converged=refit is None or refit.converged,
            tail_ess=float(PATHS),
            misfit=self._misfit(),
            statistics={},
            warnings=list(self._warnings(rooms, findings, window.times[0])),
            seconds=perf_counter() - began,
            sampled=False,
        )
        if self._heat is None:
            return [result]
        return [result, self._estimate_heat(rows, future, findings, outlooks, clock, rng)]

    def state(self) -> dict[str, Any]:
        return {
            "memory": self._memory.state(),
            "scales": [[name, *each] for name, each in self._scales.items()],
            "heat": self._heat and self._heat.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._memory.restore(state["memory"])
        self._scales = {name: each for name, *each in state["scales"]}
        if self._heat is not None:
            self._heat.restore(state["heat"])
