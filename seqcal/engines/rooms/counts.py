"""Make a room's draws agree with its head counts, by approximate Bayesian computation.

Many more draws are made than are needed, at the counted rows alone. Those whose people add up to
the counts are kept. So the counts move the air, the outdoor level and the CO2 of a person, each as
far as the readings leave it open.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.copula import DRAWS, Scores, even_shares
from seqcal.engines.rooms.observations import Observations
from seqcal.engines.rooms.posterior import RoomValues
from seqcal.engines.rooms.room_values import DrawnRoom, resampled
from seqcal.util.arrays import Bools, Singles

_ROUNDS = 40  # times the draws that are needed
_MOST_ROWS = 60
_TOLERANCE = 0.03  # of the logarithm of the counts' sum
_LEAST_KEPT = 48  # draws that must lie within the tolerance, which otherwise grows
_LASTING = ("outdoor", "door", "air", "people")


class Counted(NamedTuple):
    """A room's values, and the scores of the errors that last, by name."""

    room: DrawnRoom
    lasting: dict[str, Singles]


def counted_rows(log: Observations) -> Bools:
    """Choose among the logged rows in which people were counted."""
    rows = np.flatnonzero((log.get("people") > 0) & log.logged())
    chosen = np.zeros(len(log), bool)
    chosen[rows[:: len(rows) // _MOST_ROWS + 1]] = True
    return chosen


def matching(
    counts: float, draw: Callable[[Scores], tuple[DrawnRoom, Singles]], scores: Scores
) -> Counted:
    """Keep the draws that match a sum of counts. `draw` gives rooms, and the sum that each has."""
    rounds = scores.variants(_ROUNDS)
    rooms, sums = zip(*map(draw, rounds), strict=True)
    distance = np.abs(np.log(np.concatenate(sums) / counts))
    tolerance = max(_TOLERANCE, np.partition(distance, _LEAST_KEPT)[_LEAST_KEPT])
    values = np.concatenate([room.values for room in rooms], axis=1)
    order = np.argsort(values[0, :, 0])
    kept = order[resampled(np.exp(-((distance[order] / tolerance) ** 2) / 2), even_shares(DRAWS))]
    candidates = np.concatenate([room.candidates for room in rooms])
    lasting = {
        name: np.concatenate([each.lasting(name) for each in rounds])[kept] for name in _LASTING
    }
    return Counted(DrawnRoom(RoomValues(*values[:, kept]), candidates[kept]), lasting)
