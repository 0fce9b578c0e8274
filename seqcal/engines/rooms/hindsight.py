"""People and air over a whole log: every room of a building, in one result."""

from collections.abc import Iterator, Mapping
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from seqcal.core.model import Output
from seqcal.core.readings import Readings, TooFewReadings
from seqcal.core.series import RowGrid, thinned_times
from seqcal.engines.base import Progress
from seqcal.engines.rooms import tables
from seqcal.engines.rooms.blocks import blocks_of
from seqcal.engines.rooms.copula import DRAWS
from seqcal.engines.rooms.description import Description, Room
from seqcal.engines.rooms.fitted_room import FittedRoom, Layout, Use, fit_room
from seqcal.engines.rooms.inference import Inference
from seqcal.engines.rooms.observations import ROW
from seqcal.engines.rooms.observing import Logbook
from seqcal.engines.rooms.sensors import FEWEST_READINGS
from seqcal.engines.rooms.tables import Parameter
from seqcal.results.result import PATHS, Result
from seqcal.results.summaries import side_by_side, state_columns
from seqcal.results.tables import COLUMNS, Tables
from seqcal.util.arrays import Columns, Floats
from seqcal.util.errors import InputError
from seqcal.util.text import counted, listed
from seqcal.util.threads import thread_map

_MOST_FORECAST_ROWS = 5000
_MOST_KEPT = 8_000_000  # draws times rows, over all rooms


def _layout(book: Logbook, columns: list[str], inference: Inference) -> Layout:
    """Lay out a fit of the CO2 in some columns. Of a very large log, fewer draws are kept."""
    readings = book.readings
    read = ~np.isnan([readings.columns[column] for column in columns]).all(axis=0)
    grid = RowGrid.of(readings.times[read])
    ends = grid.labels + np.append(np.where(grid.after_gap, 0, grid.steps)[1:], 0)
    future = readings.future
    later = np.zeros(0) if future is None else thinned_times(future.times, _MOST_FORECAST_ROWS)
    rows = len(book.sensed) * (ends - grid.labels).sum() / ROW
    stride = next((n for n in (1, 2) if rows * DRAWS / n <= _MOST_KEPT), 4)
    links = inference.links(book, blocks_of(grid.labels[0], grid.readings))
    return Layout(book, links, grid, ends, later, np.arange(stride // 2, DRAWS, stride))


class Hindsight:
    """The posterior of every room of a building, given a whole log."""

    def __init__(
        self, description: Description, readings: Readings, inference: Inference, notify: Progress
    ) -> None:
        self.description = description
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
        notify("inferring the rooms", 0.0)
        self._layout = _layout(self.book, columns, inference)
        self.links = self._layout.links
        spaces = description.spaces
        finished = count(1)

        def fitted(room: Room) -> FittedRoom:
            found = fit_room(room, self._layout, inference)
            notify("inferring the rooms", next(finished) / len(spaces))
            return found

        self._rooms = dict(zip(spaces, thread_map(fitted, list(spaces.values())), strict=True))
        self._zones = {
            name: zone for room in self._rooms.values() for name, zone in room.zones.items()
        }
        self.parameters: dict[str, Parameter] = {}
        for door, track in self.links.tracks():
            self.parameters |= tables.door_parameters(door, track, slice(None))
        for room in self._rooms.values():
            self.parameters |= {
                n: p for n, p in room.parameters.items() if n not in self.parameters
            }

    def uses(self) -> dict[str, Use]:
        """Return the use of each room that was inferred."""
        return {name: zone.use() for name, zone in self._zones.items() if zone.paths}

    def _tracks(self) -> pd.DataFrame:
        rooms = {name: self._zones[name] for name in self.description.rooms}
        table = {
            "time": self.book.readings.clock.times(np.repeat(self._layout.grid.labels, len(rooms))),
            "zone": np.tile(np.array(list(rooms), dtype=object), len(self._layout.grid)),
        }
        for column in COLUMNS["tracks"][len(table) :]:
            table[column] = np.column_stack([each.track[column] for each in rooms.values()]).ravel()
        return pd.DataFrame(table).astype({"zone": str})

    def _forecasts(self) -> Columns:
        sensed = {name: self._rooms[name].forecast for name in self.book.sensed}
        outputs = [Output(name, "co2") for name in sensed]
        return (
            state_columns(outputs, self._layout.later, side_by_side(list(sensed.values())))
            if len(self._layout.later)
            else {}
        )

    def _counts_used(self) -> Iterator[tuple[str, Floats, Floats]]:
        """Yield each counted zone, with the times of its usable counts and of the others."""
        for name, (times, _) in self.book.readings.counts.items():
            usable = np.zeros(len(times), bool)
            if (paths := self._zones[name].paths) is not None and name in self._rooms:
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
            if name in self._rooms and (scale := self._rooms[name].scale):
                about["scales"][name] = scale
        return about

    def result(self) -> Result:
        rooms = self._rooms
        found: Mapping[str, Columns | pd.DataFrame] = {
            "tracks": self._tracks(),
            "parameters": tables.parameter_columns(self.parameters),
            "forecasts": self._forecasts(),
            "door_flows": self.links.table(self._layout.grid.labels),
        }
        return Result(
            Tables(found, self.book.readings.clock),
            diagnostics=list(
                dict.fromkeys(each for room in rooms.values() for each in room.diagnostics)
            ),
            about=self._about(),
            chains=[{name: each.draws[None] for name, each in self.parameters.items()}],
            arrays={
                PATHS: [[name, *zone.paths] for name, zone in self._zones.items() if zone.paths]
            },
        )
