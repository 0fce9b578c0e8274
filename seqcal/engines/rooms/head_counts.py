"""Make a room's draws agree with its head counts and seats, by approximate Bayesian computation.

Many more draws are made than are needed, at the counted rows and the busiest ones alone. Those are
kept whose people add up to the counts, and fit into the room. So counts and seats move the air, the
outdoor level and the CO2 of a person, each as far as the readings leave it open. What the kept
draws still miss by is removed by regression (Beaumont, Zhang and Balding, 2002).
"""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.copula import DRAWS, Scores, even_shares
from seqcal.engines.rooms.observations import Observations
from seqcal.engines.rooms.paths import most_people
from seqcal.engines.rooms.posterior import RoomValues
from seqcal.engines.rooms.room_values import DrawnRoom, resampled
from seqcal.util.arrays import Bools, Floats, Ints, Singles, as_singles

_MOST_ROUNDS = 40  # times the draws that are needed
_SPARE = 3  # times the draws that are needed, which should match
_NEARLY_ALL = 0.97  # of the draws; if so many match, they are left as they are
_MOST_COUNTED = 60  # rows
_BUSIEST = 24  # rows
_TOLERANCE = 0.03  # of the logarithm of a number of people
_LEAST_KEPT = 48  # draws that must lie within the tolerance, which otherwise grows
_LASTING = ("outdoor", "door", "air", "people")


class Matched(NamedTuple):
    """A room's values, and the scores of the errors that last, by name."""

    room: DrawnRoom
    lasting: dict[str, Singles]


class HeadCounts:
    """What is stated of the number of people in a room. `source` says how busy each row looks.

    Attributes
    ----------
    rows
        Those at which the draws are compared with it.
    """

    def __init__(self, log: Observations, source: Floats) -> None:
        people, logged = log.get("people"), log.logged()
        counted = np.flatnonzero((people > 0) & logged)
        counted = counted[:: len(counted) // _MOST_COUNTED + 1]
        uncounted = np.flatnonzero(np.isnan(people) & logged)
        busiest = uncounted[np.argsort(source[uncounted])[-_BUSIEST:]]
        self.rows: Bools = np.isin(np.arange(len(log)), np.append(counted, busiest))
        self._counts = people[self.rows]
        self._most = most_people(log)

    def distance(self, people: Singles) -> Floats:
        """Say by what log factor each draw's people, at the `rows`, exceed what is stated."""
        counted = np.isfinite(self._counts)
        missed = too_many = np.zeros(len(people))
        if counted.any():
            missed = np.log(people[:, counted].sum(axis=1) / self._counts[counted].sum())
        if not counted.all():
            too_many = np.log(np.maximum(people[:, ~counted].mean(axis=1) / (self._most + 0.5), 1))
        return np.where(np.abs(missed) > too_many, missed, too_many)


def _adjusted(draws: Singles, distance: Floats, kept: Ints) -> Singles:
    """Move the kept ones of some (draws, 1) to where their regression has no distance."""
    slope = np.cov(draws[:, 0], distance)[0, 1] / max(distance.var(ddof=1), _TOLERANCE**2)
    return as_singles(draws[kept] - slope * distance[kept, None])


def matching(
    draw: Callable[[Scores], tuple[DrawnRoom, Floats]], scores: Scores, stated: Collection[str]
) -> Matched:
    """Keep the draws that match.

    `draw` gives rooms, and the distance that each has. The `stated` values are never adjusted.
    """
    first, distance = draw(scores)
    share = float(np.mean(np.abs(distance) <= _TOLERANCE))
    if share >= _NEARLY_ALL:
        return Matched(first, {})
    rounds = scores.variants(math.ceil(_SPARE / max(share, _SPARE / _MOST_ROUNDS)))
    rooms, distances = zip(*map(draw, rounds), strict=True)
    distance = np.concatenate(distances)
    tolerance = max(_TOLERANCE, np.partition(np.abs(distance), _LEAST_KEPT)[_LEAST_KEPT])
    values = RoomValues(*np.concatenate([room.values for room in rooms], axis=1))
    order = np.argsort(values.air[:, 0])
    kept = order[resampled(np.exp(-((distance[order] / tolerance) ** 2) / 2), even_shares(DRAWS))]
    values = RoomValues._make(
        each[kept] if name in stated else _adjusted(each, distance, kept)
        for name, each in values._asdict().items()
    )
    candidates = np.concatenate([room.candidates for room in rooms])
    lasting = {
        name: _adjusted(np.concatenate([each.lasting(name) for each in rounds]), distance, kept)
        for name in _LASTING
    }
    return Matched(DrawnRoom(values, candidates[kept]), lasting)
