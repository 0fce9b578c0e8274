"""The least of each kind of remedy with which a room's replayed log meets its standard."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from seqcal.answers.ranges import Range
from seqcal.answers.replay import Replayer, Routine
from seqcal.answers.verdicts import Judgement

Amount = TypeVar("Amount")

_EXTRA_AIR = sorted({float(f"{extra:.2g}") for extra in np.geomspace(0.05, 20, 100)})
_ROUTINES = [Routine(*each) for each in [(5, 60), (5, 30), (5, 20), (10, 30), (10, 20), (60, 60)]]


class Remedy(NamedTuple, Generic[Amount]):
    """How much of it, and the chance that the room then meets the standard."""

    amount: Amount
    chance: float


class Remedies(NamedTuple):
    """Each is None if no amount of it would do.

    Attributes
    ----------
    extra_air
        Air changes an hour while the room is in use.
    most_people
        At any one time.
    airing
        With the windows wide open, while the room is in use.
    """

    extra_air: Remedy[float] | None = None
    most_people: Remedy[int] | None = None
    airing: Remedy[Routine] | None = None


def _least(
    amounts: Sequence[Amount], judged: Callable[[Amount], Judgement]
) -> Remedy[Amount] | None:
    """Find the first amount that will do, of some that do ever more."""
    place = bisect_left(amounts, True, key=lambda amount: judged(amount).result == "meets")
    return Remedy(amounts[place], judged(amounts[place]).chance) if place < len(amounts) else None


def remedies(replayer: Replayer, crowd: float, wide_open: Range) -> Remedies:
    """Try more air, fewer people than the `crowd`, and airing with so many air changes an hour."""
    return Remedies(
        _least(_EXTRA_AIR, replayer.with_extra_air),
        _least(range(round(crowd), 0, -1), replayer.with_at_most),
        _least(_ROUTINES, lambda routine: replayer.with_airing(routine, wide_open)),
    )
