"""What a building states of each way from one room into another, and whether it is a door."""

from functools import cached_property

import numpy as np
from attrs import frozen

from seqcal.building.quantities import evaluate
from seqcal.engines.rooms.description import Inflow, Room
from seqcal.engines.rooms.doors import Door, Transfer
from seqcal.engines.rooms.observing import Logbook
from seqcal.util.arrays import Floats
from seqcal.util.times import HOUR


@frozen(eq=False, slots=False)
class Doorway:
    """A `way` into a `room` from another zone."""

    book: Logbook
    way: Inflow
    room: Room

    @property
    def name(self) -> str:
        return self.way.link

    @property
    def _has_gain(self) -> bool:
        term = self.way.amount[0]
        return term.parameter is not None or term.weight != 1

    @cached_property
    def when_open(self) -> float | None:
        """What its contact logs while it is open. None if its column is no contact."""
        term, *offset = self.way.amount
        if offset or term.column is None:
            return None
        logged = self.book.readings.columns[term.column]
        values = np.unique(logged[logged > 0])
        if not self._has_gain:
            return 1.0 if (values == 1).all() else None
        if (values <= 1).all():  # the share of each step for which it was open
            return 1.0
        return float(values[0]) if len(values) == 1 else None

    @property
    def is_inferred(self) -> bool:
        """Whether it is a door that may move, with readings on both sides."""
        way = self.way
        if not way.is_exchange or way.origin not in self.book.sensed:
            return False
        return self.when_open is not None if way.is_measured else bool(way.parameters)

    @property
    def is_stated(self) -> bool:
        """Whether anything is said of its flow. A bare contact says only when it was open."""
        return not self.room.is_default(self.way) and (self._has_gain or self.when_open is None)

    def door(self, ends: tuple[int, int], starts: Floats) -> Door:
        """Describe it as a door, on the rows that begin at `starts`."""
        amount, description = self.way.amount, self.room.description
        contact, inputs = np.full(len(starts), np.nan), {}
        if (column := amount[0].column) and self.when_open:
            contact = self.book.held(column, starts).clip(0) / self.when_open
            inputs[column] = self.when_open
        if not self.is_stated:
            return Door(ends, contact, np.nan, 0.0)
        size = HOUR * float(evaluate(amount, description.medians, inputs))
        return Door(ends, contact, size, description.spread(amount))

    def transfer(self, origin: int, to: int, starts: Floats) -> Transfer:
        """Describe it as a stated flow, likewise."""
        way, room = self.way, self.room
        inputs = {t.column: self.book.held(t.column, starts) for t in way.amount if t.column}
        flow = room.volume * np.nan_to_num(
            room.air_changes([way], room.description.medians, inputs)
        )
        return Transfer(origin, to, flow, flow * room.description.spread(way.amount))
