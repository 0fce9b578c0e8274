"""No statement may contradict the tracks, the readings or another statement."""

import json
import os
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known_fit import known_fit, known_tracks
from rooms import daily, one_room, room_log

import seqcal

MORE = int(os.environ.get("SEQCAL_EXAMPLES", "1"))  # times the examples, for a longer search
STANDARDS = st.sampled_from(["en16798-ii", "bb101", "ashrae62.1", "900ppm", "8L/s"])
STAYS = st.tuples(st.floats(0, 22), st.floats(0.1, 9), st.integers(1, 30))
AIRINGS = st.tuples(st.floats(0, 23), st.floats(0.2, 5), st.floats(2, 10))


@st.composite
def rooms(draw, most_hours):
    """Draw the arguments of `room_log`, and what goes wrong with the log."""

    def periods(kind):
        return [
            (first, first + span, size) for first, span, size in draw(st.lists(kind, max_size=3))
        ]

    first = draw(st.integers(0, 12))
    step = draw(st.sampled_from([1, 5, 15, 60]))
    log = {
        "people": daily(*periods(STAYS)),
        "air": daily(*periods(AIRINGS), otherwise=draw(st.floats(0.2, 4))),
        "hours": (first, first + draw(st.integers(max(1, step // 6), most_hours))),
        "step": step,
        "noise": draw(st.sampled_from([3, 15])),
        "volume": 150,
    }
    return log, draw(st.sampled_from([1000, 2000, np.inf])), draw(st.floats(0, 0.4))


def spoiled(table, ceiling, lost):
    table = table.assign(co2=table["co2"].clip(upper=ceiling))
    return table.drop(table.index[int(0.4 * len(table)) : int((0.4 + lost) * len(table))])


def number(text, pattern):
    found = re.search(pattern, text)
    return found and float(found[1])


def check(result, standard, readings):
    found = json.loads(json.dumps(result.answers(standard), allow_nan=False))["rooms"]["room"]
    text = " ".join(result.summary(standard).split())
    assert not re.search(r"\b(nan|None|inf)\b|–", text)
    tracks = result.tracks
    steps = tracks["time"].diff().shift(-1).dt.total_seconds().fillna(0) / 3600
    steps = steps.where(steps <= max(2, 3 * steps.median()), 0)
    at_ceiling = "The sensor stops at" in text and tracks["co2"] == tracks["co2"].max()
    used = ((tracks["occupied"] >= 0.5) | (tracks["occupied"].isna() & at_ceiling)) & (steps > 0)
    check_use(found, text, tracks, steps, used)
    check_exposure(found, text, tracks, used, readings)
    check_air(found, tracks)
    check_verdict(result, found, text, standard)


def check_use(found, text, tracks, steps, used):
    hours = found["occupied_hours"] or 0
    assert hours == pytest.approx(steps[used].sum(), rel=1e-3)
    assert hours <= found["logged_hours"] * 1.001
    assert ("Who was where" in text) == used.any() == ("It was in use for" in text)
    assert not (used.any() and "obody was found" in text)
    assert sum(day["occupied_hours"] for day in found["days"]) == pytest.approx(hours, rel=1e-3)
    if most := found["most_people"]:
        assert most["mean"] == pytest.approx(tracks["occupancy"][used].max(), rel=1e-3)
        assert most["lower"] <= most["mean"] <= most["upper"]
        possibly_used = steps[used | (tracks["occupied"] > 0)].sum()
        assert found["person_hours"] <= 1.001 * most["mean"] * possibly_used
        stays = map(int, re.findall(r"about (\d+) pe(?:ople|rson) ", text))
        assert max(stays, default=0) <= max(1, number(text, r"by up to (\d+)"))
    for day, first, last in re.findall(r"(\S+) (\d\d:\d\d) to (\d\d:\d\d): (?:about|in use)", text):
        during = tracks["time"].between(f"{day} {first}", f"{day} {last}", inclusive="left")
        assert used[during].all()


def check_exposure(found, text, tracks, used, readings):
    assert found["co2_highest"] <= readings.max() + 0.1
    if (peak := found["co2_peak"]) is None:
        assert "peaked" not in text
        return
    assert tracks["co2"][used].max() - 0.5 <= peak <= found["co2_highest"]
    assert readings.min() - 0.1 <= found["co2_occupied_mean"] <= peak + 0.1
    assert max(day["co2_peak"] or 0 for day in found["days"]) <= peak
    for stated in re.findall(r"peaked at (\d+)", text):
        assert float(stated) == pytest.approx(peak, abs=0.6)
    above = list(found["occupied_hours_above"].values())
    assert sorted(above, reverse=True) == above
    assert above[0] <= found["occupied_hours"] * 1.001
    for threshold, hours in found["occupied_hours_above"].items():
        assert hours == 0 or peak > float(threshold)
    assert ("never read above 1000" in text) == (peak <= 1000)


def check_air(found, tracks):
    for regime in found["regimes"]:
        air = regime["air_changes"]
        assert air["lower"] <= air["mean"] <= air["upper"]
        assert (
            0.8 * tracks["air_changes"].min() <= air["median"] <= 1.2 * tracks["air_changes"].max()
        )
    shares = sum(regime["share_of_occupied_time"] for regime in found["regimes"])
    assert shares == 0 or shares == pytest.approx(1, abs=1e-3)
    if each := found["litres_per_person"]:
        assert {key: each[key] for key in ("median", "lower", "upper")} == found["in_use"][
            "litres_per_person"
        ]
    for estimate in filter(None, found["in_use"].values()):
        assert estimate["lower"] <= estimate["median"] <= estimate["upper"]


def check_verdict(result, found, text, standard):
    verdict = found["verdict"]
    outcome = verdict["result"]
    assert (verdict["probability"] >= 0.9) == (outcome != "unclear")
    assert ("It is unclear whether" if outcome == "unclear" else f"Verdict room {outcome}") in text
    if outcome != "unclear":
        got, needed = number(text, r"got about ([\d.e-]+) L/s"), number(text, r"needed (\d+\.?\d*)")
        pairs = re.findall(
            r"(\d+) (?:on the worst day|for over 20 minutes) \(the limit is (\d+)", text
        )
        pairs += re.findall(r"([\d.]+)% of the time, where (5)%", text)
        margins = [float(limit) - float(value) for value, limit in pairs] or [got - needed]
        assert min(margins) >= 0 if outcome == "meets" else min(margins) <= 0
    if (extra := found["extra_air_changes"]) is not None:
        assert outcome != "meets"
        assert number(text, r"With ([\d.]+) more air change") == extra
        replay = result.what_if(standard=standard, air_changes=1)["replay"]
        assert replay["verdict"]["result"] == "meets"
        assert replay["co2_peak"]["mean"] <= 1.01 * found["co2_peak"]
    if standard == "en16798-ii" and outcome == "meets":
        assert result.answers("en16798-iii")["rooms"]["room"]["verdict"]["result"] == "meets"


@settings(max_examples=25 * MORE, deadline=None, derandomize=True)
@given(rooms(72), STANDARDS, st.integers(0, 3))
def test_of_tracks_that_are_unsure_and_have_holes(room, standard, seed):
    log, ceiling, lost = room
    tracks = spoiled(known_tracks(**log), ceiling, lost)
    rng = np.random.default_rng(seed)
    tracks["occupied"] = (tracks["occupied"] - 0.2 * seed * rng.random(len(tracks))).abs()
    for word in ("occup", "air_changes"):
        tracks.loc[rng.random(len(tracks)) < 0.1 * seed, tracks.filter(like=word).columns] = np.nan
    check(known_fit(tracks), standard, tracks["co2"])


@pytest.mark.slow
@settings(max_examples=4 * MORE, deadline=None, derandomize=True)
@given(rooms(14), STANDARDS, st.booleans())
def test_of_fits_and_runs(room, standard, windowed):
    log, ceiling, lost = room
    readings = spoiled(room_log(**log)[0], ceiling, lost)
    building = one_room(150)
    try:
        result = (
            seqcal.Estimator(building).run(readings) if windowed else seqcal.fit(building, readings)
        )
    except seqcal.InputError as error:
        assert "too few" in str(error)  # noqa: PT017
    else:
        check(result, standard, readings["co2"])


def test_the_check_finds_a_contradiction():
    result = known_fit()
    with pytest.raises(AssertionError):
        check(result, "bb101", pd.Series([400, 1000]))
