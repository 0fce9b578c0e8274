"""`fit` on simulated rooms, with each kind of trouble that real logs have."""

import re

import numpy as np
import pandas as pd
import pytest
from rooms import START, at, daily, holds, one_room, room_log, verdict

import seqcal


def kinds(result):
    return result.doubts["kind"].tolist()


def parameter(result, name):
    return result.parameters.set_index("parameter").loc[name]


def assert_workday(result, air=1.4, within=0.1):
    for hour, people in [(6, 0), (9, 6), (14, 3), (19, 0)]:
        assert at(result, hour)["occupancy"] == pytest.approx(people, rel=within, abs=0.2)
    assert at(result, 10)["air_changes"] == pytest.approx(air, rel=within)
    assert holds(at(result, 10), "air_changes", air)
    assert result.about["converged"]


def stays(result):
    return int((np.diff(result.tracks["occupied"] >= 0.5, prepend=False)).sum() + 1) // 2


@pytest.mark.parametrize("step", [1, 15, 60])
def test_any_step_gives_both_stays(step):
    readings, _ = room_log(daily((8, 11, 6), (13, 16, 3)), step=step, hours=(5, 46))
    result = seqcal.fit(one_room(), readings)
    assert_workday(result, within=0.2 if step == 60 else 0.1)
    assert stays(result) == 4
    assert result.tracks["time"].tolist() == readings.index[:: max(1, 5 // step)].tolist()
    assert result.doubts.empty


def test_a_log_that_is_written_on_change():
    readings, _ = room_log(step=1, noise=3)
    kept = [0]
    for row, value in enumerate(readings["co2"]):
        if abs(value - readings["co2"].iloc[kept[-1]]) >= 30 or row % 60 == 0:
            kept.append(row)
    result = seqcal.fit(one_room(), readings.iloc[kept[1:]])
    assert_workday(result)
    assert stays(result) == 2


def test_hourly_means_are_read_as_means():
    readings, _ = room_log(daily((8, 11, 6), (12, 16, 3)), step=1, hours=(0, 23.98))
    result = seqcal.fit(one_room(), readings.resample("h").mean())
    assert_workday(result, within=0.15)
    assert at(result, 7)["occupied"] < 0.2 < 0.8 < at(result, 8)["occupied"]
    assert at(result, 11)["occupancy_lower"] == 0


def test_two_regimes_are_told_apart():
    lessons = daily((8, 9.5, 22), (9.75, 11.25, 22), (12, 14, 22))
    air = daily((9.5, 9.75, 8), (11.25, 12, 8), otherwise=0.8)
    result = seqcal.fit(one_room(210), room_log(lessons, air, volume=210, hours=(5, 44))[0])
    between = result.tracks["air_changes"].between(1.5, 6)
    assert between.sum() <= 12  # a row or two at each of the eight switches
    assert at(result, 9)["air_changes"] == pytest.approx(0.8, rel=0.05)
    assert at(result, 11.5)["air_changes"] == pytest.approx(8, rel=0.25)
    assert holds(at(result, 11.5), "air_changes", 8)
    assert at(result, 9)["occupancy"] == pytest.approx(22, rel=0.08)
    assert holds(at(result, 27), "air_changes", 0.8)


@pytest.mark.parametrize(("rows", "step"), [(10, 6), (30, 3)])
def test_a_decay_agrees_with_least_squares(rows, step):
    from scipy.optimize import curve_fit

    hours = np.arange(rows) * step / 60
    readings, _ = room_log(daily(), 2.2, hours=(0, hours[-1]), step=step, start=2400)
    (_, _, rate), covariance = curve_fit(
        lambda t, a, b, r: a + b * np.exp(-r * t), hours, readings["co2"], [400, 2000, 2]
    )
    row = seqcal.fit(one_room(occupancy=0), readings).tracks.iloc[3]
    sd = np.sqrt(covariance[2, 2])
    assert row["air_changes"] == pytest.approx(rate, abs=1.5 * sd)
    assert 0.5 < (row["air_changes_upper"] - row["air_changes_lower"]) / (3.92 * sd) < 3


def test_a_tracer_is_named_and_its_decay_measured():
    release = daily((6.5, 6.6, 400))
    readings, _ = room_log(daily(), 3.0, hours=(6, 8), step=1, other=release)
    result = seqcal.fit(one_room(occupancy=0), readings)
    assert kinds(result) == ["other source"]
    assert "06:30 to 06:40" in result.doubts["text"][0]
    assert at(result, 6.55)["other_source"]
    assert at(result, 7)["air_changes"] == pytest.approx(3, abs=0.05)


def test_a_stove_is_not_taken_for_people():
    readings, _ = room_log(daily((16, 21, 3)), 0.9, hours=(12, 24), other=daily((17.5, 18, 140)))
    result = seqcal.fit(one_room(seats=5), readings)
    assert kinds(result) == ["other source"]
    assert [round(at(result, hour)["occupancy"]) for hour in (17, 19, 20.5, 22)] == [3, 3, 3, 0]


@pytest.mark.parametrize(
    ("kind", "spoil"),
    [("ceiling", lambda co2: co2.clip(upper=1100)), ("floor", lambda co2: (co2 - 110).clip(400))],
)
def test_readings_at_a_limit_are_bounds(kind, spoil):
    result = seqcal.fit(one_room(), spoil(room_log()[0]))
    assert kinds(result) == [kind]
    assert at(result, 8.5)["occupancy"] == pytest.approx(6, rel=0.1)
    assert at(result, 14)["occupancy"] == pytest.approx(3, rel=0.1)
    assert at(result, 20)["occupancy"] < 0.3


def test_a_stay_under_a_ceiling_is_counted_from_its_rise():
    readings, _ = room_log(daily((8, 15, 30)), 0.7, volume=160)
    summary = " ".join(seqcal.fit(one_room(160), readings.clip(upper=2500)).summary().split())
    assert int(re.search(r"about (\d+) people \(probability", summary)[1]) == pytest.approx(
        30, rel=0.25
    )
    assert "do not show who came or went" in summary


def test_a_stuck_sensor_and_a_gap_are_not_known():
    readings, _ = room_log(hours=(5, 46))
    readings.loc["2026-03-02 14:30":"2026-03-02 23:00"] = readings.loc["2026-03-02 14:30", "co2"]
    result = seqcal.fit(
        one_room(), readings.drop(readings["2026-03-03 10:00":"2026-03-03 13:00"].index)
    )
    assert kinds(result) == ["frozen"]
    assert at(result, 18)[["occupancy", "occupied", "air_changes", "co2"]].isna().all()
    for hour, people in [(14.4167, 3), (23.5, 0), (33.9167, 6), (37.25, 3)]:
        assert at(result, hour)["occupancy"] == pytest.approx(people, abs=0.6)


def test_a_sensor_that_disagrees_with_the_outdoor_one_gets_an_offset():
    readings, _ = room_log()
    outdoor = {"ambient": seqcal.Boundary(co2=seqcal.Column("outside"))}
    result = seqcal.fit(one_room(building=outdoor), readings.assign(outside=330.0))
    assert_workday(result)
    assert parameter(result, "offset_co2[room]")["mean"] == pytest.approx(90, abs=6)


def test_outdoor_air_s_own_cycle_is_neither_people_nor_ventilation():
    readings, _ = room_log(daily(), hours=(0, 48), step=10)
    readings["co2"] += (60 + 45 * np.sin(np.arange(len(readings)) * np.pi / 72)).round()
    result = seqcal.fit(one_room(), readings)
    assert result.tracks["air_changes"].isna().all()
    assert verdict(result) == "unclear"
    assert stays(result) == 0


def test_several_sensors_share_a_room_and_cover_for_each_other():
    readings = room_log()[0].assign(wall=room_log(seed=1)[0]["co2"] - 55)
    readings.loc["2026-03-02 13:00":, "co2"] = np.nan
    result = seqcal.fit(one_room(sensors={"co2": ["co2", "wall"]}), readings)
    assert_workday(result)
    assert parameter(result, "offset_co2[room:wall]")["mean"] == pytest.approx(-55, abs=5)


def test_altitude_and_activity_set_the_scale():
    thin = 0.8345  # the standard atmosphere at 1500 m
    readings = (room_log(each=3.0 / thin)[0] * thin).round()
    assert_workday(seqcal.fit(one_room(building={"altitude": 1500}, activity="sleeping"), readings))


def test_a_lagging_sensor_and_a_drifting_baseline():
    readings, _ = room_log(step=1, hours=(0, 240), noise=0)
    lagged = readings.ewm(alpha=1 - np.exp(-1 / 7)).mean()[::5]
    drift = np.linspace(0, 60, len(lagged)) + np.random.default_rng(0).normal(0, 1, len(lagged))
    result = seqcal.fit(one_room(seats=8), lagged.add(drift, axis=0).round(1))
    assert stays(result) == 20
    assert at(result, 9 * 24 + 10)["occupancy"] == pytest.approx(6, rel=0.15)


def test_spot_counts_set_the_scale():
    readings, truth = room_log(each=3.6)
    counts = truth.loc[truth.index.minute == 20, ["people"]][::2]
    assert at(seqcal.fit(one_room(), readings), 9)["occupancy"] < 4.7
    result = seqcal.fit(one_room(), readings, counts=counts)
    assert_workday(result, within=0.06)
    assert at(result, 9)["occupancy_upper"] - at(result, 9)["occupancy_lower"] < 2
    person = parameter(result, "person_co2[room]")
    assert person["informed"]
    assert person["mean"] == pytest.approx(3.6e-6, rel=0.08)


@pytest.mark.parametrize(("kind", "share"), [("motion", 0.7), ("booking", 0.95)])
def test_signals_of_presence_find_a_person_whom_the_co2_hardly_shows(kind, share):
    readings, truth = room_log(daily((9, 12, 1), (14, 16, 1)), 3, volume=900, noise=12)
    signal = {"signal": 1.0 * (truth["people"] > 0)}

    def error(**zone):
        result = seqcal.fit(one_room(900, seats=4, **zone), readings.assign(**signal))
        return np.abs(result.tracks["occupied"].to_numpy() - truth["people"]).mean()

    assert error(evidence={kind: "signal"}) < share * error()


def test_a_window_contact_tells_airing_from_leaving():
    air = daily((10, 11.5, 3.6), otherwise=1.2)
    readings, truth = room_log(daily((8, 15, 6)), air, noise=25)
    readings["contact"] = 1.0 * (truth["air"] > 2)
    result = seqcal.fit(one_room(evidence={"window": "contact"}), readings)
    for hour in (10.5, 11):
        assert at(result, hour)["occupied"] > 0.8
        assert holds(at(result, hour), "occupancy", 6)
        assert holds(at(result, hour), "air_changes", 3.6)
    assert not holds(at(seqcal.fit(one_room(), readings), 11), "air_changes", 3.6)


@pytest.mark.slow
def test_habits_sharpen_a_faint_signal():
    readings, truth = room_log(daily((9, 15, 1)), 2, volume=300, hours=(0, 120), step=10, noise=15)

    def error(rows):
        tracks = seqcal.fit(one_room(300, seats=3), readings[rows]).tracks
        return np.abs(tracks["occupied"].to_numpy() - truth["people"][rows]).mean()

    alone = np.mean([error(slice(144 * day, 144 * (day + 1))) for day in range(5)])
    assert error(slice(None)) < 0.9 * alone


def test_a_measured_flow_and_measured_people():
    air = daily((7, 18, 3.0), otherwise=0.5)
    readings, truth = room_log(air=air)
    gain = seqcal.Normal(1e-3, 1e-3, 0)
    vent = {"exchanges": [seqcal.Exchange(("Atm", "room"), seqcal.Column("damper", gain))]}
    readings = readings.assign(damper=40 * (truth["air"] - 0.5), badges=truth["people"])
    assert_workday(seqcal.fit(one_room(building=vent), readings), air=3)
    result = seqcal.fit(one_room(building=vent, occupancy=seqcal.Column("badges")), readings)
    assert result.tracks["occupancy"].tolist()[:-1] == truth["people"].tolist()[:-1]
    assert parameter(result, "person_co2")["mean"] == pytest.approx(5e-6, rel=0.03)


@pytest.mark.slow  # it fits the heat too
def test_the_eight_zones_and_their_move():
    scenario = seqcal.get_scenario("eight-zone")
    result = seqcal.fit(scenario.building, scenario.simulate(4))
    people = result.tracks.pivot(index="time", columns="zone", values="occupancy")
    truth = pd.DataFrame({z: scenario.truth[f"occupancy[{z}]"] for z in people}, scenario.times)
    truth = truth.loc[people.index]
    assert np.sqrt(((people - truth) ** 2).to_numpy().mean()) < 0.1
    for zone in "ABCDF":
        moved = np.abs(people[zone] - truth[zone].iloc[-1]) < 0.5
        assert abs(moved[moved].index[0] - 7200) <= np.diff(people.index)[-1]
    flow = parameter(result, "airflow[Atm->E]")
    assert flow["mean"] == pytest.approx(-0.01, abs=3 * flow["sd"])


def test_a_zone_without_a_sensor_is_blank_and_its_neighbour_is_counted():
    zones = {"room": seqcal.Zone(90, sensors={"co2": "co2"}), "hall": seqcal.Zone(30)}
    ways = [("Atm", "room"), ("room", "hall"), ("hall", "Atm")]
    through = seqcal.Opening(ways[0], seqcal.LogNormal(0.03, 3))
    building = seqcal.Building(zones=zones, openings=[through, *map(seqcal.Opening, ways[1:])])
    result = seqcal.fit(building, room_log()[0])
    assert at(result, 9)["occupancy"] == pytest.approx(6, rel=0.1)
    assert np.isnan(at(result, 9, "hall")["occupancy"])
    assert result.doubts[["kind", "zone"]].to_numpy().tolist() == [["no sensor", "hall"]]
    assert result.tracks["time"].iloc[0] == START + pd.Timedelta("5h")


def test_daily_means_are_called_too_sparse():
    readings, _ = room_log(hours=(0, 24 * 9))
    summary = " ".join(seqcal.fit(one_room(), readings.resample("D").mean()).summary().split())
    assert "Do not rely on this yet. The readings are 24 h apart" in summary
