"""People and air over a whole log: each room's blocks, joined into one result."""

from collections.abc import Iterator, Mapping
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqcal.building.rooms import PEOPLE, RoomPaths
from seqcal.core.diagnostic import Diagnostic
from seqcal.core.intervals import NORMAL_HALF_WIDTH
from seqcal.core.model import Output
from seqcal.core.readings import Readings, TooFewReadings
from seqcal.core.series import RowGrid, TimeSeries, thinned_times
from seqcal.engines.base import Progress
from seqcal.engines.rooms import diagnostics, tables
from seqcal.engines.rooms.blocks import blocks_ahead, blocks_of
from seqcal.engines.rooms.copula import DRAWS
from seqcal.engines.rooms.description import Description, Room
from seqcal.engines.rooms.inference import Inference, Inferred
from seqcal.engines.rooms.observations import ROW
from seqcal.engines.rooms.observing import Logbook
from seqcal.engines.rooms.sensors import FEWEST_READINGS
from seqcal.engines.rooms.tables import Parameter
from seqcal.results.result import PATHS, Result
from seqcal.results.summaries import side_by_side, state_columns, unknown_bands
from seqcal.results.tables import COLUMNS, Tables
from seqcal.util.arrays import Columns, Floats
from seqcal.util.errors import InputError
from seqcal.util.text import counted, listed
from seqcal.util.threads import thread_map

_MOST_FORECAST_ROWS = 5000
_MOST_KEPT = 8_000_000  # draws times rows, over all rooms
_FEWEST_KEPT = 32  # draws


class Use(NamedTuple):
    """A room's mean head count and mean air changes an hour, over the log and its forecast."""

    people: TimeSeries
    air: TimeSeries


class _FittedRoom:
    """Goes through one room's blocks, and keeps only what the result needs of each."""

    def __init__(self, fit: "Hindsight", room: Room) -> None:
        self._fit = fit
        self._room = room
        book, grid = fit.book, fit.grid
        self.track = tables.stated_track(room, book.inputs_at(grid.labels), len(grid))
        self.track = {name: column.copy() for name, column in self.track.items()}
        self.diagnostics: list[Diagnostic] = []
        self.parameters: dict[str, Parameter] = {}
        self.paths: RoomPaths | None = None
        self.forecast = unknown_bands(len(fit.later))
        self._kept: list[RoomPaths] = []
        self._drawn: list[dict[str, Parameter]] = []
        self._means: list[Floats] = []
        if room.name not in book.sensed:
            self.diagnostics += diagnostics.of_missing_sensor(room)
            return
        sensed = book.sensed[room.name]
        self.diagnostics += diagnostics.of_screening(book, room.name)
        at_readings = np.full(len(grid.readings), np.nan)
        at_readings[np.searchsorted(grid.readings, sensed.times)] = sensed.values
        self.track["co2"] = grid.means(at_readings) / book.calibrations()[room.name].thinning
        last = None
        for block in blocks_of(grid.labels[0], sensed.times):
            calibrations = book.calibrations(block.starts[0], block.starts[-1])
            found = fit.inference(book, room, block, calibrations, whole=True)
            if found is None or not found.log.logged().any():
                continue
            if suspect := diagnostics.suspicion(
                room, sensed, block, calibrations[room.name], found
            ):
                self.diagnostics.append(suspect)
                last = None
            else:
                self._add(last := found)
        if last is not None and len(fit.later):
            self._look_ahead(last)
        if self._kept:
            self._join()

    def _add(self, found: Inferred) -> None:
        fit, room, paths = self._fit, self._room, found.paths
        grid = fit.grid
        rows = np.flatnonzero(tables.is_logged(found, grid.labels))
        columns = tables.track(found, grid.labels[rows], fit.ends[rows], self.track["co2"][rows])
        for name in columns.keys() - (PEOPLE if room.people is not None else ()):
            self.track[name][rows] = columns[name]
        self.diagnostics += diagnostics.of_paths(room, found, fit.book.readings.clock)
        logged = found.log.logged()
        person = tables.person_parameter(room, found)
        series = (paths.people, paths.air, paths.outdoor, paths.excess)
        halves = (x[fit.kept_draws][:, logged].astype(np.float16) for x in series)
        self._kept.append(
            RoomPaths._make([found.starts[logged], *halves, person.draws[fit.kept_draws]])
        )
        self._note_use(found)

        inputs = {
            name: np.fmin.reduce(x) for name, x in fit.book.inputs(room, found.starts).items()
        }
        background = np.exp(found.findings.values.background[:, 0].astype(float))
        door = paths.door[:, logged].mean(axis=1, dtype=float)
        population = fit.inference.weights.population.background
        drawn = dict(tables.flow_parameters(room, found, background, door, population, inputs))
        if names := [term.parameter for term in room.person if term.parameter]:
            drawn[names[0] if room.people is not None else f"person_co2[{room.name}]"] = person
        if not isinstance(room.of_sensor("offset"), int | float):
            drawn[f"offset_co2[{room.name}]"] = tables.offset_parameter(room, found, logged)
        self._drawn.append(drawn)

    def _note_use(self, found: Inferred) -> None:
        means = [x.mean(axis=0) for x in (found.paths.people, found.paths.air)]
        self._means.append(np.array([found.starts, *means]))

    def _look_ahead(self, last: Inferred) -> None:
        fit, room = self._fit, self._room
        book = fit.book
        calibrations = book.calibrations(last.starts[0])
        self.forecast = {name: band.copy() for name, band in self.forecast.items()}
        for block in blocks_ahead(fit.grid.labels[0], book.sensed[room.name].times[-1], fit.later):
            found = fit.inference(book, room, block, calibrations, last.findings)
            assert found is not None
            rows = fit.later >= found.starts[0]
            noise = last.findings.scales.noise
            bands = tables.co2_bands(
                room, found, fit.later[rows], noise, fit.inference.scores(room)
            )
            for name, band in bands.items():
                self.forecast[name][rows] = band
            self._note_use(found)

    def _join(self) -> None:
        """Each draw of a parameter comes from one of the blocks, in turn."""
        *series, person = zip(*self._kept, strict=True)
        joined = (np.concatenate(each, axis=-1) for each in series)
        self.paths = RoomPaths._make([*joined, np.mean(person, axis=0)])
        self._kept = []
        turn = np.arange(DRAWS) % len(self._drawn)
        for name, parameter in self._drawn[0].items():
            draws = np.array([each[name].draws for each in self._drawn])[turn, np.arange(DRAWS)]
            self.parameters[name] = parameter._replace(draws=draws)
        room = self._room
        first = self.parameters.get(f"offset_co2[{room.name}]")
        offset = first.draws if first else np.full(DRAWS, room.of_sensor("offset"))
        sensed = self._fit.book.sensed[room.name]
        self.parameters |= tables.noise_parameter(room, sensed, self._fit.inference.scores(room))
        self.parameters |= tables.further_offsets(
            room.name, offset, sensed, self._fit.inference.scores(room)
        )

    def use(self) -> Use:
        times, people, air = np.hstack(self._means)
        times, first = np.unique(times, return_index=True)
        return Use(TimeSeries(times, people[first]), TimeSeries(times, air[first]))


class Hindsight:
    """The posterior of every room of a building, given a whole log.

    Attributes
    ----------
    grid, ends
        The rows of the tracks, and the time until which each holds.
    later
        The times that are forecast.
    kept_draws
        The draws whose paths the result keeps. Of a very large log, those are fewer.
    """

    def __init__(
        self, description: Description, readings: Readings, inference: Inference, notify: Progress
    ) -> None:
        self.description = description
        self.inference = inference
        self.book = Logbook(description, readings)
        columns = [c for room in description.rooms.values() for c in room.zone.columns("co2")]
        if not self.book.sensed:
            raise TooFewReadings(
                f"too few usable readings in {listed([repr(column) for column in columns])}: a fit "
                f"needs at least {FEWEST_READINGS} from a CO2 sensor that is not stuck"
            )
        for name in readings.counts:
            if description.rooms[name].people is not None:
                raise InputError(f"{name} has spot counts, but its `occupancy` is stated already")
        read = ~np.isnan([readings.columns[column] for column in columns]).all(axis=0)
        self.grid = grid = RowGrid.of(readings.times[read])
        self.ends = grid.labels + np.append(np.where(grid.after_gap, 0, grid.steps)[1:], 0)
        future = readings.future
        self.later = (
            np.zeros(0) if future is None else thinned_times(future.times, _MOST_FORECAST_ROWS)
        )
        rows = len(self.book.sensed) * (self.ends - grid.labels).sum() / ROW
        stride = int(
            np.clip(
                2 ** np.ceil(np.log2(max(rows * DRAWS / _MOST_KEPT, 1))), 1, DRAWS // _FEWEST_KEPT
            )
        )
        self.kept_draws = np.arange(stride // 2, DRAWS, stride)
        finished = count(1)

        def fitted(room: Room) -> _FittedRoom:
            found = _FittedRoom(self, room)
            notify("inferring the rooms", next(finished) / len(description.rooms))
            return found

        notify("inferring the rooms", 0.0)
        self._rooms = dict(
            zip(
                description.rooms, thread_map(fitted, list(description.rooms.values())), strict=True
            )
        )
        self.parameters: dict[str, Parameter] = {}
        for room in self._rooms.values():
            self.parameters |= {
                n: p for n, p in room.parameters.items() if n not in self.parameters
            }

    def uses(self) -> dict[str, Use]:
        """Return the use of each room that was inferred."""
        return {name: room.use() for name, room in self._rooms.items() if room.paths}

    def _tracks(self) -> pd.DataFrame:
        rooms = self._rooms
        table = {
            "time": self.book.readings.clock.times(np.repeat(self.grid.labels, len(rooms))),
            "zone": np.tile(np.array(list(rooms), dtype=object), len(self.grid)),
        }
        for column in COLUMNS["tracks"][len(table) :]:
            table[column] = np.column_stack([each.track[column] for each in rooms.values()]).ravel()
        return pd.DataFrame(table).astype({"zone": str})

    def _forecasts(self) -> Columns:
        sensed = {name: self._rooms[name].forecast for name in self.book.sensed}
        outputs = [Output(name, "co2") for name in sensed]
        return (
            state_columns(outputs, self.later, side_by_side(list(sensed.values())))
            if len(self.later)
            else {}
        )

    def _counts_used(self) -> Iterator[tuple[str, Floats, Floats]]:
        """Yield each counted zone, with the times of its usable counts and of the others."""
        for name, (times, _) in self.book.readings.counts.items():
            usable = np.zeros(len(times), bool)
            if (paths := self._rooms[name].paths) is not None:
                row = np.searchsorted(paths.times, times, "right") - 1
                usable = (row >= 0) & (times < paths.times[row] + ROW)
            yield name, times[usable], times[~usable]

    def _about(self) -> dict[str, Any]:
        clock = self.book.readings.clock
        about: dict[str, Any] = {"counts": {}, "scales": {}, "notes": list(self.book.notes())}
        for name, used, lost in self._counts_used():
            if len(lost):
                about["notes"].append(
                    f"Left out {counted(len(lost), 'count')} of {name}, for which there is no CO2 "
                    f"reading: the first at {clock.text(lost[0])}."
                )
            if len(used):
                about["counts"][name] = len(used)
            if len(used) and (person := self.parameters.get(f"person_co2[{name}]")):
                about["scales"][name] = person_scale(person)
        return about

    def result(self) -> Result:
        rooms = self._rooms
        found: Mapping[str, Columns | pd.DataFrame] = {
            "tracks": self._tracks(),
            "parameters": tables.parameter_columns(self.parameters),
            "forecasts": self._forecasts(),
        }
        return Result(
            Tables(found, self.book.readings.clock),
            diagnostics=list(
                dict.fromkeys(each for room in rooms.values() for each in room.diagnostics)
            ),
            about=self._about(),
            chains=[{name: each.draws[None] for name, each in self.parameters.items()}],
            arrays={PATHS: [[name, *room.paths] for name, room in rooms.items() if room.paths]},
        )


def person_scale(person: Parameter) -> tuple[float, float]:
    """Return by how much spot counts divided a person's CO2, and narrowed its logarithm."""
    prior, draws = np.log(person.prior), np.log(person.draws)
    narrowing = 2 * NORMAL_HALF_WIDTH * draws.std() / np.ptp(prior)
    return float(np.exp(prior.mean() - draws.mean())), float(min(narrowing, 1))
