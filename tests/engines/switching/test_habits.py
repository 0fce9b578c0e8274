import numpy as np

from seqcal.engines.switching.weekly_prior import WeeklyPrior
from seqcal.util.times import DAY, HOUR

MONDAY = 4 * DAY


def test_a_first_weekend_has_empty_nights_and_open_days():
    seconds = MONDAY + np.arange(0, 5 * DAY, HOUR / 4)
    at_work = (seconds % DAY >= 8 * HOUR) & (seconds % DAY < 16 * HOUR)
    timetable = WeeklyPrior.after(seconds, np.column_stack([~at_work, at_work]).astype(float))
    night, noon = timetable.at(MONDAY + 5 * DAY + HOUR * np.array([2.0, 12.0]))[:, 1]
    assert night < 0.06
    assert abs(noon - 1 / 3) < 0.01  # the room's overall use, and no more
