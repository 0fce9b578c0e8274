"""What-ifs against closed forms, and against the room simulated again."""

import json
from datetime import timedelta

import numpy as np
import pytest
from click.testing import CliRunner
from known_fit import BREAKS, LESSONS, known_fit, known_tracks
from rooms import daily, room_log

from seqcal import InputError
from seqcal.app.cli import main

EXHALED = 5 * 3600 / 150  # ppm an hour, from one person


@pytest.fixture(scope="module")
def exact():
    return known_fit(known_tracks(spread=1))


@pytest.mark.parametrize(("people", "air", "hours"), [(24, 0.8, 1.5), (3, 2.5, 0.25), (40, 9, 8)])
def test_a_gathering_follows_the_closed_form(exact, people, air, hours):
    found = exact.what_if(people=people, air_changes=air, duration=timedelta(hours=hours))
    steady = people * EXHALED / air
    assert found["co2_peak"]["mean"] == pytest.approx(
        420 + steady * (1 - np.exp(-air * hours)), rel=1e-4
    )
    assert found["most_people"]["median"] == pytest.approx(800 * air / EXHALED, rel=1e-4)
    assert found["needed_litres"]["mean"] == pytest.approx(people * 5000 / 800, rel=1e-4)
    minutes = -60 / air * np.log(1 - 800 / steady) if steady > 800 else 1440
    assert found["minutes_to_limit"]["median"] == pytest.approx(minutes, rel=1e-4)
    assert (found["airing"] is None) == (steady <= 800)


def test_a_sealed_room_fills_in_a_line(exact):
    found = exact.what_if(people=10, air_changes=0, duration="30min")
    assert found["co2_peak"]["mean"] == pytest.approx(420 + 5 * EXHALED, rel=1e-4)


def test_a_standard_of_airflow_gives_its_own_needs(exact):
    found = exact.what_if(people=20, air_changes=3, standard="ashrae62.1-classroom")
    assert found["needed_litres"]["mean"] == pytest.approx(100 + 0.6 * 150 / 2.9, rel=0.01)
    assert found["most_people"]["median"] == pytest.approx((125 - 0.6 * 150 / 2.9) / 5, rel=0.01)
    assert exact.what_if(standard="4ach")["most_people"] is None


@pytest.mark.parametrize(("people", "emptied"), [(12, False), (45, True)])
def test_airing_as_advised_keeps_the_room_at_the_limit(exact, people, emptied):
    airing = exact.what_if(people=people)["airing"]
    assert (airing["room_emptied"], airing["rate_assumed"]) == (emptied, False)
    excess = 0.0
    for _ in range(30):
        for minutes, air, count in (
            (airing["for_minutes"]["mean"], 7.0, people * (not emptied)),
            (airing["every_minutes"]["median"], 0.8, people),
        ):
            steady = count * EXHALED / air
            excess = steady + (excess - steady) * np.exp(-air * minutes / 60)
    assert excess == pytest.approx(800, rel=1e-3)


def test_intervals_carry_those_of_the_air_and_of_a_person():
    result = known_fit(known_tracks(spread=1.4), person_co2=None)
    found = result.what_if(people=24, duration="24h")
    excess = {end: ppm - 420 for end, ppm in found["co2_peak"].items()}
    # Two independent errors, within what 128 draws can show.
    expected = 2 * np.hypot(np.log(1.4), 1.96 * np.log(1.2))
    assert np.log(excess["upper"] / excess["lower"]) == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("extra", [0, 1.5, 6])
def test_a_replay_is_the_room_with_that_much_more_air(exact, extra):
    def air(hours):
        return BREAKS(hours) + extra * (LESSONS(hours) > 0)

    _, truth = room_log(LESSONS, air, volume=150, hours=(0, 24), step=1)
    found = exact.what_if(extra_air=extra)["replay"]
    assert found["co2_peak"]["mean"] == pytest.approx(truth["co2"].max(), rel=0.01)
    in_use = truth.loc[truth["people"] > 0, "co2"]
    assert found["co2_occupied_mean"]["mean"] == pytest.approx(in_use.mean(), rel=0.015)


def test_the_extra_air_is_the_least_that_meets(exact):
    extra = exact.answers()["rooms"]["room"]["extra_air_changes"]
    assert 2.8 < extra < 3.3  # 24 people need 3.6 in all, and the sensor's gain is unsure
    results = [exact.what_if(extra_air=x)["replay"]["verdict"]["result"] for x in (2, 4)]
    assert results == ["fails", "meets"]


def test_airing_that_the_tracks_missed_is_not_replayed_twice(exact):
    missed = known_fit(known_tracks(spread=1).assign(air_changes=0.8, air_changes_lower=0.8))
    means = [r.what_if(extra_air=3)["replay"]["co2_occupied_mean"]["mean"] for r in (exact, missed)]
    assert means[1] == pytest.approx(means[0], rel=0.03)


def test_the_command_gives_what_python_does(exact, tmp_path):
    exact.save(tmp_path)
    flags = [
        "what-if",
        str(tmp_path),
        "--people",
        "20",
        "--air-changes",
        "2",
        "--duration",
        "90min",
    ]
    printed = json.loads(CliRunner().invoke(main, [*flags, "--json"]).output)
    assert printed == exact.what_if(people=20, air_changes=2, duration="90min")
    text = " ".join(CliRunner().invoke(main, flags).output.split())
    assert "With 20 people for 90 min at 2 air changes an hour, the CO2 reaches 1560 ppm" in text
    assert "simulated" in text


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({"zone": "rom"}, "Did you mean 'room'"),
        ({"people": -1}, "number of people must be"),
        ({"people": np.nan}, "number of people must be"),
        ({"air_changes": "3"}, "air changes must be"),
        ({"duration": "90"}, "not a duration"),
        ({"duration": "2d"}, "a day at most"),
    ],
)
def test_a_wrong_question_is_one_message(exact, question, message):
    with pytest.raises(InputError, match=message):
        exact.what_if(**question)


def test_unknown_ventilation_must_be_given():
    tracks = known_tracks(daily())
    tracks[[column for column in tracks if "air_changes" in column]] = np.nan
    with pytest.raises(InputError, match="give the air changes"):
        known_fit(tracks).what_if()
    with pytest.raises(InputError, match="cannot be replayed"):
        known_fit(tracks).what_if(air_changes=1, extra_air=1)
    assert known_fit(tracks).what_if(air_changes=1)["airing"] is None


def test_a_room_that_is_fed_through_another_is_tried_with_the_air_that_it_had():
    fed = known_tracks(air=2.0, spread=1)
    fed[[column for column in fed if "air_changes" in column]] = 0.0
    result = known_fit(fed, known_tracks(daily(), zone="hall"))
    result.about["network"]["openings"].append({"between": ["hall", "room"]})
    found = result.what_if("room", extra_air=2)
    assert found["air_changes"]["mean"] == pytest.approx(2, rel=0.01)
    _, truth = room_log(LESSONS, 4.0, volume=150, hours=(0, 24))
    assert found["replay"]["co2_peak"]["mean"] == pytest.approx(truth["co2"].max(), rel=0.02)
