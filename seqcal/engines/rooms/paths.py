"""Draw joint paths of people, air and outdoor level from the network's posterior."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from seqcal.engines.rooms.copula import Scores
from seqcal.engines.rooms.network import Array, sigmoid
from seqcal.engines.rooms.observations import MOST_OVER_SEATS, ROW, Observations
from seqcal.engines.rooms.posterior import LEAST_DOOR, RoomValues, RowPosterior, either
from seqcal.engines.rooms.smoothing import Balance, Leeway, smoothed
from seqcal.util.arrays import Bools, Singles, as_singles

_LEAST_SPACE = 1.5  # m³ a person
_FEWEST = 0.5  # people, when anyone is there
_STAYING = np.sqrt(as_singles([[0.1], [0.35], [0.5], [0.05]]))  # the loadings of presence
_MOST_AIR = 60.0  # air changes an hour
_EXERTION = 0.1  # the share by which people give off more or less from row to row
_SURE = 0.9
_RELEASE = 1e5  # ppm an hour, which frees a row from the balance

K = dict(src=1.0, air=1.0, ex=1.0, people=1.0, level=1.0)


class Paths(NamedTuple):
    """Joint draws. Each array is (draws, rows), unless it says otherwise.

    Attributes
    ----------
    people, air, door
        Means over each row: the head count, and the air changes an hour from outside and from
        the neighbour.
    outdoor, excess
        At each row's start: what the sensor would read in outdoor air, and the CO2 above that.
    released : (rows,)
        Where CO2 probably came from another source.
    """

    people: Singles
    air: Singles
    door: Singles
    outdoor: Singles
    excess: Singles
    released: Bools


class Bounds(NamedTuple):
    """What is stated exactly. Flows are air changes an hour, and None where they are inferred."""

    least_air: Array = 0.0
    air: Array | None = None
    door: Array | None = None
    is_outdoor_exact: bool = False


def most_people(log: Observations) -> float:
    """Return the largest head count that a room can be given."""
    facts = log.facts
    most = MOST_OVER_SEATS * facts.seats if facts.seats_stated else facts.volume / _LEAST_SPACE
    return float(np.fmax.reduce(log.get("people"), initial=max(np.floor(most + 0.5), 1)))


class Sampling:
    """Draws some rows of a room, step by step along the posterior's chain."""

    def __init__(
        self,
        log: Observations,
        rows: RowPosterior,
        room: RoomValues,
        bounds: Bounds,
        scores: Scores,
    ) -> None:
        self._log = log
        self._rows = rows
        self._room = room
        self._bounds = bounds
        self._scores = scores
        self._numbers = (log.wall // ROW).astype(np.int64)
        self._logged = log.logged()
        self._counts = log.get("people").astype(np.float32)
        outdoor = rows.outdoor(room).value(self._drawn("outdoor", "outdoor"))
        self._outdoor = outdoor * (not bounds.is_outdoor_exact)
        self._door, self._beyond = self._doors()
        empty_air = rows.usual_air(room, present=False)
        if_empty = rows.implied_people(room, empty_air, self._door, self._outdoor)
        self._chance = sigmoid(rows.presence_log_odds(room, if_empty, self._outdoor))
        is_there = scores.paths("presence", self._numbers, _STAYING) < ndtri(self._chance)
        self._present = np.where(np.isfinite(self._counts), self._counts > 0, is_there)
        airs = (rows.air(room, self._outdoor, present=present) for present in (True, False))
        self._of_air = either(self._present, *airs)

    def _drawn(self, name: str, like: str) -> Singles:
        """Draw scores that last as long as those of the quantity that they are like."""
        return self._scores.paths(name, self._numbers, self._rows.loadings(like))

    def _doors(self) -> tuple[Singles, Singles]:
        """Draw the air that comes through the doors. Also return the CO2 that it brings."""
        beyond = self._rows.given.neighbour
        if "neighbour" not in self._log.series:
            return np.zeros((1, 1), np.float32), beyond
        if (door := self._bounds.door) is None:
            door = np.exp(self._rows.door(self._room).value(self._drawn("door", "air")))
            door = (door - np.float32(LEAST_DOOR)).clip(0, _MOST_AIR)
        # In a gap and in a forecast, the door and the air beyond it stay as they last were.
        is_known = np.isfinite(self._log.series["neighbour"])
        latest = np.maximum.accumulate(np.arange(len(is_known)) * is_known)
        return door[..., latest] * (is_known[latest] & (is_known | ~self._logged)), beyond[latest]

    def _air(self, whole: bool) -> Singles:
        air = np.exp(self._of_air.value(self._drawn("air", "air"))).clip(0, _MOST_AIR)
        if whole:
            used = self._present & self._logged
            used[~used.any(axis=1)] = self._logged
            air *= (np.exp(self._room.air) / air.mean(axis=1, keepdims=True, where=used)) ** used
        if self._bounds.air is not None:
            return np.asarray(np.full_like(air, self._bounds.air))
        return np.asarray(np.maximum(air, self._bounds.least_air))

    def _people(self, air: Singles) -> tuple[Singles, Singles]:
        """Draw the people, whatever was counted. Also return the error of their logarithm."""
        rows = self._rows
        of_people = rows.people(
            self._room, rows.implied_people(self._room, air, self._door, self._outdoor)
        )
        return np.exp(of_people.value(self._drawn("people", "people"))), of_people.scale

    def free_people(self) -> Singles:
        """Draw the people as if nobody had counted them, and any number of them fitted in."""
        return np.asarray(self._people(self._air(whole=False))[0] * self._present)

    def _possible(self, people: Singles) -> Singles:
        inferred = people.clip(_FEWEST, most_people(self._log)) * self._present
        return np.where(np.isfinite(self._counts), self._counts, inferred)

    def paths(self, *, whole: bool) -> Paths:
        """Finish the draws. If the rows are a `whole` log, each has its own mean air in use."""
        rows = self._rows
        air = self._air(whole)
        people, error = self._people(air)
        people = self._possible(people)
        # Where nobody can be, what looks like people's CO2 is another source.
        uninvited = (self._counts == 0) & (self._chance.mean(axis=0) > _SURE)
        released = ((rows.other_source_log_odds > 0) | uninvited) & self._logged
        each = rows.given.person * np.exp(self._room.person)
        leeway = Leeway(
            source=K["src"] * each * people * (error + _EXERTION),
            air=K["air"] * self._of_air.scale * (self._bounds.air is None),
            other=np.float32(_RELEASE) * released,
            excess=np.where(self._logged, K["ex"] * rows.level.scale, np.inf),
        )
        level = rows.level.value(K["level"] * self._drawn("level", "people"))
        balance = Balance(each * people, air, self._door, self._door * self._beyond)
        balance, excess = smoothed(balance, level - self._outdoor, leeway)
        outdoor = self._outdoor + self._log.series["outdoor"].astype(np.float32)
        door = np.broadcast_to(self._door, air.shape)
        return Paths(
            self._possible(people + K["people"] * (balance.source / each - people)),
            balance.air,
            door,
            outdoor,
            excess,
            released,
        )
