"""What passed between a building's rooms: its doors, inferred together, and its stated flows."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from seqcal.core.intervals import ENDS
from seqcal.engines.rooms.blocks import Block
from seqcal.engines.rooms.copula import Scores
from seqcal.engines.rooms.description import Room
from seqcal.engines.rooms.door_network import DoorNetwork, DoorPosterior, through_doors
from seqcal.engines.rooms.doors import above_baseline
from seqcal.engines.rooms.doorways import Doorway
from seqcal.engines.rooms.layers import sigmoid
from seqcal.engines.rooms.observations import ROW, ROWS_AN_HOUR
from seqcal.engines.rooms.observing import Logbook
from seqcal.util.arrays import Columns, Floats, Ints, Singles, as_singles
from seqcal.util.times import HOUR

_SERIES = ("door_air", "door_gain", "door_error")
# How long the errors last: of whether a door is open, and of its flow beyond its usual one.
_STATE_LOADINGS = np.sqrt(as_singles([[0.15], [0.25], [0.5], [0.1]]))
_FLOW_LOADINGS = np.sqrt(as_singles([[0.6], [0.2], [0.15], [0.05]]))


class DoorTrack(NamedTuple):
    """One door's posterior on some rows, which is NaN where either sensor was silent."""

    starts: Floats
    posterior: DoorPosterior
    scores: Scores

    @property
    def chance(self) -> Singles:
        """That it was open."""
        return np.asarray(sigmoid(self.posterior.log_odds))

    @property
    def mean(self) -> Singles:
        """The flow in m³/s."""
        return np.asarray(self.posterior.moment(1) / HOUR)

    def draws(self) -> Singles:
        """Return (draws, rows) flows in m³/s. Both of its rooms get the same."""
        rows = (self.starts // ROW).astype(np.int64)
        is_open = self.scores.paths("open", rows, _STATE_LOADINGS) < ndtri(self.chance)
        mean, sd = (np.where(is_open, x[1], x[0]) for x in self.posterior[1:3])
        return np.asarray(
            np.exp(mean + sd * self.scores.paths("flow", rows, _FLOW_LOADINGS)) / HOUR
        )

    def quantile(self, share: float) -> Floats:
        """Return a quantile of the flow in m³/s, given that an open door passes the more."""
        shut = (1 - self.chance).clip(1e-6, 1 - 1e-6)
        is_open = share >= shut
        within = np.where(is_open, (share - shut) / (1 - shut), share / shut).clip(0.01, 0.99)
        mean, sd = (np.where(is_open, x[1], x[0]) for x in self.posterior[1:3])
        return np.asarray(np.exp(mean + sd * ndtri(within)) / HOUR, float)

    def when_open(self) -> Floats:
        """Draw its usual m³/s when open. Each draw is from another of the rows."""
        score = self.scores.lasting("flow")[:, 0]
        known = np.flatnonzero(np.isfinite(self.chance))
        rows = known[(self.scores.shares("row") * len(known)).astype(np.int64)]
        mean, sd = (x[1, rows] for x in self.posterior[3:])
        return np.asarray(np.exp(mean + sd * score) / HOUR, float)


def _expected(series: Floats) -> Floats:
    """Fill each gap with the last value, which gives way to the mean within hours."""
    known = np.isfinite(series)
    if not known.any():
        return np.zeros(len(series))
    row = np.arange(len(series))
    last = np.maximum.accumulate(row * known)
    usual = series[known].mean()
    return np.asarray(
        usual + np.nan_to_num(series[last] - usual) * np.exp((last - row) / ROWS_AN_HOUR)
    )


class Links:
    """Infers the doors of a building, on the wanted rows of some blocks.

    Attributes
    ----------
    doorways
        The doors between two rooms with readings, whose flow is not stated exactly.
    """

    def __init__(
        self, book: Logbook, blocks: Iterable[Block], network: DoorNetwork, seed: int
    ) -> None:
        self._book = book
        self._seed = seed
        spaces = [room for name, room in book.description.spaces.items() if name in book.sensed]
        ways = [Doorway(book, way, room) for room in spaces for way in room.doors]
        linked = {name for each in ways for name in (each.way.origin, each.room.name)}
        self._rooms = [room for room in spaces if room.name in linked]
        self._places = {room.name: place for place, room in enumerate(self._rooms)}
        self.doorways = list({each.name: each for each in ways if each.is_inferred}.values())
        self._numbers = {door.name: number for number, door in enumerate(self.doorways)}
        self._stated = [each for each in ways if each.is_stated and not each.is_inferred]
        parts = (
            [self._inferred(block, network) for block in blocks] if ways else [[np.zeros(0)] * 2]
        )
        self._starts, self._series, *self._posterior = (
            np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)
        )

    def _inferred(self, block: Block, network: DoorNetwork) -> list[Any]:
        """Return the wanted rows' starts, the rooms' series, and the parts of the posterior."""
        starts = block.starts
        logs = [self._book.observations(room, starts) for room in self._rooms]
        silent = logs[0].with_series(co2=starts * np.nan)  # which stands for all without a sensor

        def ends(each: Doorway) -> tuple[int, int]:
            return self._places.get(each.way.origin, len(logs)), self._places[each.room.name]

        doors = [each.door(ends(each), starts) for each in self.doorways]
        stated = [each.transfer(*ends(each), starts) for each in self._stated]
        told, found = through_doors([*logs, silent], doors, stated, network)
        series = [[*map(log.get, _SERIES), above_baseline(log)] for log in told[:-1]]
        parts: list[Any] = [starts, as_singles(series)]
        if found is not None:
            seen = np.array([logs[a].logged() & logs[b].logged() for (a, b), *_ in doors])
            parts += [np.where(seen, each, np.float32(np.nan)) for each in found]
        return [each[..., block.wanted] for each in parts]

    def _rows(self, starts: Floats) -> tuple[Ints, Singles]:
        """Find some rows among those that were inferred. Also return 0 where found, else NaN."""
        rows = np.searchsorted(self._starts, starts - 1).clip(max=len(self._starts) - 1)
        return rows, as_singles(np.where(np.abs(self._starts[rows] - starts) < 1, 0, np.nan))

    def series(self, room: Room, starts: Floats) -> Mapping[str, Floats]:
        """Return what the doors brought into a room, as the series of `Observations`."""
        if not (room.doors and room.name in self._places):
            return {}
        rows, blank = self._rows(starts)
        air, gain, error, level = self._series[self._places[room.name]][:, rows] + blank.astype(
            float
        )
        if np.isnan(air).all():
            return {}
        found = dict(zip(_SERIES, (air, gain, error), strict=True))
        inflow = np.maximum(gain + air * level, 0)
        return found | {"expected_door_air": _expected(air), "expected_inflow": _expected(inflow)}

    def track(self, name: str, starts: Floats) -> DoorTrack:
        rows, blank = self._rows(starts)
        parts = (each[..., self._numbers[name], :][..., rows] + blank for each in self._posterior)
        return DoorTrack(starts, DoorPosterior(*parts), Scores(self._seed, name))

    def tracks(self) -> Iterator[tuple[Doorway, DoorTrack]]:
        """Yield each door that was ever seen, on all the rows."""
        for door in self.doorways:
            if np.isfinite((track := self.track(door.name, self._starts)).chance).any():
                yield door, track

    def surprise(self, room: Room, starts: Floats) -> Singles:
        """Draw the air changes an hour by which a room's doors passed more than their mean."""
        total = np.zeros((1, len(starts)), np.float32)
        for way in room.doors:
            if way.link in self._numbers:
                track = self.track(way.link, starts)
                total = total + np.nan_to_num(track.draws() - track.mean)
        return total * np.float32(HOUR / room.volume)

    def table(self, times: Floats) -> Columns:
        """Return the `door_flows` table at some times."""
        if not self.doorways:
            return {}
        starts = self._starts[np.searchsorted(self._starts, times + ROW / 2).clip(1) - 1]
        tracks = [self.track(door.name, starts) for door in self.doorways]
        figures = {"open": [track.chance.astype(float) for track in tracks]}
        for name, share in zip(("flow", "flow_lower", "flow_upper"), (0.5, *ENDS), strict=True):
            figures[name] = [track.quantile(share) for track in tracks]
        names = np.array([(d.name, d.way.origin, d.room.name) for d in self.doorways], object)
        return {
            "time": np.repeat(times, len(tracks)),
            **dict(zip(("door", "zone", "other_zone"), np.tile(names.T, len(times)), strict=True)),
            **{name: np.transpose(each).ravel() for name, each in figures.items()},
        }
