"""Find the day on which a room's ventilation changed for good, as when a fan is mended."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from seqcal.util.arrays import Floats, Ints
from seqcal.util.times import DAY

_LEAST_HOURS = 1.0  # of use, for a day to count
_FEWEST_DAYS = 2  # on each side
_ROWS_AT_AN_END = 12  # of a day
_KEEPING = 0.95  # the share of the days that must keep to their side


class Split(NamedTuple):
    """The row at which the earlier period ends, and that at which the later one begins.

    They differ if the change came in the middle of a day, which then belongs to neither.
    """

    end: int
    start: int


def day_numbers(wall: Floats, by_night: bool) -> Ints:
    """Number each row's day from the first. A night runs from noon to noon."""
    day = ((wall - by_night * DAY / 2) // DAY).astype(np.int64)
    return np.asarray(day - day.min())


def find_split(days: Ints, used_hours: Floats, air: Floats, least_factor: float) -> Split | None:
    """Find two runs of days, of which nearly each of one had more air than each of the other.

    The arrays have a value for each row. A day's air is its median, which an airing hardly moves.
    """
    hours = used_hours * np.isfinite(air)
    rows = (hours > 0) & (np.bincount(days, hours) >= _LEAST_HOURS)[days]
    by_day = pd.Series(np.log(air[rows] + 1e-3)).groupby(days[rows])
    daily = by_day.median()
    levels, count = daily.to_numpy(), len(daily)
    if count < 2 * _FEWEST_DAYS:
        return None
    sums = np.cumsum(levels - levels.mean())
    places = np.arange(_FEWEST_DAYS, count - _FEWEST_DAYS + 1)
    place = places[(sums[places - 1] ** 2 / (places * (count - places))).argmax()]
    earlier, later = np.median(levels[:place]), np.median(levels[place:])
    step = abs(later - earlier)
    # Each day must lie clearly on its own side, as the weather alone can scatter them widely.
    keeps = np.abs(levels - np.where(np.arange(count) >= place, later, earlier)) < step / 3
    # The change came within a day beside the split, if that day ends or begins on the other side.
    middle, sign = (earlier + later) / 2, np.sign(later - earlier)
    evening = by_day.get_group(daily.index[place - 1]).tail(_ROWS_AT_AN_END).median()
    morning = by_day.get_group(daily.index[place]).head(_ROWS_AT_AN_END).median()
    end = place - (not keeps[place - 1] or sign * (evening - middle) > 0)
    start = place + (not keeps[place] or sign * (morning - middle) < 0)
    if step < np.log(least_factor) or not (keeps[place - 1] or keeps[place]):
        return None
    if np.delete(keeps, np.arange(end, start)).mean() < _KEEPING or end == 0:
        return None
    return Split(*(int(np.argmax(days >= daily.index[day])) for day in (end, start)))
