"""One space over a whole log: its blocks, joined into tracks, parameters, paths and a forecast."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from attrs import evolve

from seqcal.building.judging import RoomFacts
from seqcal.building.lasting_change import day_numbers, find_split
from seqcal.building.rooms import PEOPLE, RoomPaths
from seqcal.core.diagnostic import Diagnostic
from seqcal.core.intervals import NORMAL_HALF_WIDTH
from seqcal.core.readings import SpotCounts
from seqcal.core.series import RowGrid, TimeSeries
from seqcal.engines.rooms import diagnostics, tables
from seqcal.engines.rooms.annexes import shared_out
from seqcal.engines.rooms.blocks import Block, blocks_ahead, blocks_between
from seqcal.engines.rooms.copula import DRAWS
from seqcal.engines.rooms.description import Room
from seqcal.engines.rooms.inference import Findings, Inference, Inferred
from seqcal.engines.rooms.links import Links
from seqcal.engines.rooms.observing import Logbook
from seqcal.engines.rooms.sensors import Sensed
from seqcal.engines.rooms.tables import Parameter
from seqcal.results.summaries import unknown_bands
from seqcal.util.arrays import Floats, Ints
from seqcal.util.times import HOUR

_LEAST_CHANGE = 1.5  # times the air, which one block understates
_LARGEST = float(np.finfo(np.float16).max)


class Layout(NamedTuple):
    """What the rooms of one fit have in common.

    Attributes
    ----------
    grid, ends
        The rows of the tracks, and the time until which each holds.
    later
        The times that are forecast.
    kept_draws
        The draws whose paths the result keeps.
    """

    book: Logbook
    links: Links
    grid: RowGrid
    ends: Floats
    later: Floats
    kept_draws: Ints


class Use(NamedTuple):
    """A room's mean head count and mean air changes an hour, over the log and its forecast."""

    people: TimeSeries
    air: TimeSeries


def person_scale(person: Parameter) -> tuple[float, float]:
    """Return by how much spot counts divided a person's CO2, and narrowed its logarithm."""
    prior, draws = np.log(person.prior), np.log(person.draws)
    narrowing = 2 * NORMAL_HALF_WIDTH * draws.std() / max(np.ptp(prior), 1e-9)
    return float(np.exp(prior.mean() - draws.mean())), float(min(narrowing, 1))


def _pooled(blocks: list[Parameter]) -> Parameter:
    """Take each draw from one of some blocks, in turn."""
    draws = np.array([each.draws for each in blocks])
    return blocks[0]._replace(draws=draws[np.arange(DRAWS) % len(blocks), np.arange(DRAWS)])


class FittedZone:
    """Keeps what the result needs of one zone, block by block."""

    def __init__(self, room: Room, layout: Layout) -> None:
        self._room = room
        self._layout = layout
        self.track = tables.stated_track(
            room, layout.book.inputs_at(layout.grid.labels), len(layout.grid)
        )
        self._kept: list[RoomPaths] = []
        self._means: list[Floats] = []

    def add(self, found: Inferred) -> None:
        room, layout = self._room, self._layout
        rows = np.flatnonzero(tables.is_logged(found, layout.grid.labels))
        times = layout.grid.labels[rows]
        co2 = (
            self.track["co2"][rows]
            if room.zone.columns("co2")
            else tables.estimated_co2(found, times)
        )
        columns = tables.track(found, times, layout.ends[rows], co2)
        for name in columns.keys() - (PEOPLE if room.people is not None else ()):
            self.track[name][rows] = columns[name]
        paths, logged, kept = found.paths, found.log.logged(), layout.kept_draws
        series = (paths.people, paths.air, paths.outdoor, paths.excess, paths.door, paths.door_gain)
        halves = [
            (x[kept] if len(x) > 1 else x)[:, logged].clip(-_LARGEST, _LARGEST).astype(np.float16)
            for x in series
        ]
        person = tables.person_parameter(room, found).draws[kept]
        self._kept.append(RoomPaths._make([found.starts[logged], *halves, person]))
        self.add_means(found)

    def add_means(self, found: Inferred) -> None:
        means = [each.mean(axis=0) for each in (found.paths.people, found.paths.air)]
        self._means.append(np.array([found.starts, *means]))

    @cached_property
    def paths(self) -> RoomPaths | None:
        """Its joint draws, once all blocks are in. None if nothing was inferred."""
        if not self._kept:
            return None
        (times, *series, person), self._kept = (
            zip(*sorted(self._kept, key=lambda each: each.times[0]), strict=True),
            [],
        )
        joined = [
            np.hstack([np.broadcast_to(x, (max(map(len, each)), x.shape[1])) for x in each])
            for each in series
        ]
        return RoomPaths._make([np.concatenate(times), *joined, np.mean(person, axis=0)])

    def use(self) -> Use:
        times, people, air = np.hstack(self._means)
        times, first = np.unique(times, return_index=True)
        return Use(TimeSeries(times, people[first]), TimeSeries(times, air[first]))


class FittedRoom:
    """Goes through the blocks of a zone and its annexes. No block spans one of the `cuts`.

    Attributes
    ----------
    scale
        As `person_scale` gives it, if there were spot counts.
    """

    def __init__(
        self, room: Room, layout: Layout, inference: Inference, cuts: Sequence[float]
    ) -> None:
        self._room = room
        self._cuts = cuts
        self._layout = layout
        self._inference = inference
        book = layout.book
        self.zones = {
            name: FittedZone(book.description.rooms[name], layout)
            for name in (room.name, *room.annexes)
        }
        self.diagnostics: list[Diagnostic] = []
        self.parameters: dict[str, Parameter] = {}
        self.scale: tuple[float, float] | None = None
        self.forecast = {
            name: band.copy() for name, band in unknown_bands(len(layout.later)).items()
        }
        self._drawn: dict[str, list[Parameter]] = defaultdict(list)
        self._idle: dict[str, Parameter] = {}  # from blocks that say nothing of them
        if room.name in book.sensed:
            self._infer(book.sensed[room.name])
        else:
            self.diagnostics += diagnostics.of_missing_sensor(room)

    def _infer(self, sensed: Sensed) -> None:
        room, book, grid = self._room, self._layout.book, self._layout.grid
        self.diagnostics += diagnostics.of_screening(book, room.name)
        self.diagnostics += [diagnostics.of_annex(name, room.name) for name in room.annexes]
        at_readings = np.full(len(grid.readings), np.nan)
        at_readings[np.searchsorted(grid.readings, sensed.times)] = sensed.values
        self.zones[room.name].track["co2"] = grid.means(at_readings) / book.thinning[room.name]

        # The blocks with spot counts come first, and tell the others what a person gives off.
        blocks = list(blocks_between(grid.labels[0], sensed.times, self._cuts))
        spot = book.readings.counts.get(room.name, SpotCounts(np.zeros(0), np.zeros(0)))
        times = spot.times[spot.people > 0]
        counted = [np.any((times >= b.starts[0]) & (times < b.starts[-1])) for b in blocks]
        for block in compress(blocks, counted):
            self._add(block, sensed, block is blocks[-1])
        if people := self._drawn.get(f"person_co2[{room.name}]"):
            self.parameters[f"person_co2[{room.name}]"] = person = _pooled(people)
            self.scale = person_scale(person)
            self._inference = evolve(self._inference, scales={room.name: self.scale})
        for block in compress(blocks, np.logical_not(counted)):
            self._add(block, sensed, block is blocks[-1])
        if self.zones[room.name].paths:
            self._join(sensed)

    def _add(self, block: Block, sensed: Sensed, is_last: bool) -> None:
        room, (book, links, _, _, later, _) = self._room, self._layout
        found = self._inference(book, links, room, block, whole=True)
        if found is None or not found.log.logged().any():
            return
        if suspect := diagnostics.suspicion(book, room, block, found):
            self.diagnostics.append(suspect)
            return
        for name, part in shared_out(room, found, self._inference.scores(room)).items():
            self.zones[name].add(part)
        self.diagnostics += diagnostics.of_paths(room, found, book.readings.clock)
        self._keep_parameters(found)
        if is_last and len(later):
            self._look_ahead(sensed, found.findings)

    def _keep_parameters(self, found: Inferred) -> None:
        room, logged = self._room, found.log.logged()
        inputs = self._layout.book.inputs(room, found.starts)
        least = {name: np.fmin.reduce(series) for name, series in inputs.items()}
        background = np.exp(found.findings.values.background[:, 0].astype(float))
        population = self._inference.weights.population.background
        drawn = dict(tables.flow_parameters(room, found, background, population, least))
        if not found.findings.scales.signal:
            gains = {name for way in room.measured for name in way.parameters}
            self._idle |= {name: drawn.pop(name) for name in sorted(gains)}
        if names := [term.parameter for term in room.person if term.parameter]:
            name = names[0] if room.people is not None else f"person_co2[{room.name}]"
            drawn[name] = tables.person_parameter(room, found)
        if not isinstance(room.of_sensor("offset"), int | float):
            drawn[f"offset_co2[{room.name}]"] = tables.offset_parameter(room, found, logged)
        for name, parameter in drawn.items():
            self._drawn[name].append(parameter)

    def _look_ahead(self, sensed: Sensed, known: Findings) -> None:
        room, (book, links, grid, _, later, _) = self._room, self._layout
        scores = self._inference.scores(room)
        for block in blocks_ahead(grid.labels[0], sensed.times[-1], later):
            found = self._inference(book, links, room, block, known)
            assert found is not None
            rows = later >= found.starts[0]
            bands = tables.co2_bands(room, found, later[rows], known.scales.noise, scores)
            for name, band in bands.items():
                self.forecast[name][rows] = band
            for name, part in shared_out(room, found, scores).items():
                self.zones[name].add_means(part)

    def _join(self, sensed: Sensed) -> None:
        pooled = {name: _pooled(blocks) for name, blocks in self._drawn.items()}
        self.parameters = self._idle | pooled | self.parameters
        room = self._room
        scores = self._inference.scores(room)
        first = self.parameters.get(f"offset_co2[{room.name}]")
        offset = first.draws if first else np.full(DRAWS, room.of_sensor("offset"))
        self.parameters |= tables.noise_parameter(room, sensed, scores)
        self.parameters |= tables.further_offsets(room.name, offset, sensed, scores)


def fit_room(room: Room, layout: Layout, inference: Inference) -> FittedRoom:
    """Fit a space. The periods on the two sides of a change each get their own posterior.

    Without a stated change, it is fitted a second time if the first fit shows a lasting one.
    """
    readings, times = layout.book.readings, layout.grid.labels
    if readings.change is not None:
        return FittedRoom(room, layout, inference, [readings.change])
    whole = FittedRoom(room, layout, inference, [])
    track = whole.zones[room.name].track
    by_night = RoomFacts.of(room.zone, room.description.building).by_night
    days = day_numbers(readings.clock.wall(times), by_night)
    used_hours = (track["occupied"] >= 0.5) * (layout.ends - times) / HOUR
    split = find_split(days, used_hours, track["air_changes"], _LEAST_CHANGE)
    return (
        whole if split is None else FittedRoom(room, layout, inference, times[list(split)].tolist())
    )
