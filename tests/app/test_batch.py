import functools
import json
import os
import pickle
import signal
import sys
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from crashing import fatal_for, held_up, perform, wait_for, without_views, write_no_views
from hypothesis import given
from hypothesis import strategies as st

import seqcal as sc
from seqcal.app.batch import building_folder
from seqcal.app.batch import run as batch
from seqcal.app.batch import run as task
from seqcal.app.cli import main
from seqcal.app.executors import open_executor
from seqcal.app.session import Session
from seqcal.results import folder

TABLES = ("estimates", "forecasts", "reconstructions", "rooms", "windows")
BUILDING = """
[data]
files = ["{name}.csv"]
[run]
sampler = "laplace"
tracking = "paper"
window = 10
step = 5
horizon = 2
[ambient]
co2 = 420
[person]
co2 = 5e-6
[zones.office]
volume = 50
leakage = 0
sensors = {{ co2 = "co2" }}
[[exchanges]]
between = ["Atm", "office"]
airflow = 0.03
"""


def write_log(path, rows, people=2):
    """Simulate the closed-form approach to a steady state; a longer log starts the same."""
    time, steady = 60.0 * np.arange(rows), 420 + 5 * people / 0.03
    co2 = steady + (500 - steady) * np.exp(-0.03 * time / 50)
    co2 += np.random.default_rng(people).normal(0, 2, rows)
    pd.DataFrame({"time": time, "co2": co2.round(1)}).to_csv(path, index=False)


def portfolio(path, *names, rows=15):
    path.mkdir(exist_ok=True)
    for number, name in enumerate(names):
        (path / f"{name}.toml").write_text(BUILDING.format(name=name))
        write_log(path / f"{name}.csv", rows, people=1 + number % 5)
    return path


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def assert_same(one, other, ignore=()):
    for name in TABLES:
        left, right = (
            pd.read_csv(path / f"{name}.csv", dtype=str).drop(
                columns=["seconds", *ignore], errors="ignore"
            )
            for path in (one, other)
        )
        assert len(left)
        pd.testing.assert_frame_equal(left, right)


class Elsewhere(Executor):
    """Works on a copy of the task while the client's files are out of sight."""

    def __init__(self, hidden):
        self.hidden = hidden

    def submit(self, function, task):
        away, future = self.hidden.rename(self.hidden.with_name("away")), Future()
        try:
            future.set_result(
                pickle.loads(pickle.dumps(function(pickle.loads(pickle.dumps(task)))))
            )
        finally:
            away.rename(self.hidden)
        return future


@pytest.fixture
def windows(monkeypatch):
    """List the windows that this process estimates, and leave out the slow pictures."""
    done, due = [], Session.due

    def counted(session, *arguments, **options):
        for estimate, parts in due(session, *arguments, **options):
            done.append((session.settings.model.building.name, estimate.window))
            yield estimate, parts

    monkeypatch.setattr(Session, "due", counted)
    monkeypatch.setattr(sc.Run, "write_views", write_no_views)
    return done


@pytest.fixture
def run(tmp_path, windows):
    def run(out="out", **settings):
        windows.clear()
        with ThreadPoolExecutor(1) as executor:
            summary = sc.run_batch(tmp_path / "in", tmp_path / out, executor, **settings)
        return summary.set_index("building")

    return run


def test_bad_buildings_cost_no_other_result(tmp_path, run):
    source = portfolio(tmp_path / "in", "=a", "b", "broken", "no log", "short", "summary.csv")
    (source / "broken.toml").write_text("[zones")
    (source / "no log.csv").unlink()
    write_log(source / "short.csv", 3)
    (source / "._b.toml").write_bytes(b"\0\5")
    summary = run()
    assert list(summary["status"]) == ["done"] * 2 + ["failed"] * 4
    assert set(summary["error"][2:]) == {"InputError"}
    for name, cause in zip(
        summary.index[2:], ["TOML", "no such file", "too few", "rename"], strict=True
    ):
        assert cause in summary["message"][name]
        assert name in summary["message"][name]
    np.testing.assert_allclose(summary["occupancy"][:2], [1, 2], atol=0.15)
    stored = pd.read_csv(tmp_path / "out" / "summary.csv")
    assert list(stored["building"][:2]) == ["'=a", "b"]
    assert list(stored["windows"][:2]) == [2, 2]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_file_name_that_is_not_utf8_costs_no_other_result(tmp_path, run):
    (portfolio(tmp_path / "in", "a") / os.fsdecode(b"b\xfcro.toml")).write_text("[zones")
    assert run()["status"].to_dict() == {"a": "done", "b\\udcfcro": "failed"}


def test_a_rerun_does_only_what_is_missing(tmp_path, run, windows):
    source = portfolio(tmp_path / "in", "fixed", "grown", "lost", "same")
    edit(source / "fixed.toml", "volume", "volumes")
    first = run()
    edit(source / "fixed.toml", "volumes", "volume")
    write_log(source / "grown.csv", 21, people=2)
    (tmp_path / "out" / "lost" / "report.html").unlink()
    edit(source / "same.toml", "[run]", "# A comment, and a default.\n[run]\nseed = 0")
    second = run()
    assert list(second["action"]) == ["new", "continued", "continued", "unchanged"]
    assert windows == [("fixed", 0), ("fixed", 1), ("grown", 2)]
    assert (tmp_path / "out" / "lost" / "report.html").exists()
    pd.testing.assert_series_equal(
        first.loc["same"].drop("action"), second.loc["same"].drop("action")
    )
    assert set(run()["action"]) == {"unchanged"}
    assert not windows
    run("fresh")  # whose second window has later readings to score its forecast with
    assert_same(tmp_path / "out" / "grown", tmp_path / "fresh" / "grown", ["forecast_nrmse_co2"])


@pytest.mark.parametrize(
    ("file", "old", "new", "settings", "reason"),
    [
        ("in/a.toml", "volume = 50", "volume = 60", {}, "volume is 60"),
        ("in/a.toml", "", "", {"seed": 3}, "seed is 3"),
        ("in/a.csv", "\n60.0,5", "\n60.0,4", {}, "readings"),  # long before the checkpoint's rows
        ("out/a/estimates.csv", "occupancy", "people", {}, "files"),
        ("out/a/run.json", '"batch": true', '"other": 1', {}, "another command"),
    ],
)
def test_a_change_starts_afresh_and_keeps_the_old(tmp_path, run, file, old, new, settings, reason):
    portfolio(tmp_path / "in", "a")
    run()
    before = (tmp_path / "out/a/forecasts.csv").read_bytes()
    edit(tmp_path / file, old, new)
    row = run(**settings).loc["a"]
    assert (row["status"], row["action"]) == ("done", "restarted")
    assert reason in row["message"]
    assert (tmp_path / "out/a/previous/forecasts.csv").read_bytes() == before
    run("fresh", **settings)
    assert_same(tmp_path / "out/a", tmp_path / "fresh/a")


@given(st.integers(2, 8), st.integers(0, 3), st.data())
def test_only_growth_counts_as_growth(used, unused, data):
    def log(rows):
        return {"times": np.arange(float(rows)), "values": np.arange(2.0 * rows).reshape(rows, 2)}

    old, new = log(used + unused), log(used + unused + data.draw(st.integers(0, 2)))
    assert building_folder._only_grew(old, new, used - 1)
    row = data.draw(st.integers(0, used + unused - 1))
    old["values"][row, 0] = value = data.draw(st.sampled_from([np.nan, -1]))
    harmless = row >= used and (np.isnan(value) or row == used + unused - 1)
    assert building_folder._only_grew(old, new, used - 1) == harmless
    assert not building_folder._only_grew(log(used), log(used - 1), used - 1)


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_keeps_the_windows_before_it(tmp_path, run, windows, monkeypatch, failing):
    portfolio(tmp_path / "in", "a")
    append = folder.append

    def fail(path, tables):
        if tables["windows"]["window"][0] >= failing:
            raise MemoryError("out of memory")
        append(path, tables)

    with monkeypatch.context() as patch:
        patch.setattr(folder, "append", fail)
        failed = sc.run_batch(tmp_path / "in", tmp_path / "out", Elsewhere(tmp_path / "in"))
    assert list(failed.loc[0, ["status", "error"]]) == ["failed", "MemoryError"]
    assert run().loc["a", "action"] == ["new", "continued"][failing]
    assert windows == [("a", 0), ("a", 1)][failing:]
    assert not (tmp_path / "out/a/previous").exists()


def test_workers_need_none_of_the_clients_files(tmp_path, windows):
    (client := tmp_path / "client").mkdir()
    source = portfolio(client / "in", "a")
    sc.run_batch(source, client / "out", Elsewhere(client))
    write_log(source / "a.csv", 20, people=1)
    summary = sc.run_batch(source, client / "out", Elsewhere(client))
    assert list(summary.loc[0, ["status", "action", "windows"]]) == ["done", "continued", 3]
    assert windows == [("a", 0), ("a", 1), ("a", 2)]
    assert len(sc.Run.load(client / "out/a").windows) == 3


def test_a_worker_of_another_release_is_refused():
    with pytest.raises(sc.InputError, match="same release"):
        task.perform(task.BuildingTask(None, {}, release="0.0.0"))


def test_an_interrupted_summary_says_what_is_pending(tmp_path, run):
    portfolio(tmp_path / "in", "a", "b")

    def interrupt(row):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(on_building=interrupt)
    assert list(pd.read_csv(tmp_path / "out/summary.csv")["status"]) == ["done", "pending"]
    assert list(run()["status"]) == ["done", "done"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing"], "cannot be listed"),
        (["."], "no building files"),
        (["in", "--window", "soon"], "window"),
        (["in", "--sampler", "nut"], "Did you mean 'nuts'"),
        (["in", "--out", "in/a.csv"], "cannot write"),
    ],
)
def test_a_mistake_in_the_command_is_one_message(tmp_path, monkeypatch, arguments, message):
    portfolio(tmp_path / "in", "a")
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(main, ["batch", *arguments])
    assert result.exit_code == 2
    assert message in result.stderr
    assert not (tmp_path / "seqcal-out").exists()


@pytest.mark.slow
def test_a_building_that_kills_its_worker_is_one_failure(tmp_path, monkeypatch):
    source = portfolio(tmp_path / "in", "a", "fatal")
    monkeypatch.setattr(batch, "perform", functools.partial(fatal_for, "fatal", perform))
    arguments = ["batch", str(source), "--out", str(tmp_path / "out"), "--workers", "1"]
    result = CliRunner().invoke(main, [*arguments, "--seed", "4"])
    assert result.exit_code == 1
    assert "1 of 2 buildings done; failed: fatal" in result.stdout
    assert "worker died" in result.stderr
    assert json.loads((tmp_path / "out/a/run.json").read_text())["seed"] == 4
    assert (tmp_path / "out/a/tracks.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="it kills a worker with SIGKILL")
@pytest.mark.slow
def test_twenty_buildings_on_dask_with_a_worker_killed(tmp_path, run, monkeypatch):
    from distributed import LocalCluster

    names = [f"b{number:02}" for number in range(20)]
    source, marker = portfolio(tmp_path / "in", *names), tmp_path / "pid"
    serial = run("serial")

    def kill():
        wait_for(marker.exists)
        os.kill(int(marker.read_text()), signal.SIGKILL)

    # The pictures take most of the time and follow from the tables, so neither side draws them.
    perform = functools.partial(without_views, batch.perform)
    monkeypatch.setattr(batch, "perform", functools.partial(held_up, "b08", marker, perform))
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        open_executor(scheduler=cluster.scheduler_address) as executor,
        ThreadPoolExecutor(1) as killer,
    ):
        killed = killer.submit(kill)
        summary = sc.run_batch(source, tmp_path / "dask", executor).set_index("building")
        killed.result()
    assert list(summary["status"]) == ["done"] * 20
    pd.testing.assert_frame_equal(summary.drop(columns="seconds"), serial.drop(columns="seconds"))
    for name in names:
        assert_same(tmp_path / "dask" / name, tmp_path / "serial" / name)
