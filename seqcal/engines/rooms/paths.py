"""Draw joint paths of people, air and outdoor level from the network's posterior."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from seqcal.engines.rooms.copula import Scores
from seqcal.engines.rooms.layers import Array, sigmoid
from seqcal.engines.rooms.observations import MOST_OVER_SEATS, ROW, Observations
from seqcal.engines.rooms.posterior import RoomValues, RowPosterior, either
from seqcal.engines.rooms.smoothing import Balance, Leeway, during_rows, smoothed
from seqcal.util.arrays import Bools, Singles, as_singles

_LEAST_SPACE = 1.5  # m³ a person
_FEWEST = 0.5  # people, when anyone is there
# The loadings of errors for which the network learns none, chosen for calibration over whole logs.
_PRESENCE_LOADINGS = np.sqrt(as_singles([[0.35], [0.3], [0.3], [0.05]]))
_LEVEL_LOADINGS = np.sqrt(as_singles([[0.45], [0.3], [0.25], [0.0]]))
_MOST_AIR = 60.0  # air changes an hour
_EXERTION = 0.1  # the share by which people give off more or less from row to row
_FLEETING = 0.4  # the share of a head count's error that the balance may change in one row
_SURE = 0.9  # the chance of anyone, from which a rise in a room that must be empty is named
_AIRED = 1.5  # times the air that a draw has in use
_UNLIKE_SENSORS = 10.0  # ppm by which the sensors on the two sides of a door disagree
_RELEASE = 1e5  # ppm an hour, which frees a row from the balance


class Paths(NamedTuple):
    """Joint draws. Each array is (draws, rows), unless it says otherwise.

    Attributes
    ----------
    people, air, door
        Means over each row: the head count, and the air changes an hour from outside and from
        other rooms.
    door_gain
        The ppm an hour by which the air from other rooms raises the CO2. In a room that has no
        doors, this and `door` are one row of zeros.
    outdoor, excess
        At each row's start: what the sensor would read in outdoor air, and the CO2 above that.
    released : (rows,)
        Where CO2 probably came from another source.
    """

    people: Singles
    air: Singles
    door: Singles
    door_gain: Singles
    outdoor: Singles
    excess: Singles
    released: Bools


class Bounds(NamedTuple):
    """What is stated exactly. Flows are air changes an hour, and None where they are inferred."""

    least_air: Array = 0.0
    air: Array | None = None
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
        empty_air = rows.usual_air(room, present=False)
        if_empty = rows.implied_people(room, empty_air, self._outdoor)
        self._chance = sigmoid(rows.presence_log_odds(room, if_empty, self._outdoor))
        is_there = scores.paths("presence", self._numbers, _PRESENCE_LOADINGS) < ndtri(self._chance)
        self._present = np.where(np.isfinite(self._counts), self._counts > 0, is_there)
        self._airs = [rows.air(room, self._outdoor, present=present) for present in (True, False)]
        self._air_scores = self._drawn("air", "air")
        self._people_scores = self._drawn("people", "people")

    def _drawn(self, name: str, like: str) -> Singles:
        """Draw scores that last as long as those of the quantity that they are like."""
        return self._scores.paths(name, self._numbers, self._rows.loadings(like))

    @cached_property
    def _doors(self) -> tuple[Singles, Singles, Singles]:
        """Return the air from other rooms, the ppm an hour that it carries in, and their error."""
        log = self._log
        door, expected, gain, error = (
            as_singles(log.zero_if_blank(name))[None]
            for name in ("expected_door_air", "expected_inflow", "door_gain", "door_error")
        )
        if not door.any():
            return door, door, door
        inflow = np.where(self._logged, gain + door * during_rows(self._excess), expected)
        return door, inflow, np.hypot(error, door * _UNLIKE_SENSORS)

    def _air(self, present: Bools, whole: bool) -> tuple[Singles, Singles]:
        """Draw the outdoor air. Also return the error of its logarithm."""
        of_air = either(present, *self._airs)
        if self._bounds.air is not None:
            return np.full_like(of_air.scale, self._bounds.air), 0 * of_air.scale
        air = np.exp(np.minimum(of_air.value(self._air_scores), math.log(_MOST_AIR)))
        if whole:
            used = present & self._logged
            used[~used.any(axis=1)] = self._logged
            factor = np.exp(self._room.air) / air.mean(axis=1, keepdims=True, where=used)
            air = np.where(used, factor * air, air)
        return np.maximum(air, self._bounds.least_air), of_air.scale

    def _people(self, air: Singles) -> tuple[Singles, Singles]:
        """Draw the people, whatever was counted. Also return the error of their logarithm."""
        implied = self._rows.implied_people(self._room, air, self._outdoor)
        of_people = self._rows.people(self._room, implied)
        return np.exp(of_people.value(self._people_scores)), of_people.scale

    def free_people(self) -> Singles:
        """Draw the people as if nobody had counted them, and any number of them fitted in."""
        air, _ = self._air(self._present, whole=False)
        return np.asarray(self._people(air)[0] * self._present)

    def _possible(self, people: Singles, present: Bools) -> Singles:
        inferred = people.clip(_FEWEST, most_people(self._log)) * present
        return np.where(np.isfinite(self._counts), self._counts, inferred)

    @cached_property
    def _released(self) -> Bools:
        """Where nobody can be, what looks like people's CO2 is another source too."""
        uninvited = (self._counts == 0) & (self._chance.mean(axis=0) > _SURE)
        return np.asarray(((self._rows.other_source_log_odds > 0) | uninvited) & self._logged)

    @cached_property
    def _excess(self) -> Singles:
        """Draws of the room's CO2 above outdoor air, as the readings show it."""
        scores = self._scores.paths("level", self._numbers, _LEVEL_LOADINGS)
        return np.asarray(self._rows.level.value(scores) - self._outdoor)

    def _balanced(self, present: Bools, whole: bool, passes: int) -> tuple[Paths, Singles]:
        """Draw air and people, and make them reproduce the log. Also return the air as drawn."""
        air, air_error = self._air(present, whole)
        people, people_error = self._people(air)
        each = self._rows.given.person * np.exp(self._room.person)
        source = each * self._possible(people, present)
        door, inflow, inflow_error = self._doors
        drawn = Balance(source, air, door, inflow)
        is_inferred = self._logged & (self._bounds.air is None)
        leeway = Leeway(
            source=_FLEETING * source * (people_error + _EXERTION),
            air=air * air_error + drawn.mismatch(self._excess) * is_inferred,
            inflow=inflow_error,
            other=np.float32(_RELEASE) * self._released,
            excess=np.where(self._logged, self._rows.level.scale, np.inf),
        )
        balance, excess = smoothed(drawn, self._excess, leeway, passes)
        paths = Paths(
            people=self._possible(balance.source / each, present),
            air=np.maximum(np.minimum(balance.air, _MOST_AIR), self._bounds.least_air),
            door=door,
            door_gain=balance.door_gain(excess),
            outdoor=self._outdoor + self._log.series["outdoor"].astype(np.float32),
            excess=excess,
            released=self._released,
        )
        return paths, air

    def paths(self, *, whole: bool) -> Paths:
        """Finish the draws. If the rows are a `whole` log, each has its own mean air in use.

        Presence is drawn row by row, so a draw may keep its people in while the room is aired in
        a break. Where it then needs far more air than it has in use, and the room is more likely
        empty than not, they are taken to have left.
        """
        trial, air = self._balanced(self._present, whole, passes=1)
        is_aired = trial.air > _AIRED * np.maximum(air, np.exp(self._room.air))
        has_left = is_aired & (self._chance < 0.5) & np.isnan(self._counts)
        return self._balanced(self._present & ~has_left, whole, passes=2)[0]
