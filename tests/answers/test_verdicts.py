"""Verdicts, exposure and regimes, where the right answer is known."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from known_fit import BREAKS, LESSONS, known_fit, known_tracks
from rooms import daily, one_room, room_log

import seqcal
from seqcal.app.cli import main


def room(result, standard=None):
    return result.answers(standard)["rooms"]["room"]


def steady(co2, hours=(9, 17), **options):
    """A room that is at one level while it is in use."""
    tracks = known_tracks(daily((*hours, 10)), 2.0, **options)
    in_use = tracks["occupied"].rolling(2, min_periods=1).max() > 0
    wobble = np.arange(len(tracks)) * 7 % 11 - 5
    return tracks.assign(co2=np.where(in_use, co2, 420.0) + wobble)


def test_a_stuffy_school_fails_with_both_regimes_and_its_twin_meets():
    def fitted(air):
        readings, truth = room_log(LESSONS, air, volume=150, hours=(0, 48))
        return room(seqcal.fit(one_room(150), readings)), readings, truth

    found, readings, truth = fitted(BREAKS)
    assert found["verdict"]["result"] == "fails"
    assert found["verdict"]["probability"] > 0.98
    assert found["co2_peak"] == readings["co2"].max()
    assert found["occupied_hours"] == pytest.approx(9, abs=0.5)
    in_use = truth.loc[truth["people"] > 0, "co2"]
    assert found["occupied_hours_above"]["1500"] == pytest.approx(
        (in_use > 1500).sum() / 12, rel=0.1
    )
    shut, aired = found["regimes"]
    assert shut["air_changes"]["lower"] < 0.8 < shut["air_changes"]["upper"] < 1.5
    assert 4 < aired["air_changes"]["lower"] < 7 < aired["air_changes"]["upper"]
    assert shut["share_of_occupied_time"] > 0.95
    # Some draws keep the pupils in while the room is aired, which only the whole log's mean shows.
    each = 0.8 * 150 / 3.6 / 24
    assert shut["litres_per_person"]["median"] == pytest.approx(each, rel=0.25)
    assert found["in_use"]["litres_per_person"]["lower"] < each
    twin, _, _ = fitted(6.0)
    assert twin["verdict"]["result"] == "meets"
    assert twin["extra_air_changes"] is None


def test_brief_airing_is_found_in_a_long_log():
    air = daily((10, 10.33, 6.0), otherwise=0.5)
    people = daily((8.5, 10, 27), (10.33, 12, 19), (13, 15, 27))
    readings, _ = room_log(lambda h: people(h) * (h // 24 % 7 < 5), air, volume=180, hours=(0, 336))
    rates = [r["air_changes"]["mean"] for r in room(seqcal.fit(one_room(180), readings))["regimes"]]
    assert rates == pytest.approx([0.5, 6], rel=0.2)


@pytest.mark.parametrize(
    ("standard", "meets", "near", "fails"),
    [
        ("en16798-i", 870, 970, 1070),
        (None, 1100, 1220, 1340),
        ("EN 16798-III", 1600, 1770, 1950),
        ("bb101", 1350, 1500, 1650),
        ("bb101-mechanical", 900, 1000, 1100),
        ("1200ppm", 1080, 1200, 1320),
        ("+600 ppm", 920, 1020, 1120),
    ],
)
def test_each_limit_lies_where_its_source_puts_it(standard, meets, near, fails):
    found = [room(known_fit(steady(co2)), standard)["verdict"] for co2 in (meets, near, fails)]
    assert [verdict["result"] for verdict in found] == ["meets", "unclear", "fails"]
    assert found[1]["probability_meets"] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    ("standard", "litres"),  # for 10 people on 150 / 2.9 m²
    [
        ("ashrae62.1", 40.5),
        ("ashrae-62.1-classroom", 81),
        ("ashrae62.1-lecture", 53.5),
        ("8L/s", 80),
        ("3ach", 125),
    ],
)
def test_an_airflow_is_judged_against_what_the_people_and_the_floor_need(standard, litres):
    def result(factor, **about):
        tracks = known_tracks(daily((9, 17, 10)), factor * litres * 3.6 / 150)
        return room(known_fit(tracks, **about), standard)["verdict"]["result"]

    assert [result(1.3), result(1.0), result(0.75)] == ["meets", "unclear", "fails"]
    assert result(1.3, doubts=["not converged"]) == "unclear"


@pytest.mark.parametrize(("minutes", "result"), [(10, "meets"), (35, "fails")])
def test_short_peaks_are_allowed_and_longer_ones_are_not(minutes, result):
    tracks = steady(900)
    tracks.loc[120 : 120 + minutes // 5, "co2"] += 1600
    assert room(known_fit(tracks), "bb101")["verdict"]["result"] == result
    assert room(known_fit(tracks))["verdict"]["result"] == result  # 5% of 8 hours is 24 minutes


def test_what_the_log_cannot_decide_is_unclear():
    def verdict(tracks, standard=None):
        found = room(known_fit(tracks), standard)["verdict"]
        return found["result"], found["not_judged"]

    assert verdict(known_tracks(daily())) == ("unclear", "unused")
    assert verdict(steady(3000, (9, 9.3))) == ("unclear", "brief")
    assert verdict(steady(800).assign(occupied=np.nan)) == ("unclear", "not counted")
    assert verdict(steady(800).assign(air_changes=np.nan), "8L/s") == ("unclear", "air unknown")
    clipped = steady(1400).assign(co2=lambda t: t["co2"].clip(upper=1000))
    assert verdict(clipped) == ("unclear", None)
    stove = steady(800)
    stove.loc[130:150, "co2"] += 2000
    assert verdict(stove) == ("fails", None)
    stove.loc[130, "other_source"] = True
    assert verdict(stove) == ("unclear", None)


def test_no_regime_is_the_middle_of_two():
    tracks = known_tracks(daily((8, 16, 12)), daily((8, 12, 6.0), otherwise=0.6), hours=(8, 16))
    found = room(known_fit(tracks))
    assert [regime["air_changes"]["median"] for regime in found["regimes"]] == [0.6, 6]
    assert [regime["share_of_occupied_time"] for regime in found["regimes"]] == [0.5, 0.5]


def test_days_and_the_week_follow_the_rooms_own_clock():
    tracks = known_tracks(daily((13, 14, 6)), hours=(0, 72))  # in UTC, from a Monday
    tracks["time"] = tracks["time"].dt.tz_localize("UTC").dt.tz_convert("Australia/Brisbane")
    found = room(
        known_fit(tracks.drop(range(280, 560)), clock={"dated": True, "zone": "Australia/Brisbane"})
    )
    assert {day["day"]: day["person_hours"] for day in found["days"] if day["person_hours"]} == {
        "2026-03-02": 6,
        "2026-03-04": 6,
    }
    week = found["typical_week"]
    assert (week[0][23], week[0][22], week[1][23], week[2][23]) == (6, 0, None, 6)


def test_rooms_are_ranked_worst_first_and_doubts_by_what_they_could_do():
    levels = {"good": 700, "worst": 3000, "near": 1220, "bad": 1600}
    rooms = [steady(co2, (9, 11), zone=zone, spread=1.4) for zone, co2 in levels.items()]
    result = known_fit(known_tracks(daily(), zone="empty"), *rooms, doubts=["spikes", "misfit"])
    answers = result.answers()
    assert answers["ranking"] == ["worst", "bad", "near", "good", "empty"]
    effects = list(dict.fromkeys(doubt["could_change"] for doubt in answers["doubts"]))
    assert effects == ["everything", "verdict", "figures", "little"]
    assert answers["doubts"][1]["zones"] == ["near", "good"]  # more use cannot save the others
    text = " ".join(result.summary().split())
    assert text.index("Do not rely on this yet") < text.index("2 fail, 2 are unclear and 1 meets")
    assert "not a certificate" in text
    assert "Pareto" not in text + result._repr_html_()


def test_the_standard_is_kept_and_can_be_changed(tmp_path):
    readings, _ = room_log(hours=(7, 12))
    readings.to_csv(tmp_path / "log.csv")
    (tmp_path / "room.toml").write_text(
        '[data]\nfiles = ["log.csv"]\n[run]\nstandard = "bb101"\n'
        '[zones.room]\nvolume = 90\nsensors = { co2 = "co2" }\n'
    )

    def standard(*words):
        done = CliRunner().invoke(main, [str(word) for word in words])
        assert done.exit_code == 0, done.output
        stored = json.loads((tmp_path / "out/summary.json").read_bytes())
        return stored["rooms"]["room"]["verdict"]["standard"]

    assert standard("fit", tmp_path / "room.toml", "--out", tmp_path / "out") == "bb101"
    assert standard("report", tmp_path / "out", "--standard", "900ppm") == "900ppm"
    assert standard("report", tmp_path / "out") == "bb101"
    stored = json.loads((tmp_path / "out/summary.json").read_bytes())
    assert stored == seqcal.LogFit.load(tmp_path / "out").answers()
    flags = ["--out", tmp_path / "out", "--standard", "5ach", "--step", "2h"]
    assert standard("run", tmp_path / "room.toml", *flags) == "5ach"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("bb102", "Did you mean 'bb101'"),
        ("0ppm", "Or give a target"),
        ("300ppm", r"write \+300ppm"),
    ],
)
def test_a_wrong_standard_is_refused_before_any_work(name, message):
    with pytest.raises(seqcal.InputError, match=message):
        seqcal.fit(one_room(), pd.DataFrame(), standard=name)


def test_a_rate_that_was_tried_briefly_and_vaguely_is_no_regime():
    tracks = known_tracks(air=daily((8.5, 9, 4.0), otherwise=1.0))
    assert len(room(known_fit(tracks))["regimes"]) == 2
    tracks.loc[tracks["air_changes"] > 1, ["air_changes_lower", "air_changes_upper"]] = 2, 18
    assert len(room(known_fit(tracks))["regimes"]) == 1


@pytest.mark.slow
def test_a_run_names_a_brief_release_between_its_rows():
    other = daily((6.52, 6.57, 400))
    readings, _ = room_log(daily(), 2.0, hours=(6, 8), other=other, step=1)
    run = seqcal.Estimator(one_room(occupancy=0)).run(readings)
    assert "another source" in run.summary()
