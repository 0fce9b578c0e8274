"""Window policies, as the stream of readings drives them."""

from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rooms import one_room

from seqcal import Expanding, InputError, Network, Sliding, WindowPolicy
from seqcal.app.buffer import RowBuffer
from seqcal.core.intake import Intake
from seqcal.util.times import Clock, span, span_text

ONE_SENSOR = Intake(Network(one_room()))


def windows(policy, times, chunk=10**6):
    stream, found = RowBuffer(policy, ONE_SENSOR), []
    times = np.asarray(times, dtype=float)
    for first in range(0, len(times), chunk):
        stream.add(times[first : first + chunk], np.ones((len(times[first : first + chunk]), 1)))
        while (rows := stream.next_window(Clock())) is not None:
            found.append(rows.window.times.tolist())
    return found


def ends(found):
    return [(window[0], window[-1]) for window in found]


spans = st.integers(2, 9) | st.sampled_from(["45s", "3min", "10min", "3h"])
policies = st.builds(Sliding, spans, spans) | st.builds(Expanding, spans, spans)
clocks = st.lists(st.sampled_from([60.0] * 9 + [1, 59.5, 300, 4e4]), max_size=60).map(np.cumsum)


@given(policies, clocks, st.integers(1, 7))
def test_windows_do_not_depend_on_how_rows_arrive_or_on_what_follows(policy, times, chunk):
    found = windows(policy, times)
    assert windows(policy, times, chunk) == found
    assert all(len(window) >= 2 for window in found)
    assert (np.diff([window[-1] for window in found]) > 0).all()
    for count in range(1, len(found) + 1, 3):
        assert windows(policy, times[times <= found[count - 1][-1]]) == found[:count]


@given(st.integers(2, 12), st.integers(1, 15), st.integers(0, 50))
def test_counts(size, step, rows):
    last = range(size - 1, rows, step)
    assert ends(windows(Sliding(size, step), range(rows))) == [(e + 1 - size, e) for e in last]
    assert ends(windows(Expanding(size, step), range(rows))) == [(0, e) for e in last]


@given(st.integers(2, 12), st.integers(1, 15), st.sampled_from([0, 1.7e9]))
def test_durations_equal_counts_on_an_even_clock(size, step, origin):
    times = origin + 60 * np.arange(50)
    expected = windows(Sliding(size, step), times)
    assert windows(Sliding(f"{size}min", f"{step}min"), times) == expected


def test_jitter_does_not_move_the_steps():
    times = 60 * np.arange(200) + np.random.default_rng(0).uniform(-1, 1, 200)
    last = [round(window[-1] / 60) for window in windows(Sliding("40min", "10min"), times)]
    assert last == list(range(39, 200, 10))


@pytest.mark.parametrize("policy", [Sliding(20, 5), Sliding("20min", "5min"), Expanding(20, 5)])
@pytest.mark.parametrize("before", [30, 32, 34])
def test_no_window_spans_a_night_without_readings(policy, before):
    times = np.append(60 * np.arange(before), 50_000 + 60 * np.arange(30))
    found = windows(policy, times)
    assert all(np.diff(window).max() == 60 and len(window) >= 3 for window in found)
    assert found[-1][-1] > times[-6]


@pytest.mark.parametrize("policy", [Sliding(6, 2), Sliding("6min", "2min"), Sliding(6, 1)])
def test_one_date_far_ahead_holds_nothing_up(policy):
    times = 60.0 * np.arange(20)
    assert windows(policy, np.insert(times, 9, 1e8), chunk=1) == windows(policy, times)


def test_a_policy_that_does_not_advance_is_refused():
    class Stuck(WindowPolicy):
        def select(self, times, previous):
            return slice(0, 3)

    with pytest.raises(InputError, match=r"Stuck\.select must"):
        windows(Stuck(), range(9))


@pytest.mark.parametrize(
    "value", ["1h30min", "5400s", timedelta(hours=1.5), np.timedelta64(90, "m")]
)
def test_forms_of_a_duration(value):
    assert span(value) == span(span_text(span(value))) == timedelta(seconds=5400)


@pytest.mark.parametrize("size", [1, 0, "-3", 2.5, True, None, "", "2 weeks", timedelta(0)])
def test_wrong_sizes(size):
    with pytest.raises(InputError, match=r"readings|duration"):
        Sliding(size)
