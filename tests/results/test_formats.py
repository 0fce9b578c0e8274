"""What earlier releases stored must still open. formats/make.py wrote the samples."""

import json
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formats.make import STORED_ROWS, estimator, heated
from watched import NOW, Script, as_lines

import seqcal
from seqcal import Column, LogNormal, Normal
from seqcal.app.batch import building_folder
from seqcal.app.watch.feed import Batch
from seqcal.building.file import Calibration, RunSettings, read_building_file
from seqcal.results import checkpoint

SAMPLES = Path(__file__).parents[1] / "formats" / "v1"
SECOND = SAMPLES.with_name("v2")


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAMPLES, tmp_path / "samples"))


@pytest.fixture
def readings():
    return seqcal.read_log(SAMPLES / "simulated.csv").table


def read_json(path):
    return json.loads(Path(path).read_bytes())


def assert_as_if_uninterrupted(estimates, sampler):
    """Another machine draws otherwise: these limits hold for other seeds too."""
    expected = pd.read_csv("uninterrupted.csv", index_col=[0, 1]).loc[sampler]
    found = estimates[estimates["window"] == 2].set_index("parameter")
    for name in ("occupancy[room]", "leakage[room]", "co2[Atm]", "noise_co2[room]"):
        old, new = expected.loc[name], found.loc[name]
        width = old["upper"] - old["lower"]
        if sampler != "ekf":  # the room went on under another method, from the stored readings
            assert new["lower"] < old["mean"] < new["upper"], name
            continue
        assert new["mean"] == pytest.approx(old["mean"], abs=0.2 * width), name
        assert 0.5 < (new["upper"] - new["lower"]) / width < 2, name


def assert_kept(old, new, place=""):
    """Everything in the old state is in the new one."""
    if isinstance(old, dict):
        for key in old:
            assert_kept(old[key], new[key], f"{place}.{key}")
    elif isinstance(old, list):
        for number, pair in enumerate(zip(old, new, strict=True)):
            assert_kept(*pair, f"{place}[{number}]")
    else:
        np.testing.assert_equal(new, old, err_msg=place)


def assert_same_table(path, table):
    stored = pd.read_csv(path)
    assert len(table) == len(stored), path
    for name, column in stored.items():
        found = table[name]
        if name in ("start", "end", "time", "earliest", "latest"):
            assert list(found) == list(pd.to_datetime(column)), (path, name)
        elif pd.api.types.is_numeric_dtype(found):
            np.testing.assert_allclose(found.astype(float), column.astype(float), rtol=1e-6)
        else:
            assert list(found) == list(column.astype(object).fillna("")), (path, name)


def digests(state):
    """Collect the contents of every array in a state, whatever it is called."""
    if isinstance(state, dict | list):
        return set().union(*map(digests, state.values() if isinstance(state, dict) else state))
    return {state.tobytes()} if isinstance(state, np.ndarray) else set()


def test_a_building_file_keeps_its_meaning():
    file = read_building_file(Path("every_key.toml"))
    lab = seqcal.Zone(
        80,
        seats=6,
        sensors={"co2": "lab_co2", "temperature": "lab_temperature"},
        leakage=0.002,
        capacitance=LogNormal.from_moments(5e5, 2e5),
        heat=[150, Column("sun", Normal(1, 2, 0))],
        unlogged_heat=0,
        noise={"co2": 12},
        offset={"temperature": Normal(0, 0.2)},
        initial={"co2": Normal(500, 50)},
    )
    slab = seqcal.Mass(
        capacitance=4e6,
        heat=30,
        sensors={"temperature": "slab"},
        noise={"temperature": 0.1},
        offset={"temperature": -0.3},
        initial={"temperature": Normal(19, 1)},
    )
    assert file.building == seqcal.Building(
        name="Every key",
        ambient=seqcal.Boundary(Normal(430, 20, 380, 500), Column("outside", offset=0.5)),
        boundaries={"supply": seqcal.Boundary(450, 18)},
        person=seqcal.Person(4e-6, seqcal.Uniform(60, 90)),
        air=seqcal.Air(1.1, 1006),
        parameters={"facade": LogNormal(0.05, 2)},
        zones={"lab": lab, "store": seqcal.Zone(20, occupancy=0)},
        masses={"slab": slab},
        openings=[
            seqcal.Opening(("supply", "lab"), Column("fan", 0.001)),
            seqcal.Opening(("lab", "Atm")),
        ],
        exchanges=[seqcal.Exchange(("lab", "store"), 0.01)],
        walls=[
            seqcal.Wall(("lab", "Atm"), seqcal.Shared("facade", 2)),
            seqcal.Wall(("lab", "slab")),
        ],
    )
    assert file.files == (Path("log.csv"),)
    assert file.reading == seqcal.ReadOptions(
        dayfirst=True,
        timezone="Europe/Paris",
        units={"outside": "F"},
        interval="5min",
        on_change=False,
        time_column="when",
        time_format="%d/%m/%Y %H:%M",
        time_unit="s",
        decimal=",",
        separator=";",
        encoding="cp1252",
        sheet="Log",
    )
    assert file.run == RunSettings("ram", "adaptive", "2h", 6, "1h", 5, True, "student-t", "3d")
    assert file.calibration == Calibration("10min", ["co2"])


@pytest.mark.parametrize("folder", ["run", "batch/room"])
def test_an_output_folder_opens_whole(folder):
    run = seqcal.Run.load(folder)
    assert run.about == read_json(f"{folder}/run.json")
    assert run.about["format"] == 1
    paths = list(Path(folder).glob("*.csv"))
    assert len(paths) == 7
    for path in paths:
        assert_same_table(path, getattr(run, path.stem))
    assert "Simulated room" in run.summary()
    run.write_views(Path("run"))
    assert read_json("run/summary.json")["rooms"]["room"]["co2_highest"] == pytest.approx(
        run.reconstructions.query("quantity == 'co2'")["observed"].max(), abs=0.1
    )


def test_an_output_folder_resumes(readings):
    before, done = seqcal.Run.load("run"), []
    assert len(before.changes)  # so that every table has rows
    run = estimator("nuts").run(readings, "run", resume=True, on_window=done.append)
    assert [estimate.window for estimate in done] == [2]
    pd.testing.assert_frame_equal(run.estimates[: len(before.estimates)], before.estimates)
    assert_as_if_uninterrupted(run.estimates, "nuts")
    assert run.tracks["time"].tolist() == readings.index[STORED_ROWS:].tolist()
    assert run.about.keys() >= before.about.keys()


@pytest.mark.parametrize(
    ("path", "sampler"),
    [("live.npz", "laplace"), ("run/checkpoint.npz", "nuts"), ("batch/room/checkpoint.npz", "ekf")],
)
def test_a_checkpoint_opens_whole(path, sampler):
    estimator(sampler).restore(path).save("again.npz")
    old, new = checkpoint.load(Path(path)), checkpoint.load(Path("again.npz"))
    assert (old["format"], new["format"]) == (1, 3)
    for key in ("clock", "count", "stream"):
        assert_kept(old[key], new[key], key)
    assert_kept(old["settings"]["sampler"], new["settings"]["engines"]["window"]["sampler"])
    for before, after in zip(old["parts"], new["parts"], strict=True):
        if before["tracking"].pop("memories", None):  # of which one goes on
            before["tracking"]["feeding"] = before["tracking"].pop("opening")
            assert after["tracking"]["pending"]["factors"][0]["matrix"].any()
        assert digests(before) <= digests(after)


def test_a_live_checkpoint_resumes(readings):
    (estimate,) = estimator("laplace").restore("live.npz").update(readings[STORED_ROWS + 2 :])
    assert (estimate.start, estimate.end) == (readings.index[12], readings.index[23])
    assert_as_if_uninterrupted(estimate.tables["estimates"], "laplace")


def test_the_second_format_opens_and_resumes(readings, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SECOND, tmp_path / "v2"))
    (estimate,) = estimator("laplace").restore("live.npz").update(readings[STORED_ROWS + 2 :])
    assert_as_if_uninterrupted(estimate.tables["estimates"], "laplace")
    run = estimator("nuts").run(readings, "run", resume=True)
    assert_as_if_uninterrupted(run.estimates, "nuts")
    assert run.tracks["time"].tolist() == readings.index.tolist()
    fit = seqcal.LogFit.load("fit")
    assert len(fit.tracks) == STORED_ROWS
    started = seqcal.Estimator(estimator("laplace").model, start=fit).run(readings[STORED_ROWS:])
    assert started.rooms["occupancy"].iloc[-1] == pytest.approx(4, abs=1)


@pytest.mark.parametrize("folder", ["run", "watch", "fit", "heated_run", "heated_fit"])
def test_a_folder_of_the_second_release_opens_whole_and_names_its_methods(folder):
    result = (seqcal.LogFit if "fit" in folder else seqcal.Run).load(SECOND / folder)
    paths = [path for path in (SECOND / folder).glob("*.csv") if path.stem != "received"]
    assert len(paths) >= 2
    for path in paths:
        assert_same_table(path, getattr(result, path.stem))
    heat = {"heated_run": ["window"], "heated_fit": ["kalman"]}.get(folder, [])
    assert [method.engine for method in result.methods] == ["switching", *heat]
    assert result.methods[0].sampler == "laplace"
    result.save("again")
    again = type(result).load("again")
    assert again.summary() == result.summary()
    if folder == "heated_fit":
        assert again.what_if_heat(set_point=22) == result.what_if_heat(set_point=22)
        assert again.draws.keys() == result.draws.keys() > {"noise_temperature[room]"}


def test_a_room_with_a_heat_balance_goes_on():
    estimator, log = heated()
    run = estimator.run(log, shutil.copytree(SECOND / "heated_run", "heated"), resume=True)
    assert run.windows["window"].tolist() == [0, 1, 2]
    found = run.parameters.set_index("parameter")
    expected = pd.read_csv(SECOND / "heated.csv", index_col="parameter")
    for name in (
        "occupancy[room]",
        "leakage[room]",
        "unlogged_heat[room]",
        "noise_temperature[room]",
    ):
        width = expected.loc[name, "upper"] - expected.loc[name, "lower"]
        assert found.loc[name, "mean"] == pytest.approx(expected.loc[name, "mean"], abs=0.3 * width)


def test_a_killed_watch_resumes_from_its_checkpoint_and_journal(readings, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SECOND, tmp_path / "v2"))
    script = Script([Batch(NOW, as_lines(readings)[19:])])
    script.play("watch", "buildings/room.toml", settings={"sampler": "laplace"})
    assert (script.counts["accepted"], script.counts["repeated"]) == (len(readings), 1)
    assert [pd.Timestamp(state["time"]) for state in script.states] == [*readings.index[18:]]
    assert_as_if_uninterrupted(seqcal.Run.load("watch").estimates, "laplace")


def test_a_released_run_keeps_the_default_windows_that_it_had():
    state = checkpoint.load(Path("live.npz"))
    building = seqcal.load_building("buildings/room.toml")
    restored = seqcal.Estimator(building, sampler="laplace", horizon=2).restore("live.npz")
    restored.save("again.npz")
    assert checkpoint.load(Path("again.npz"))["settings"]["windows"] == state["settings"]["windows"]


def test_a_batch_continues(monkeypatch):
    stored = pd.read_csv("batch/summary.csv")
    finished = read_json("batch/room/batch_finished.json")
    assert (finished["format"], finished["figures"]["windows"]) == (1, 2)
    # A batch that another release made is restarted on purpose, which would show nothing here.
    release = read_json("batch/room/run.json")["seqcal"]
    monkeypatch.setattr(building_folder, "version", lambda _: release)
    shutil.copy("simulated.csv", "buildings")
    with ThreadPoolExecutor(1) as executor:
        summary = seqcal.run_batch("buildings", "batch", executor)
    assert summary.loc[0, ["status", "action", "windows"]].tolist() == ["done", "continued", 3]
    assert set(stored) <= set(pd.read_csv("batch/summary.csv"))
    assert_as_if_uninterrupted(seqcal.Run.load("batch/room").estimates, "ekf")


def test_a_comparison_is_still_stored_alike(readings):
    seqcal.compare(estimator("laplace"), readings, ["laplace", "ekf"]).save("new")
    old, new = (pd.read_csv(f"{name}/comparison.csv") for name in ("comparison", "new"))
    assert set(old) <= set(new)
    settled = ["sampler", "exact", "windows"]
    pd.testing.assert_frame_equal(new[settled], old[settled])
    record = read_json("comparison/comparison.json")
    assert (record["format"], record["simulated"]) == (1, True)
    assert record.keys() <= read_json("new/comparison.json").keys()


def test_the_samples_are_small_and_name_no_machine():
    files = [path for path in SAMPLES.rglob("*") if path.is_file()]
    assert sum(path.stat().st_size for path in files) < 100_000
    for path in files:
        text = np.load(path)["state"].tobytes() if path.suffix == ".npz" else path.read_bytes()
        assert not re.search(rb"""(?:^|[\s"',])(?:/\w+/|[A-Z]:\\)""", text), path
