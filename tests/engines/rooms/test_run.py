"""`run` on simulated ordinary rooms, which the `rooms` engine follows."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from rooms import START, at, daily, holds, one_room, room_log

import seqcal
from seqcal import Estimator, Sliding
from seqcal.app.cli import main
from seqcal.engines.rooms import history
from seqcal.engines.rooms.history import History

READINGS, TRUTH = room_log(hours=(5, 18))
MORNING = READINGS[: START + pd.Timedelta(hours=11)]


@pytest.fixture(scope="module")
def day():
    return Estimator(one_room()).run(READINGS)


@pytest.fixture(scope="module")
def earlier():
    """A fit of four days of lessons, with airing in the break."""
    air = daily((11, 11.5, 6), otherwise=1.0)
    readings, _ = room_log(daily((8, 11, 8), (12, 15, 8)), air, hours=(0, 120), step=10)
    last_day = readings.index >= START + pd.Timedelta(days=4)
    return seqcal.fit(one_room(seats=10), readings[~last_day]), readings[last_day]


def test_the_track_has_every_reading_and_follows_the_room(day):
    assert day.about["filtered"] == ["room"]
    times = day.tracks["time"]
    assert times.tolist() == READINGS[: day.windows["end"].iloc[-1]].index.tolist()
    for hour, people in [(6, 0), (10, 6), (12, 0), (15, 3), (17, 0)]:
        assert at(day, hour)["occupancy"] == pytest.approx(people, abs=0.2 + 0.1 * people)
    assert holds(at(day, 15), "air_changes", 1.4)
    assert at(day, 15)["air_changes_upper"] < 1.8
    assert np.isnan(at(day, 6)["air_changes"])  # nothing has risen yet


def test_an_empty_room_has_no_ripple():
    readings, _ = room_log(daily(), volume=300, hours=(0, 6))
    people = Estimator(one_room(300, seats=40)).run(readings).tracks["occupancy"]
    assert (people.iloc[-20:] < 0.02).all()  # the last two windows


def test_a_first_rise_tells_no_air_changes_unless_they_are_stated(day):
    assert holds(at(day, 8.25), "air_changes", 1.4)
    assert at(day, 8.25)["air_changes_upper"] > 5 * at(day, 8.25)["air_changes_lower"]
    assert holds(at(day, 10), "air_changes", 1.4)
    stated = Estimator(one_room(leakage=1.4 * 90 / 3600)).run(MORNING)
    assert at(stated, 8.25)["air_changes_upper"] == pytest.approx(1.4)


def test_the_tables_agree_at_a_window_s_end(day):
    ends = day.tracks.set_index("time").loc[day.windows["end"]]
    np.testing.assert_allclose(ends["occupancy"], day.rooms["occupancy"])
    np.testing.assert_allclose(ends["occupancy_upper"], day.track("occupancy[room]")["upper"])
    np.testing.assert_allclose(
        ends["air_changes_upper"].fillna(0),
        day.track("leakage[room]")["upper"] * 3600 / 90 * ends["air_changes"].notna(),
    )


def test_it_reports_no_parameter_that_it_does_not_have():
    building = one_room(sensors={"co2": "co2", "temperature": "t"})
    log = MORNING.assign(t=21.0 + 0.05 * np.sin(np.arange(len(MORNING))))[:40]
    (filtered,) = Estimator(building).update(log)
    assert set(filtered.draws) == set(filtered.parameters.index)
    assert {"leakage[room]", "noise_co2[room]", "noise_temperature[room]"} <= set(filtered.draws)
    assert not {"capacitance[room]", "mixing_co2[room]", "initial_co2[room]"} & set(filtered.draws)
    ahead = filtered.forecast.query("quantity == 'temperature'")
    assert (ahead["lower"] < 21).all()
    assert (ahead["upper"] > 21).all()


@pytest.mark.slow
def test_later_readings_change_no_earlier_estimate(day):
    changed = READINGS.copy()
    changed.loc[MORNING.index[-1] :, "co2"] += 300
    other = Estimator(one_room()).run(changed)
    for name in ("estimates", "rooms"):
        ours, theirs = (
            getattr(run, name).query("end < @MORNING.index[-1]") for run in (day, other)
        )
        assert len(ours)
        pd.testing.assert_frame_equal(ours, theirs)


def test_the_step_hardly_matters(day):
    ours = day.track("occupancy[room]")["mean"]
    for step in (20, 40):
        run = Estimator(one_room(), windows=Sliding(40, step)).run(READINGS)
        apart = (run.track("occupancy[room]")["mean"] - ours).dropna()
        assert len(apart) >= 3
        assert np.sqrt((apart**2).mean()) < 0.05 * 6


@pytest.mark.slow
def test_a_checkpoint_goes_on_exactly(day, tmp_path):
    first = Estimator(one_room())
    done = len(first.update(MORNING))
    first.save(tmp_path / "state.npz")
    later = Estimator(one_room()).restore(tmp_path / "state.npz").update(READINGS[len(MORNING) :])
    assert later[0].window == done
    tracks = pd.concat([estimate.tables["tracks"] for estimate in later], ignore_index=True)
    pd.testing.assert_frame_equal(tracks, day.tracks[-len(tracks) :].reset_index(drop=True))


@pytest.mark.parametrize("occupancy", [None, seqcal.Normal(0, 8, 0, 40)], ids=["rooms", "window"])
def test_unrelated_rooms_do_not_move_a_count(occupancy):
    log = room_log(daily((8, 11, 24)), 2, volume=200, hours=(7, 10.3))[0]

    def count(rooms):
        zones = {
            f"r{i}": seqcal.Zone(200, occupancy=occupancy, sensors={"co2": f"c{i}"})
            for i in range(rooms)
        }
        readings = pd.DataFrame({f"c{i}": log["co2"] for i in range(rooms)})
        estimator = Estimator(seqcal.Building(zones=zones), sampler="laplace", horizon=1)
        table = estimator.update(readings)[-1].parameters
        assert table.index.is_unique
        assert "person_co2" in table.index
        return table.loc["occupancy[r0]", "mean"]

    assert count(8) == pytest.approx(count(1), rel=0.05)


def test_a_parameter_far_from_its_prior_is_said():
    log = room_log(daily((8, 11, 24)), 2, volume=200, hours=(7, 10.3))[0]
    for people, doubted in [(24, False), (12, True)]:
        building = one_room(200, occupancy=seqcal.Normal(people, 0.5, 0, 40))
        (estimate,) = Estimator(building, sampler="laplace").update(log)
        said = [text for text in estimate.warnings if text.startswith("Far from the prior")]
        assert any("person_co2" in text for text in said) == doubted


def test_a_log_shorter_than_a_window_is_estimated():
    readings, _ = room_log(daily(), 1.5, hours=(0, 2), start=2000)
    run = Estimator(one_room(occupancy=0)).run(readings)
    assert run.rooms["air_changes"].tolist() == pytest.approx([1.5], abs=0.05)
    assert len(run.tracks) == 25
    assert "shorter than a window" in run.about["notes"][0]
    with pytest.raises(seqcal.InputError, match="3 usable readings, too few"):
        Estimator(one_room()).run(readings[:3])


@pytest.mark.parametrize("engine", ["rooms", "window"])
def test_what_fit_accepts_is_used(engine):
    readings, _ = room_log(daily((8, 12, 6)), each=3.0 / 0.784, hours=(6, 11.8))
    thin = readings["co2"] * 0.784  # at 2000 m
    log = pd.DataFrame({"a": thin, "b": thin + 55, "pir": (readings.index.hour >= 8) * 1.0})
    log.loc[log.index[-25:], "a"] = np.nan  # so that only the twin tells
    zone = {"sensors": {"co2": ["a", "b"]}, "activity": "sleeping"}
    zone |= {"evidence": {"motion": "pir"}} if engine == "rooms" else {}
    building = one_room(building={"altitude": 2000}, leakage=1.4 * 90 / 3600, **zone)
    run = Estimator(building, sampler="laplace", engine=engine).run(log)
    assert run.rooms["occupancy"].iloc[-1] == pytest.approx(6, rel=0.15)


def test_what_a_ceiling_hides_is_not_known():
    readings, _ = room_log(daily((8, 12, 20)), 0.6, hours=(6, 11.5))
    run = Estimator(one_room()).run(readings.clip(upper=2000))
    assert at(run, 8.25)["occupied"] > 0.9
    assert holds(at(run, 10.5), "occupancy", 20)
    assert at(run, 10.5)["occupancy_lower"] < 10
    assert "stops at 2000" in run.summary()
    assert "obody was found" not in run.summary()


def test_a_run_starts_from_a_fit_and_forecasts_by_its_habits(earlier):
    fit, readings = earlier
    options = {"windows": Sliding(12, 6), "horizon": "3h"}
    night = readings[: START + pd.Timedelta(days=4, hours=8)]
    started, cold = (
        Estimator(one_room(seats=10), start=start, **options).update(night)[-1]
        for start in (fit, None)
    )
    assert cold.forecast["lower"].iloc[-1] < 450
    assert cold.forecast["mean"].iloc[-1] < 900
    assert started.forecast["mean"].iloc[-1] > 1200  # the lesson takes it to 1940
    assert started.parameters.loc["leakage[room]", "informed"]
    assert not cold.parameters.loc["leakage[room]", "informed"]


def test_the_command_starts_from_a_saved_fit_of_earlier_readings_only(earlier, tmp_path):
    fit, readings = earlier
    fit.save(tmp_path / "fit")
    (tmp_path / "room.toml").write_text('[zones.room]\nvolume = 90\nsensors = { co2 = "co2" }')

    def run(log):
        log.to_csv(tmp_path / "log.csv")
        paths = {"--data": "log.csv", "--start": "fit", "--out": "out"}
        flags = [word for flag, name in paths.items() for word in (flag, str(tmp_path / name))]
        return CliRunner().invoke(main, ["run", str(tmp_path / "room.toml"), *flags])

    assert run(readings[48:58]).exit_code == 0  # from 08:00, when the lesson has just begun
    last = seqcal.Run.load(tmp_path / "out").tracks.iloc[-1]
    assert last["occupancy"] == pytest.approx(8, rel=0.15)
    assert last["air_changes"] == pytest.approx(1, rel=0.15)
    overlapping = run(readings[:20].shift(-1, freq="D"))
    assert overlapping.exit_code == 2
    assert "Give only later ones" in overlapping.stderr


@given(st.lists(st.floats(1, 200), min_size=8, max_size=80), st.integers(0, 99))
def test_thinning_keeps_the_last_value_of_each_minute(steps, seed):
    rng = np.random.default_rng(seed)
    times = np.cumsum(steps)
    values = np.where(rng.random((len(times), 2)) < 0.4, np.nan, rng.random((len(times), 2)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(history, "_MOST_ROWS", 5)
        thinned = History(["a", "b"], times, values).thinned()
    expected = pd.DataFrame(values).groupby(times // 60).last()
    np.testing.assert_array_equal(thinned.values, expected)


def test_the_count_is_unsure_just_after_a_gap():
    readings, _ = room_log(hours=(9, 15), step=1)
    run = seqcal.Estimator(one_room()).run(readings.drop(readings.index[80:290]))
    first, last = at(run, 9 + 290 / 60), run.tracks.iloc[-1]
    assert holds(first, "occupancy", 3)
    assert holds(last, "occupancy", 3)
    assert first["occupancy_upper"] > 1.2 * last["occupancy_upper"]


def test_a_sensor_s_offset_in_a_new_room_is_not_part_of_a_person():
    readings, _ = room_log(daily(), 0.4, volume=45, hours=(0, 9))
    building = one_room(45, {"ambient": seqcal.Boundary(co2=seqcal.Column("outside"))})
    tracks = Estimator(building).run((readings + 80).assign(outside=420.0)).tracks
    assert not (tracks["occupancy"] > 0.25).any()
