"""What is known of some rooms in one window of a run, as rows of the result tables."""

from collections.abc import Iterator, Mapping

import numpy as np

from seqcal.building.network import Network
from seqcal.building.quantities import evaluate
from seqcal.building.rooms import MEAN_AIR, PEOPLE, RoomDraws, blank, room_figures
from seqcal.building.spec import AMBIENT
from seqcal.core.diagnostic import Diagnostic
from seqcal.core.intervals import ENDS
from seqcal.core.model import Output
from seqcal.core.priors import Prior
from seqcal.core.readings import Readings
from seqcal.core.series import TimeSeries
from seqcal.engines.rooms import diagnostics, tables
from seqcal.engines.rooms.annexes import shared_out
from seqcal.engines.rooms.blocks import Block
from seqcal.engines.rooms.changes import changes_of
from seqcal.engines.rooms.copula import DRAWS
from seqcal.engines.rooms.description import Description, Room
from seqcal.engines.rooms.heat import found_column
from seqcal.engines.rooms.inference import Inference, Inferred
from seqcal.engines.rooms.memory import AHEAD, Memory, window_block
from seqcal.engines.rooms.observations import ROW
from seqcal.engines.rooms.observing import Logbook
from seqcal.engines.rooms.paths import most_people
from seqcal.engines.rooms.tables import Parameter
from seqcal.engines.rooms.thermometer import LocalLevel, estimate_local_level, filter_local_level
from seqcal.results.summaries import side_by_side, state_columns, unknown_bands
from seqcal.results.tables import joined
from seqcal.util.arrays import Bools, Columns, Floats
from seqcal.util.text import listed
from seqcal.util.times import HOUR, longest_step

_CO2_PROCESS_NOISE = 500.0  # ppm in the root of an hour, in a room of which nothing is known
_AWAITED = 3  # usual steps for which a sensor's next reading is waited for


class RoomsInWindow:
    """The rooms of one window, from `start` to the end of its forecast."""

    def __init__(
        self,
        network: Network,
        description: Description,
        memory: Memory,
        readings: Readings,
        inference: Inference,
        start: float,
    ) -> None:
        assert memory.known is not None
        assert readings.future is not None
        self._network = network
        self._description = description
        self._history = memory.history
        self._readings = readings
        self._inference = inference
        self._known = known = memory.known
        self._rooms = description.rooms
        self._now = now = readings.times[-1]
        self._inputs = {name: float(series[-1]) for name, series in readings.inputs.items()}
        context = memory.context(start)
        self._book = Logbook(description, context.log(readings.clock), known.thinning)
        last = readings.future.times[-1]
        before = window_block(start, now, now, context.times[0])
        self._links = links = inference.links(self._book, [Block(before.starts, slice(None))])
        self._spaces: dict[str, Inferred] = {}
        self._found: dict[str, Inferred] = {}
        self._ahead: dict[str, Inferred] = {}
        for name, findings in known.findings.items():
            if name not in self._book.sensed or name in known.suspicions:
                continue
            room = description.spaces[name]
            whole = None if findings.summary else context.times[0]
            block = window_block(start, now, min(last, now + AHEAD * HOUR), whole)
            if found := inference(self._book, links, room, block, findings):
                self._spaces[name] = found
                self._found |= (parts := shared_out(room, found, inference.scores(room)))
                # Only the forecast may know of later inputs.
                if room.columns or last > now + AHEAD * HOUR:
                    book = self._book.with_future(readings.future)
                    block = window_block(now, now, last, whole)
                    ahead = inference(book, links, room, block, findings) or found
                    parts = shared_out(room, ahead, inference.scores(room))
                self._ahead |= parts
        self._working = {
            name for name in self._found if self._is_sensed(name, readings.times[-1:])[0]
        }
        self._walks: dict[Output, LocalLevel] = {}

    def _is_sensed(self, name: str, times: Floats) -> Bools:
        """Mark the times at which a room's sensor was working. Its next reading may still come."""
        read = self._book.sensed[
            name if name in self._spaces else self._rooms[name].doors[0].origin
        ].times
        step = max(float(np.median(np.diff(read))), ROW)
        is_awaited = (times >= read[-1]) & (
            times <= read[-1] + min(_AWAITED * step, longest_step(step))
        )
        return np.asarray(tables.is_logged(self._found[name], times) | is_awaited)

    def _at_end(self, found: Inferred, series: str) -> Floats:
        row = np.searchsorted(found.starts, self._now + ROW / 2) - 1
        return np.asarray(getattr(found.paths, series)[:, row], float)

    def door_flows(self) -> Columns:
        return self._links.table(self._readings.times[self._readings.tracked()])

    def tracks(self) -> Columns:
        readings = self._readings
        rows = readings.tracked()
        times = readings.times[rows]
        ends = np.append(times[1:], times[-1])
        ends = np.where(
            ends - times > longest_step(float(np.median(np.diff(readings.times)))), times, ends
        )
        inputs = {name: series[rows] for name, series in readings.inputs.items()}
        tracks = []
        for name, room in self._rooms.items():
            track = tables.stated_track(room, inputs, len(times))
            if name in self._book.sensed:
                sensed = self._book.sensed[name]
                near = TimeSeries(sensed.times, sensed.values).near(times, ROW / 2)
                track["co2"] = near / self._book.thinning[name]
            elif name in self._found:
                track["co2"] = np.where(
                    self._is_sensed(name, times),
                    tables.estimated_co2(self._found[name], times),
                    np.nan,
                )
            if name in self._found:
                known = self._is_sensed(name, times)
                columns = tables.track(self._found[name], times, ends, track["co2"])
                for column in columns.keys() - (PEOPLE if room.people is not None else ()):
                    track[column] = np.where(known, columns[column], track[column])
            tracks.append(track | {"time": times, "zone": [name] * len(times)})
        return joined(tracks)

    def states(self, has_heat: bool) -> dict[str, Columns]:
        """Return the reconstructions and the forecasts. A heat balance gives those of heat."""
        window = self._readings.window
        assert self._readings.future is not None
        later = self._readings.future.times
        history = self._history
        outputs, inside, ahead = [], [], []
        for output, observed in zip(
            self._network.outputs, window.observed(self._network).T, strict=True
        ):
            name = output.zone
            if output.quantity != "co2":
                if has_heat or output.column is None:
                    continue
                past = history.values[:, history.columns.index(output.column)]
                walk = self._walks[output] = estimate_local_level(output, history.times, past)
                now, then = filter_local_level(output, walk, window.times, observed, later)
            elif name in self._working:
                observed = observed * (self._book.rescaling(name) if name in self._spaces else 1)
                now, then = self._co2_bands(name, window.times, observed, later)
            elif not self._known.findings:  # the very first readings
                walk = LocalLevel(output.typical_noise, _CO2_PROCESS_NOISE, 0)
                now, then = filter_local_level(output, walk, window.times, observed, later)
            else:
                now, then = unknown_bands(len(window.times)), unknown_bands(len(later))
            outputs.append(output)
            inside.append(now | {"observed": observed})
            ahead.append(then)
        return {
            "reconstructions": state_columns(outputs, window.times, side_by_side(inside)),
            "forecasts": state_columns(outputs, later, side_by_side(ahead)),
        }

    def _co2_bands(
        self, name: str, times: Floats, observed: Floats, later: Floats
    ) -> tuple[Columns, Columns]:
        found, room = self._found[name], self._rooms[name]
        # Single readings, and those in a draught, scatter more than the means of rows.
        bends = np.diff(observed[np.isfinite(observed)], 2)
        noise = max(found.findings.scales.noise, np.sqrt((bends**2).sum() / max(6 * len(bends), 1)))
        scores = self._inference.scores(room)
        now = tables.co2_bands(room, found, times, noise, scores)
        return now, tables.co2_bands(room, self._ahead[name], later, noise, scores)

    def _of_room(self, room: Room) -> dict[str, Parameter]:
        name = room.name
        found = self._found[name]
        drawn = {}
        if room.people is None:
            most = np.array(
                [
                    0,
                    most_people(found.log)
                    if found.log.facts.seats_stated
                    else room.zone.volume / 4,
                ]
            )
            drawn[f"occupancy[{name}]"] = Parameter(self._at_end(found, "people"), "people", most)
        if name not in self._spaces:  # an annex, whose flows are listed with its space
            return drawn
        room, found = self._description.spaces[name], self._spaces[name]
        air, population = self._at_end(found, "air"), self._inference.weights.population.air
        drawn |= dict(tables.flow_parameters(room, found, air, population, self._inputs))
        drawn |= {
            t.parameter: tables.person_parameter(room, found) for t in room.person if t.parameter
        }
        drawn |= tables.noise_parameter(room, self._book.sensed[name], self._inference.scores(room))
        stated = room.of_sensor("offset")
        if not isinstance(stated, int | float):
            row = int(np.searchsorted(found.starts, self._now + ROW / 2))
            offset = tables.offset_parameter(room, found, slice(row - 1, row))
            if stated is None and room.outdoor is None:
                drawn[f"co2[{AMBIENT}]"] = tables.outdoor_parameter(offset)
            else:
                drawn[f"offset_co2[{name}]"] = offset
        return drawn

    def _from_priors(self, room: Room) -> dict[str, Parameter]:
        """Of a room whose sensor says nothing, the parameters keep their priors."""
        description = room.description
        sums = [
            description.resolved.occupancy[room.name],
            *(way.amount for way in room.outside),
            room.person,
        ]
        names = [term.parameter for terms in sums for term in terms if term.parameter]
        scores = self._inference.scores(room)
        return {
            name: Parameter(
                prior.quantile(scores.shares(name)), description.units[name], prior.quantile(ENDS)
            )
            for name in names
            if (prior := description.priors[name])
        }

    def parameters(self) -> dict[str, Parameter]:
        """Return each parameter at the window's end. Call `states` first."""
        drawn: dict[str, Parameter] = {}
        for door, track in self._links.tracks():
            row = int(np.searchsorted(track.starts, self._now + ROW / 2))
            drawn |= tables.door_parameters(door, track, slice(row - 1, row))
        for name, room in self._rooms.items():
            own = self._of_room(room) if name in self._working else self._from_priors(room)
            drawn |= {key: each for key, each in own.items() if key not in drawn}
        for output, walk in self._walks.items():
            scores = self._inference.scores(self._rooms[next(iter(self._rooms))]).lasting("walk")[
                :, 0
            ]
            error = np.exp(scores / np.sqrt(2 * walk.readings + 2))
            unknown = ENDS * np.nan
            drawn[output.named("process_noise")] = Parameter(
                walk.process_noise * error, f"{output.unit}/√h", unknown
            )
            if isinstance(output.noise, Prior):
                drawn[output.named("noise")] = Parameter(walk.noise * error, output.unit, unknown)
        return drawn

    def rooms(self, parameters: Mapping[str, Parameter]) -> Columns:
        """Return each room's people and air at the window's end."""
        network = self._network
        values = {
            name: np.full(DRAWS, median) for name, median in self._description.medians.items()
        }
        values |= {name: each.draws for name, each in parameters.items()}
        people, fresh, entering = network.room_draws(values | {"": np.zeros(DRAWS)}, self._inputs)
        for z, name in enumerate(self._rooms):
            if name in self._working:
                people[z], fresh[z], door = (
                    self._at_end(self._found[name], series) for series in ("people", "air", "door")
                )
                entering[z] = fresh[z] + door
        columns = room_figures(network.resolved, RoomDraws(people, fresh, entering))
        columns["occupancy"] = np.median(people, axis=1)
        columns["air_changes"] = np.median(fresh, axis=1)
        # Without a working sensor these would be the priors, which say nothing of this room.
        rooms = self._rooms.values()
        is_silent = np.array([room.name not in self._working for room in rooms])
        is_stated = np.array([room.people is not None for room in rooms])
        blank(columns, ["occupancy", "occupied", "litres_per_person"], is_silent & ~is_stated)
        blank(columns, [*MEAN_AIR, "total_air_changes"], is_silent)
        return columns

    def changes(self, start: float) -> Columns:
        return joined(
            [
                changes_of(self._rooms[name], self._found[name], start, self._now)
                for name in self._rooms
                if name in self._working
            ]
        )

    def diagnostics(self, start: float) -> Iterator[Diagnostic]:
        suspicions = self._known.suspicions
        if silent := [
            name
            for name, room in self._rooms.items()
            if room.zone.columns("co2") and name not in self._working | suspicions.keys()
        ]:
            columns = [self._rooms[name].zone.columns("co2")[0] for name in silent]
            text = (
                f"No readings that could be used at the end of this window from {listed(columns)}."
            )
            yield Diagnostic("no readings", text, silent, sensors=columns)
        yield from suspicions.values()
        for name in self._book.sensed:
            yield from diagnostics.of_screening(self._book, name, start)
        for name, found in self._spaces.items():
            yield from diagnostics.of_paths(
                self._description.spaces[name], found, self._readings.clock
            )

    def use(
        self, times: Floats, inputs: Mapping[str, Floats], parameters: Mapping[str, Parameter]
    ) -> dict[str, Floats]:
        """Return the mean of each occupancy and flow at some times, for the heat balance."""
        resolved = self._description.resolved
        means = self._description.medians | {n: each.draws.mean() for n, each in parameters.items()}
        sums = {link.name: link.amount for link in resolved.links("co2")}
        sums |= {f"occupancy[{zone}]": terms for zone, terms in resolved.occupancy.items()}
        found = {
            name: evaluate(terms, means, inputs) + np.zeros(len(times))
            for name, terms in sums.items()
        }
        for door, track in self._links.tracks():
            flows = TimeSeries.of(track.starts, track.mean.astype(float))
            found[door.name] = flows.values[
                np.searchsorted(flows.times, times + ROW / 2).clip(1) - 1
            ]
        for name in self._working:
            room = self._rooms[name]
            starts, _, paths, _ = (self._ahead if times[0] > self._now else self._found)[name]
            rows = np.searchsorted(starts, times + ROW / 2) - 1
            found[f"occupancy[{name}]"] = paths.people.mean(axis=0, dtype=float)[rows]
            if carrier := room.carrier:
                more = paths.air.mean(axis=0)[rows] - room.air_changes(room.outside, means, inputs)
                found[carrier] = np.maximum(found[carrier] + more * room.zone.volume / HOUR, 0)
        return {found_column(name): values for name, values in found.items()}
