"""The joint draws of a fit: each obeys the mass balance, and the answers are made of them."""

import numpy as np
import pytest
from rooms import at, daily, in_use, one_room, room_log

import seqcal

AIR = daily((11, 11.5, 6), otherwise=0.9)
READINGS, TRUTH = room_log(air=AIR, hours=(0, 48))


@pytest.fixture(scope="module")
def result():
    return seqcal.fit(one_room(), READINGS)


def test_each_draw_reproduces_the_log_under_the_mass_balance(result):
    paths = result.paths["room"]
    people, air, outdoor, excess = (each.astype(float) for each in paths[1:5])
    steady = people * paths.person_co2[:, None] * 3.6e9 / 90 / air
    simulated = excess.copy()
    for row in range(1, len(paths.times)):
        kept = np.exp(-air[:, row - 1] / 12)
        simulated[:, row] = steady[:, row - 1] * (1 - kept) + simulated[:, row - 1] * kept
    errors = np.sqrt(((outdoor + simulated - READINGS["co2"].to_numpy()) ** 2).mean(axis=1))
    assert np.median(errors) < 0.03 * np.ptp(READINGS["co2"])
    assert errors.max() < 0.06 * np.ptp(READINGS["co2"])


def test_the_tracks_and_the_answers_are_those_of_the_draws(result):
    paths = result.paths["room"]
    people, air = paths.people.astype(float)[:, :-1], paths.air_changes.astype(float)[:, :-1]
    np.testing.assert_allclose(result.tracks["occupied"][:-1], (people > 0).mean(axis=0))
    np.testing.assert_allclose(
        result.tracks["occupancy"][:-1], np.median(people, axis=0), rtol=2e-3
    )
    used = people > 0
    expected = {
        "air_changes": (air * used).sum(axis=1) / used.sum(axis=1),
        "litres_per_person": (air * used).sum(axis=1) * 90 / 3.6 / people.sum(axis=1),
        "person_hours": people.sum(axis=1) / 12,
    }
    for name, draws in expected.items():
        assert in_use(result, name) == pytest.approx(
            np.quantile(draws, [0.5, 0.025, 0.975]), rel=1e-3
        )


def test_a_saved_fit_gives_the_same_answers(result, tmp_path):
    result.save(tmp_path)
    again = seqcal.LogFit.load(tmp_path).answers()["rooms"]["room"]
    for key in ("in_use", "verdict", "extra_air_changes"):
        assert again[key] == result.answers()["rooms"]["room"][key]


def test_the_remedy_works_and_is_not_far_too_much(result):
    extra = result.answers()["rooms"]["room"]["extra_air_changes"]
    in_hours = daily((8, 11, 1), (12.5, 16, 1))

    def level(more):
        _, truth = room_log(air=lambda hours: AIR(hours) + more * in_hours(hours), hours=(0, 48))
        return (truth["co2"][truth["people"] > 0] - 420).quantile(0.95)

    assert level(extra) < 800 < level(0.5 * extra)


def test_a_log_of_several_weeks_is_no_surer_than_one_week_s():
    week, month = (
        seqcal.fit(one_room(), room_log(hours=(0, 24 * days), step=10)[0]) for days in (7, 24)
    )
    assert month.tracks["occupancy"].notna().all()
    assert at(month, 20 * 24 + 9)["occupancy"] == pytest.approx(6, rel=0.1)
    assert in_use(month, "person_hours").width == pytest.approx(
        in_use(week, "person_hours").width, rel=0.15
    )
