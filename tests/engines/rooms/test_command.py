"""`seqcal fit` and `seqcal.fit` as a user meets them: files, flags and mistakes."""

import json
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from click.testing import CliRunner
from rooms import at, one_room, room_log

import seqcal
from seqcal.app.cli import main

READINGS, TRUTH = room_log(step=10)


@pytest.fixture(autouse=True)
def _in_a_folder_with_an_export(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    READINGS.rename(columns={"co2": "CO2 (ppm)"}).assign(Humidity=40).to_csv("export.csv")


def call(*arguments):
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def test_an_export_and_a_volume_are_enough(tmp_path):
    done = call("fit", "export.csv", "--volume", "90")
    assert done.exit_code == 0, done.output
    result = seqcal.LogFit.load("seqcal-out")
    assert list(result.tracks)[:9] == [
        *("time", "zone", "occupancy", "occupancy_lower", "occupancy_upper", "occupied"),
        *("air_changes", "air_changes_lower", "air_changes_upper"),
    ]
    assert (
        ",".join(result.parameters)
        == "parameter,unit,mean,sd,lower,upper,informed,prior_lower,prior_upper"
    )
    assert at(result, 9)["occupancy"] == pytest.approx(6, rel=0.1)
    assert result.summary() in done.stdout
    assert "forecasts.csv" not in done.stdout
    report = tmp_path / "seqcal-out/report.html"
    page, _ = report.read_bytes().split(
        b'<script id="data"'
    )  # its draws have more digits than a CSV
    report.unlink()
    assert call("report", "seqcal-out").exit_code == 0
    assert report.read_bytes().startswith(page)
    with pytest.raises(seqcal.InputError, match=r"LogFit\.load"):
        seqcal.Run.load("seqcal-out")


def test_a_forecast_that_was_asked_for_is_pointed_out():
    done = call("fit", "export.csv", "--volume", "90", "--horizon", "2h")
    assert "forecasts.csv" in done.stdout
    times = seqcal.LogFit.load("seqcal-out").forecasts["time"]
    assert times.max() - READINGS.index[-1] == pd.Timedelta("2h")


def test_a_result_is_stored_whole_and_moves_an_earlier_one_aside(tmp_path):
    building = seqcal.Building(zones={"=A1<b>": seqcal.Zone(90, sensors={"co2": "co2"})})
    readings = READINGS.tz_localize("Europe/Paris")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/tracks.csv").write_text("earlier")
    result = seqcal.fit(building, readings, "out", about={"simulated": True})
    again = seqcal.LogFit.load("out")
    pd.testing.assert_frame_equal(again.tracks, result.tracks, rtol=1e-6)
    pd.testing.assert_frame_equal(again.parameters, result.parameters, rtol=1e-6)
    assert (tmp_path / "out/previous/tracks.csv").read_text() == "earlier"
    assert ",'=A1<b>," in (tmp_path / "out/tracks.csv").read_text()
    assert "A1<b>" not in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "imulated" in again.summary()


@pytest.mark.slow
def test_one_seed_gives_one_result_on_any_number_of_threads(monkeypatch):
    def tracks(threads, seed):
        monkeypatch.setenv("SEQCAL_THREADS", threads)
        return seqcal.fit(one_room(), READINGS, seed=seed).tracks

    assert tracks("1", 3).equals(tracks("3", 3))
    assert not tracks("1", 3).equals(tracks("1", 4))


def test_progress_is_reported_up_to_the_end():
    shares = []
    seqcal.fit(one_room(), READINGS, on_progress=lambda stage, share: shares.append(share))
    assert (shares[0], shares[-1], shares) == (0, 1, sorted(shares))


def test_counts_from_a_file_are_in_the_readings_zone_and_those_outside_are_named(tmp_path):
    (tmp_path / "counts.csv").write_text(
        "Time;People;Zone\n2026-03-02 09:00;8;room\n2026-03-02 14:00;4;room\n2026-04-01 9:00;9;room"
        "\n2026-03-02 10:00;about 7;room"
    )
    flags = ["--volume", "90", "--counts", "counts.csv", "--timezone", "Asia/Tokyo"]
    assert call("fit", "export.csv", *flags).exit_code == 0
    result = seqcal.LogFit.load("seqcal-out")
    assert result.tracks["occupancy"].max() == pytest.approx(8, rel=0.06)
    assert "Left out 1 count of room" in result.about["notes"][-1]
    assert any("'about 7'" in note for note in result.about["notes"])


ROOM = '[data]\nfiles = ["export.csv"]\n[zones.a]\nvolume = 90\nsensors = { co2 = "CO2 (ppm)" }\n'
COUNTS = ["export.csv", "--volume", "90", "--counts", "given"]


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("", ["export.csv"], "--volume 120"),
        ("", ["exprot.csv", "--volume", "9"], "Did you mean 'export.csv'"),
        ("", ["export.csv", "--volume", "nan"], "must be positive"),
        ("", ["export.csv", "--volume", "9", "--activity", "sleep"], "'sleeping'"),
        ("", ["export.csv", "--volume", "9", "--altitude", "9000"], "metres"),
        (
            "",
            ["export.csv", "--volume", "9", "--sampler", "ekf", "--engine", "rooms"],
            "ekf is a filter",
        ),
        ("", ["eight-zone", "--seats", "4"], "is for one room"),
        ("time,rh\n0,40\n60,41\n", ["given", "--volume", "9"], "looks like a room's CO2"),
        ("time,co2\n0,500\n60,510\n", ["given", "--volume", "9"], "too few usable readings"),
        ("time,co2_a,co2_b\n0,500,600\n", ["given", "--volume", "9"], "one room or several"),
        ("time,people\n2026-03-02 09:00,-2\n", COUNTS, "no count"),
        ("time,heads\n2026-03-02 09:00,2\n", COUNTS, "'people'"),
        ("time,people\n600,2\n", COUNTS, "plain seconds"),
        ("time,people,zone\n2026-03-02 09:00,2,hall\n", COUNTS, "'hall'"),
        (ROOM + 'evidence = { door = "x" }', ["given"], "'door'"),
        (ROOM + 'evidence = { motion = "pir" }', ["given"], "the motion signal of a"),
        (ROOM.replace('"CO2 (ppm)"', "[]"), ["given"], "the list is empty"),
        (ROOM + '[person]\nco2 = 4e-6\nactivity = "sport"', ["given"], "keep one"),
    ],
)
def test_a_mistake_gets_one_message(tmp_path, text, arguments, message):
    (tmp_path / "given").write_text(text)
    done = call("fit", *arguments)
    assert done.exit_code == 2
    assert message in done.stderr.rpartition("Error: ")[2]


def test_a_batch_fits_and_redoes_only_what_changed(tmp_path):
    (tmp_path / "a.toml").write_text(ROOM)

    def action():
        with ThreadPoolExecutor(1) as pool:
            (row,) = seqcal.run_batch(".", "out", pool, fit=True).to_dict("records")
        assert row["status"] == "done", row
        return row["action"]

    assert [action(), action()] == ["new", "unchanged"]
    assert at(seqcal.LogFit.load("out/a"), 9, "a")["occupancy"] == pytest.approx(6, rel=0.1)
    (tmp_path / "a.toml").write_text(ROOM.replace("90", "45"))
    assert action() == "restarted"
    assert json.loads((tmp_path / "out/a/previous/run.json").read_text())["command"] == "fit"
    with ThreadPoolExecutor(1) as pool:
        refused = seqcal.run_batch(".", "out", pool, fit=True, engine="rooms", window=20)
    assert "it fits a whole log, and has no windows" in refused.loc[0, "message"]


def test_a_real_classroom_is_counted_with_only_its_volume(shared):
    folder = shared / "data/counted/classroom"
    readings, counts = (
        pd.read_csv(folder / name, index_col="time", parse_dates=True)[: 4 * 1440]
        for name in ("readings.csv", "counts.csv")
    )
    tracks = seqcal.fit(one_room(486, seats=84), readings).tracks.set_index("time")
    people = counts["people"].resample("5min").mean()[tracks.index].set_axis(tracks.index)
    assert ((tracks["occupancy"] - people) ** 2).mean() < 0.5**2 * (people**2).mean()
    held = people.between(tracks["occupancy_lower"] - 0.5, tracks["occupancy_upper"] + 0.5)
    assert held[people >= 0.5].mean() > 0.75


@pytest.mark.slow
@pytest.mark.parametrize("fit", [True, False])
def test_a_batch_judges_again_when_the_standard_changes(tmp_path, fit):
    def verdict(standard):
        (tmp_path / "a.toml").write_text(f'[run]\nstandard = "{standard}"\n{ROOM}')
        with ThreadPoolExecutor(1) as pool:
            (row,) = seqcal.run_batch(".", "out", pool, fit=fit).to_dict("records")
        found = json.loads((tmp_path / "out/a/summary.json").read_text())["rooms"]["a"]["verdict"]
        return row["action"] == "unchanged", found["standard"], found["result"]

    assert verdict("600ppm") == (False, "600ppm", "fails")
    assert verdict("3000ppm") == (False, "3000ppm", "meets")
    assert verdict("3000ppm") == (True, "3000ppm", "meets")
