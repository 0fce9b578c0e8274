"""A lasting change of a room's ventilation, as when a fan is mended."""

from typing import NamedTuple

import numpy as np

from seqcal.answers.draws import Draws, ratio
from seqcal.answers.ranges import Range
from seqcal.answers.room_log import RoomLog
from seqcal.answers.verdicts import Judgement, judge
from seqcal.building.standards import Standard

_LEAST_HOURS = 1.0  # of use, for a day to count
_FEWEST_DAYS = 2  # on each side
_LEAST_FACTOR = 2.0
_SURE = 0.95  # the share of the draws that must show it, and of the days that must keep to it


class Period(NamedTuple):
    """The time on one side of a change: its mean air changes in use, and its verdict."""

    air_changes: Range
    judgement: Judgement


class LastingChange(NamedTuple):
    """`time` is the first moment of use after the change."""

    time: float
    before: Period
    after: Period


def _period(log: RoomLog, standard: Standard, draws: Draws) -> Period:
    return Period(Range.around_median(draws.air_in_use), judge(log, standard, draws))


def lasting_change(log: RoomLog, standard: Standard) -> LastingChange | None:
    """Find two runs of days, of which nearly each of one had more air than each of the other."""
    draws = log.draws
    air = log.tracks["air_changes"]
    hours = log.used_hours * np.isfinite(air)
    used = np.bincount(log.days, hours)
    days = np.flatnonzero(used >= _LEAST_HOURS)
    if len(days) < 2 * _FEWEST_DAYS:
        return None
    levels = np.log(ratio(np.bincount(log.days, hours * np.nan_to_num(air)), used)[days] + 1e-3)
    sums = np.cumsum(levels - levels.mean())
    places = np.arange(_FEWEST_DAYS, len(days) - _FEWEST_DAYS + 1)
    place = places[(sums[places - 1] ** 2 / (places * (len(days) - places))).argmax()]
    earlier, later = np.median(levels[:place]), np.median(levels[place:])
    is_later = np.arange(len(days)) >= place
    # Each day must lie clearly on its own side, as the weather alone can scatter them widely.
    if (
        np.mean(np.abs(levels - np.where(is_later, later, earlier)) < abs(later - earlier) / 3)
        < _SURE
    ):
        return None
    pieces = log.days[draws.row] >= days[place]
    before, after = draws.during(~pieces), draws.during(pieces)
    factors = (after.air_in_use / before.air_in_use) ** np.sign(later - earlier)
    if (
        abs(later - earlier) < np.log(_LEAST_FACTOR)
        or np.mean(factors > _LEAST_FACTOR**0.5) < _SURE
    ):
        return None
    time = log.times[(log.days >= days[place]) & log.used][0]
    return LastingChange(float(time), _period(log, standard, before), _period(log, standard, after))
