"""Each standard, the rebreathed fraction and the energy, against examples worked by hand."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from attrs import evolve
from rooms import OUTDOOR, START, daily, one_room, room_log

import seqcal
from seqcal import Airflow, Boundary, Column, Exchange, Limit, Standard

VOLUME, AREA, PEOPLE, AIR = 180, 50, 20, 2.0
LITRES = AIR * VOLUME / 3.6  # 100 L/s
LESSONS = daily((9, 12, PEOPLE), (13, 15, PEOPLE))
READINGS, TRUTH = room_log(LESSONS, AIR, volume=VOLUME, hours=(0, 48), noise=2)
IN_USE = TRUTH["co2"].rolling(2).mean().shift(-1)[TRUTH["people"] > 0]  # halfway through each step


@cache
def fitted(temperature=None, **zone):
    """Fit the room, with its people and its air stated exactly."""
    stated = {
        "ambient": Boundary(co2=OUTDOOR, temperature=temperature),
        "exchanges": [Exchange(("Atm", "room"), Column("flow"))],
    }
    building = one_room(VOLUME, stated, occupancy=Column("people"), leakage=0, area=AREA, **zone)
    building = evolve(building, zones={"room": evolve(building.zones["room"], offset={"co2": 0})})
    weather = np.where(READINGS.index.hour < 12, 50.0, 32.0)
    columns = {"people": TRUTH["people"], "flow": LITRES / 1e3, "outside (°F)": weather}
    return seqcal.fit(building, READINGS.assign(**columns))


def room(standard=None, **zone):
    return fitted(**zone).answers(standard)["rooms"]["room"]


@pytest.mark.parametrize(
    ("use", "family", "each", "per_area"),
    [
        (None, "ashrae62.1", 2.5, 0.3),
        ("primary", "ashrae62.1", 5, 0.6),
        *((None, f"ashrae62.1-{kind}", *figures) for kind, figures in {
            "classroom": (5, 0.6), "lecture": (3.8, 0.3), "nursery": (5, 0.9),
            "laboratory": (5, 0.9), "library": (2.5, 0.6), "restaurant": (3.8, 0.9),
            "shop": (3.8, 0.6), "gym": (10, 0.9), "auditorium": (2.5, 0.3), "bedroom": (2.5, 0.3),
        }.items()),
        (None, "ashrae241", 15, 0),
        ("primary", "ashrae241", 20, 0),
        *((None, f"ashrae241-{kind}", each, 0) for kind, each in {
            "classroom": 20, "shop": 20, "lecture": 25, "restaurant": 30, "ward": 35, "gym": 40,
        }.items()),
    ],
)  # fmt: skip
def test_standards_of_airflow(use, family, each, per_area):
    verdict = room(family, use=use, air_cleaner=0)["verdict"]
    needed = PEOPLE * each + AREA * per_area
    assert verdict["measured"] == pytest.approx([LITRES, needed], rel=0.06)
    if abs(needed / LITRES - 1) > 0.25:
        assert verdict["result"] == ("meets" if needed < LITRES else "fails")


def test_an_air_cleaner_counts_for_ashrae_241_and_lowers_no_co2():
    assert room("ashrae241")["verdict"]["result"] == "unclear"  # as it may have filters
    cleaned = room("ashrae241", air_cleaner=1080)["verdict"]
    assert cleaned["result"] == "meets"
    assert cleaned["measured"] == pytest.approx([LITRES + 300, 15 * PEOPLE], rel=0.06)
    for standard in ("en16798-ii", "ashrae62.1-gym"):
        assert room(standard, air_cleaner=1080)["verdict"] == room(standard)["verdict"]


@pytest.mark.parametrize(
    ("standard", "activity", "ppm"),
    [
        ("en16798-i", None, 550),
        (None, None, 800),
        ("en16798-iii", None, 1350),
        ("en16798-i", "sleeping", 380),
        (None, "sleeping", 550),
    ],
)
def test_limits_above_outdoor_air(standard, activity, ppm):
    verdict = room(standard, activity=activity)["verdict"]
    assert verdict["measured"] == pytest.approx([(ppm < IN_USE - OUTDOOR).mean()], abs=0.02)
    assert verdict["severity"] == pytest.approx((IN_USE.quantile(0.95) - OUTDOOR) / ppm, rel=0.01)


def test_bb101_is_a_classrooms_standard_and_its_day_includes_the_break():
    verdict = room(use="primary")["verdict"]
    school_day = TRUTH["co2"].between_time("09:00", "15:00").mean()
    assert verdict["standard"] == "bb101"
    assert verdict["measured"][0] == pytest.approx(school_day, rel=0.01)
    assert school_day < IN_USE.mean() - 50
    assert [room(name)["verdict"]["result"] for name in ("bb101", "bb101-mechanical")] == [
        "meets",
        "fails",
    ]


@pytest.mark.parametrize("air", [2.0, 1.0, 0.3])
def test_icone(air):
    readings, truth = room_log(LESSONS, air, volume=VOLUME, hours=(0, 48), noise=2)
    building = one_room(VOLUME, occupancy=Column("people"), standard="icone")
    result = seqcal.fit(building, readings.assign(people=truth["people"]))
    co2 = truth["co2"].rolling(2).mean().shift(-1)[truth["people"] > 0]
    between, above = co2.between(1000, 1700).mean(), (co2 > 1700).mean()
    index = 2.5 / np.log10(2) * np.log10(1 + between + 3 * above)
    verdict = result.answers()["rooms"]["room"]["verdict"]
    assert verdict["measured"] == pytest.approx([index], abs=0.1)
    assert verdict["result"] == ("fails" if index > 4.5 else "meets")


def test_the_rebreathed_fraction():
    found = room()["rebreathed_fraction"]
    assert found["median"] == pytest.approx((IN_USE.mean() - OUTDOOR) / 38_000, rel=0.01)
    assert found["lower"] < found["median"] < found["upper"]


def test_the_risk_of_infection_goes_with_all_clean_air():
    result = fitted(air_cleaner=0)
    assert result.what_if()["relative_risk"] is None
    assert result.what_if(air_changes=2 * AIR)["relative_risk"]["median"] == pytest.approx(
        0.5, 0.06
    )
    cleaned = result.what_if(air_cleaner=3 * AIR * VOLUME)
    assert cleaned["relative_risk"]["median"] == pytest.approx(0.25, rel=0.06)
    assert cleaned["co2_peak"] == result.what_if()["co2_peak"]


@pytest.mark.parametrize("temperature", [5.0, Column("outside (°F)")])
def test_the_air_of_an_empty_room_and_its_heat(temperature):
    found = room(temperature=temperature)["empty_air"]
    assert found["share"]["median"] == pytest.approx(19 / 24, abs=0.03)
    # 20 °C indoors. The logged weather has 10 °C until noon, and 0 °C after.
    colder = 15 if temperature == 5.0 else np.where(TRUTH.index.hour < 12, 10, 20)
    kwh_a_change = pd.Series(1200 * VOLUME * colder / 3.6e6 / 12, TRUTH.index)[:-1]
    empty = TRUTH["people"][:-1] == 0
    assert found["heat_kwh"]["median"] == pytest.approx(AIR * kwh_a_change[empty].sum(), rel=0.1)
    cleared = empty & (TRUTH["co2"][:-1] < OUTDOOR + 100)
    saving = (AIR - 0.2) * kwh_a_change[cleared].sum()
    assert found["saving_kwh"]["median"] == pytest.approx(saving, rel=0.12)
    assert room()["empty_air"]["heat_kwh"] is None


def test_a_timer_that_co2_cannot_show_stays_inside_the_interval():
    readings, truth = room_log(
        LESSONS, daily((7, 18, 4), otherwise=0.2), volume=VOLUME, hours=(0, 96)
    )
    result = seqcal.fit(one_room(VOLUME), readings)
    share = result.answers()["rooms"]["room"]["empty_air"]["share"]
    assert share["lower"] < truth["air"][truth["people"] == 0].sum() / truth["air"].sum()
    assert share["upper"] > 19 / 24 - 0.03  # as a fan that never stops would look the same
    assert "CO2 cannot show" in " ".join(result.summary().split())


OWN = """
[standards.kiwi]
title = "Our schools' rule"
limits = [{ kind = "sustained", ppm = 800, minutes = 200 }]
[zones.room]
volume = 180
sensors = { co2 = "co2" }
"""


def test_a_building_file_states_its_own_standard_and_its_folder_keeps_it(tmp_path):
    (tmp_path / "own.toml").write_text(OWN + 'standard = "kiwi"\n')
    seqcal.fit(seqcal.load_building(tmp_path / "own.toml"), READINGS, tmp_path / "out")
    result = seqcal.LogFit.load(tmp_path / "out")
    assert "meets Our schools' rule" in result.summary()  # as no lesson lasts that long
    assert result.answers("800ppm")["rooms"]["room"]["verdict"]["result"] == "fails"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("sustained", "sustaned", "Did you mean 'sustained'"),
        ("minutes = 200", "share = 0.1", "has no `share`"),
        ("title", "airflow = { per_person = 8 }\ntitle", "either `limits` or an `airflow`"),
        ("volume = 180", 'volume = 180\nstandard = "kiwy"', "Did you mean 'kiwi'"),
        ("volume = 180", "volume = 180\narea = 650", "m high"),
        ("volume = 180", "volume = 180\nair_cleaner = 0.1", "m³ an hour"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, cause):
    (tmp_path / "own.toml").write_text(OWN.replace(old, new))
    with pytest.raises(seqcal.InputError, match=cause):
        seqcal.load_building(tmp_path / "own.toml")


def test_each_room_of_a_building_has_its_own_standard():
    own = {
        "strict": Standard(limits=[Limit("level", 900, share=0.1)]),
        "lax": Standard(airflow=Airflow(air_changes=0.5)),
    }
    kinds = {"a": {"use": "classroom"}, "b": {"standard": "strict"}, "c": {"standard": "lax"}}
    zones = {n: seqcal.Zone(VOLUME, sensors={"co2": n}, **kind) for n, kind in kinds.items()}
    readings = pd.DataFrame(dict.fromkeys(zones, READINGS["co2"]))
    result = seqcal.fit(seqcal.Building(zones=zones, standards=own), readings)
    verdicts = {n: each["verdict"] for n, each in result.answers()["rooms"].items()}
    assert {n: (each["standard"], each["result"]) for n, each in verdicts.items()} == {
        "a": ("bb101", "meets"),
        "b": ("strict", "fails"),
        "c": ("lax", "meets"),
    }


def test_a_bedroom_gets_figures_by_night():
    asleep = daily((0, 7, 2), (23, 24, 2))
    readings, truth = room_log(asleep, 1.1, volume=30, each=3, hours=(12, 84))
    found = seqcal.fit(one_room(30, activity="sleeping"), readings).answers()["rooms"]["room"]
    assert found["verdict"]["result"] == "fails"
    assert [night["night"] for night in found["nights"]] == [f"2026-03-0{d}" for d in (2, 3, 4)]
    for night in found["nights"]:
        assert night["occupied_hours"] == pytest.approx(8, abs=0.3)
        assert night["co2_occupied_mean"] == pytest.approx(
            truth["co2"][truth["people"] > 0].mean(), 0.02
        )


def test_stated_hours_bind_the_verdict():
    people = daily((7.5, 15, 4), (19, 21, 25))  # of whom the first come before the hours begin
    readings, _ = room_log(people, 1.5, volume=VOLUME, hours=(0, 72))
    assert readings.index[0] == START

    def judged(standard, **zone):
        result = seqcal.fit(one_room(VOLUME, **zone), readings)
        return result.answers(standard)["rooms"]["room"]["verdict"]["result"]

    assert judged(None) == "fails"
    assert judged(None, hours="Mon-Fri 08:30-15:30") == "meets"
    assert judged("+150ppm", hours="Mon-Fri 08:30-15:30") == "fails"
