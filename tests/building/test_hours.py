import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rooms import one_room

import seqcal
from seqcal.building.hours import in_hours

WEEK = pd.date_range("2026-03-02", periods=7 * 96, freq="15min")
WALL = ((WEEK - pd.Timestamp(0)) / pd.Timedelta("1s")).to_numpy()
DAY, HOUR = WEEK.day_of_week, WEEK.hour + WEEK.minute / 60


def between(first, last):
    return (first <= HOUR) & (last > HOUR)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Mon-Fri 08:30-15:30", (DAY < 5) & between(8.5, 15.5)),
        ("9-17", between(9, 17)),
        ("daily 0:00 to 24:00", between(0, 24)),
        (
            "Monday, Wed 8-12, 13.15–14; Sat 9-10",
            (np.isin(DAY, [0, 2]) & (between(8, 12) | between(13.25, 14)))
            | ((DAY == 5) & between(9, 10)),
        ),
        ("Sat-Mon 9-10", np.isin(DAY, [5, 6, 0]) & between(9, 10)),
        ("Sun 22:00-07:00", ((DAY == 6) & between(22, 24)) | ((DAY == 0) & between(0, 7))),
    ],
)
def test_hours_are_read_as_people_write_them(text, expected):
    np.testing.assert_array_equal(in_hours(text, WALL), expected)


@given(st.integers(0, 23), st.integers(1, 23))
def test_a_span_has_its_length_on_each_day(start, length):
    assert in_hours(f"{start}-{(start + length) % 24}", WALL).sum() == 7 * 4 * length


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Mon-Fri", "does not end with times"),
        ("Mun 8-9", "'mun'"),
        ("8-25", "no span"),
        ("8:75-9", "cannot be read"),
        ("", "does not end"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(seqcal.InputError, match=message):
        seqcal.Network(one_room(hours=text))
