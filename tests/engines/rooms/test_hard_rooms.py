"""Ordinary rooms in which CO2 is easily misread, and sensors that should not be believed."""

import numpy as np
import pandas as pd
import pytest
from rooms import at, daily, holds, in_use, one_room, room_log, verdict

import seqcal

THREE_DAYS = (0, 72)
WARD = {"people": daily((10, 11, 7), (15, 17, 6), otherwise=5), "air": 0.7, "volume": 130}


def ward_log(**changes):
    return room_log(**WARD, hours=THREE_DAYS, start=1410, **changes)[0]


def drifting_crowd(hours):
    """Fifty people, who come one by one and go one by one."""
    rng = np.random.default_rng(1)
    comes, goes = (
        rng.normal(mean, 1.2, (3, 50, 1)) + 24 * np.arange(3)[:, None, None] for mean in (10, 17)
    )
    return ((comes <= hours) & (hours < goes)).sum(axis=(0, 1)) * 1.0


def test_a_room_that_is_never_empty_is_not_taken_for_outdoor_air():
    result = seqcal.fit(one_room(130), ward_log())
    assert verdict(result) == "fails"
    assert result.tracks["outdoor_co2"].between(370, 480).all()
    assert in_use(result, "air_changes").holds(0.7)
    assert in_use(result, "litres_per_person").median == pytest.approx(4.85, rel=0.2)
    assert result.tracks["occupied"].min() > 0.9


def test_a_run_of_that_room_finds_people_from_its_first_window():
    run = seqcal.Estimator(one_room(130)).run(ward_log()[:100])
    assert run.rooms["occupied"].min() > 0.9
    assert verdict(run) == "fails"


def test_a_crowd_that_drifts_in_and_out_has_its_air_inside_the_interval():
    readings, truth = room_log(drifting_crowd, 1.8, volume=550, hours=THREE_DAYS)
    result = seqcal.fit(one_room(550), readings)
    assert in_use(result, "air_changes").holds(1.8)
    litres = 1.8 * 550 / 3.6 / truth["people"][truth["people"] > 0].mean()
    assert in_use(result, "litres_per_person").median == pytest.approx(litres, rel=0.2)


def test_where_people_and_air_cannot_be_told_apart_a_head_count_is_asked_for_and_settles_it():
    steady = room_log(daily(otherwise=6), 1.5, volume=120, hours=(10, 15), start=1020)[0]
    alone = seqcal.fit(one_room(120), steady)
    assert "One head count" in " ".join(alone.summary().split())
    assert in_use(alone, "air_changes").holds(1.5)
    counted = seqcal.fit(
        one_room(120), steady, counts=pd.DataFrame({"people": 6}, steady.index[[30]])
    )
    assert in_use(counted, "air_changes").median == pytest.approx(1.5, rel=0.2)
    assert in_use(counted, "air_changes").width < in_use(alone, "air_changes").width / 2


def test_an_airtight_classroom_is_empty_at_night():
    lessons = daily((8.5, 10, 24), (10.5, 12, 24), (13, 14.5, 24))
    air = daily(
        (8.5, 10, 0.7),
        (10, 10.5, 3.5),
        (10.5, 12, 0.7),
        (12, 13, 3.5),
        (13, 14.5, 0.7),
        otherwise=0.06,
    )
    result = seqcal.fit(
        one_room(200), room_log(lessons, air, volume=200, hours=THREE_DAYS, start=1000)[0]
    )
    room = result.answers()["rooms"]["room"]
    assert room["occupied_hours"] == pytest.approx(13.5, rel=0.2)
    assert 350 < room["co2_outdoor"] < 500
    assert verdict(result) == "fails"


def test_readings_two_hours_apart_make_no_crowd():
    at_home = daily((8, 18, 0), otherwise=2)
    result = seqcal.fit(
        one_room(150), room_log(at_home, 0.6, volume=150, hours=(0, 120), step=120, start=800)[0]
    )
    assert in_use(result, "air_changes").holds(0.6)
    assert result.tracks["occupancy"].max() < 5


@pytest.mark.parametrize("step", [-130, 110])
def test_a_recalibration_is_no_crowd(step):
    readings, _ = room_log(hours=THREE_DAYS)
    readings.loc["2026-03-03 02:00":, "co2"] += step
    result = seqcal.fit(one_room(), readings)
    assert result.answers()["rooms"]["room"]["occupied_hours"] == pytest.approx(19.5, rel=0.1)
    assert at(result, 48)["outdoor_co2"] - at(result, 23)["outdoor_co2"] == pytest.approx(
        step, abs=25
    )


def test_a_sensor_that_sticks_below_outdoor_air_is_frozen():
    readings, _ = room_log(hours=THREE_DAYS)
    readings.loc["2026-03-02 20:00":"2026-03-03 06:00", "co2"] = 300
    result = seqcal.fit(one_room(), readings)
    assert result.doubts["kind"].tolist() == ["frozen"]
    assert at(result, 50)["occupied"] < 0.1
    assert at(result, 50)["outdoor_co2"] == pytest.approx(420, abs=15)


def test_an_error_code_in_an_hourly_mean_is_no_crowd():
    readings, _ = room_log(hours=THREE_DAYS)
    hourly = readings.resample("h").mean()
    hourly.loc["2026-03-03 14:00", "co2"] += 65535 / 12
    room = seqcal.fit(one_room(), hourly).answers()["rooms"]["room"]
    assert room["most_people"]["mean"] < 9
    assert room["co2_peak"] < 1400


def test_breath_on_the_sensor_fails_no_room():
    readings, _ = room_log(daily((9.5, 13, 4)), 2.6, hours=(9, 12.5), step=1)
    for first in (70, 140):
        readings.iloc[first : first + 15, 0] += np.round(1800 * np.exp(-np.arange(15) / 3.5))
    result = seqcal.fit(one_room(), readings)
    assert verdict(result) == "meets"
    assert result.tracks["occupancy"].max() < 9


def test_a_short_airing_is_seen():
    air = daily((14.5, 14.67, 15), otherwise=0.6)
    readings, _ = room_log(daily(otherwise=1), air, volume=35, hours=(14, 15.2), step=1, start=1150)
    result = seqcal.fit(one_room(35), readings)
    assert holds(at(result, 14.55), "air_changes", 15)
    assert at(result, 14.5)["air_changes"] > 5 * at(result, 15)["air_changes"]


@pytest.mark.parametrize(
    ("column", "spoil"),
    [
        ("co2", lambda co2: co2 + 7300),
        ("co2", lambda co2: co2 / 4),
        ("co2", lambda co2: 900 + np.random.default_rng(0).normal(0, 250, len(co2))),
        ("Office eCO2", lambda co2: co2),
    ],
    ids=["high", "low", "noise", "volatile compounds"],
)
@pytest.mark.parametrize("job", ["fit", "run"])
def test_a_sensor_that_is_not_to_be_believed_gets_no_verdict(column, spoil, job):
    readings = pd.DataFrame(
        {column: spoil(room_log(air=3, hours=(6, 17))[0]["co2"])}, room_log(hours=(6, 17))[0].index
    )
    room = one_room(sensors={"co2": column})
    result = seqcal.fit(room, readings) if job == "fit" else seqcal.Estimator(room).run(readings)
    assert verdict(result) == "unclear"
    assert job == "fit" or result.rooms[["occupancy", "air_changes"]].iloc[-1].isna().all()
    assert "Do not rely on this yet" in result.summary()
    assert "suspect sensor" in {each.kind for each in result.diagnostics}


def test_neither_the_rate_of_the_readings_nor_the_seed_moves_the_headlines():
    readings, _ = room_log(drifting_crowd, 1.8, volume=550, hours=THREE_DAYS, step=1)
    first = seqcal.fit(one_room(550), readings)
    for other in (
        seqcal.fit(one_room(550), readings, seed=5),
        seqcal.fit(one_room(550), readings.resample("5min").mean()),
    ):
        for name in ("air_changes", "litres_per_person", "person_hours"):
            assert in_use(other, name).median == pytest.approx(in_use(first, name).median, rel=0.15)
