"""Going on after a kill, an interrupt, or new rows; and refusing to mix two runs."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from attrs import evolve
from buildings import room, room_log
from click.testing import CliRunner

import seqcal as sc
from seqcal.app.cli import main
from seqcal.results import checkpoint, folder

LOG = room_log(30)


def contents(out):
    return {path.name: path.read_bytes() for path in out.iterdir() if path.name != ".lock"}


@pytest.fixture
def out(estimator, tmp_path):
    """The folder of a run over the first two windows."""
    estimator().run(LOG[:20], tmp_path / "out")
    return tmp_path / "out"


def test_a_log_that_grows_or_is_rotated(estimator, tracking, same, tmp_path):
    done = []
    for part in (LOG[:14], LOG[:15], LOG[:20], LOG[:13], LOG[16:]):
        run = estimator(tracking=tracking).run(part, tmp_path, resume=True, on_window=done.append)
    assert [estimate.window for estimate in done] == [0, 1, 2, 3]
    same(run, estimator(tracking=tracking).run(LOG), rtol=1e-7)


def test_rows_once_written_are_not_revised(estimator, tmp_path):
    damped, log = room(ventilation=sc.Column("damper", 1e-3)), LOG.assign(damper=30)
    estimator(damped).run(log[:12], tmp_path)
    before = contents(tmp_path)
    run = estimator(damped).run(log[:23], tmp_path, resume=True)
    assert all(contents(tmp_path)[n].startswith(before[n]) for n in before if n.endswith(".csv"))
    assert run.windows["assumed"].tolist() == ["Held at the last known value: damper.", ""]


def test_a_table_may_skip_windows_after_the_checkpoint(estimator, same, out):
    """Quick windows share a checkpoint, and only some of them see a change."""
    with folder.table_path(out, "changes").open("a") as file:
        file.write("3,660,office,occupancy[office],2,4,0.5,600,720\n")
    same(estimator().run(LOG, out, resume=True), estimator().run(LOG), rtol=1e-7)


def test_a_kill_inside_any_write(estimator, same, out):
    """Each file may hold any part of the window after the checkpoint."""
    before, rng = contents(out), np.random.default_rng(0)
    expected = estimator().run(LOG[:24], out, resume=True)
    after, order = contents(out), [folder.table_path(out, name) for name in folder.COLUMNS]
    for reached, path in enumerate(order):
        for name, data in before.items():
            (out / name).write_bytes(after[name] if out / name in order[:reached] else data)
        old, new = len(before[path.name]), len(after[path.name])
        path.write_bytes(after[path.name][: rng.integers(old, max(new, old + 1))])
        (out / f".{folder.CHECKPOINT}.part").write_bytes(b"PK")
        assert sc.Run.load(out).estimates["window"].unique().tolist() == [0, 1]
        same(estimator().run(LOG[:24], out, resume=True), expected)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.skipif(os.name == "nt", reason="Windows has no such signals")
@pytest.mark.slow
def test_real_signals(tracking, same, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("room.toml").write_text('[zones.office]\nvolume = 50\nsensors = { co2 = "co2" }')
    room_log(52).to_csv("log.csv", index=False)
    flags = f"--data log.csv --sampler laplace --tracking {tracking} --window 8 --step 2 --resume"
    line, table = ["run", "room.toml", *flags.split(), "--out"], Path("cut/windows.csv")
    assert CliRunner().invoke(main, [*line, "whole"]).exit_code == 0
    # A shell starts background jobs with Ctrl-C ignored, and children inherit that.
    start = "import signal as s; s.signal(2, s.default_int_handler); "
    start += "import seqcal.app.cli as c; c.main()"
    for stop, pause in ((signal.SIGKILL, 0.013), (signal.SIGINT, 0.029)):
        done = table.read_text().count("\n") if table.exists() else 1
        with subprocess.Popen(
            [sys.executable, "-c", start, *line, "cut"], stderr=subprocess.PIPE
        ) as child:
            while child.poll() is None and not (
                table.exists() and table.read_text().count("\n") > done + 1
            ):
                time.sleep(0.005)
            time.sleep(pause)
            child.send_signal(stop)
            said = child.communicate()[1].decode()
        assert child.returncode == (130 if stop == signal.SIGINT else -stop), said
        assert "Traceback" not in said
    assert "add --resume" in said
    assert CliRunner().invoke(main, [*line, "cut"]).exit_code == 0
    same(sc.Run.load("cut"), sc.Run.load("whole"))


@pytest.mark.parametrize(
    ("changes", "log", "message"),
    [
        ({"seed": 1}, LOG, "seed is 1 instead of 0"),
        ({"horizon": "1h"}, LOG, "horizon is 3600s instead of 4"),
        ({"windows": sc.Sliding(10, 6)}, LOG, "windows.size is 10 instead of 12"),
        ({"windows": sc.Expanding(12, 6)}, LOG, "windows is Expanding instead of Sliding"),
        ({"sampler": "nuts"}, LOG, "sampler is NUTS instead of Laplace"),
        ({"tracking": "adaptive"}, LOG, "tracking is adaptive instead of paper"),
        ({"likelihood": sc.StudentT()}, LOG, "likelihood is StudentT instead of Gaussian"),
        ({"priors": {"occupancy[office]": sc.Uniform(0, 9)}}, LOG, r"priors has occupancy\[office"),
        ({"building": room("hall")}, LOG, "zones has hall instead of office"),
        ({"building": room(seats=3)}, LOG, "office.seats is 3 instead of None"),
        ({"building": evolve(room(), ambient=sc.Boundary(400))}, LOG, "co2 is 400 instead of 420"),
        ({}, room_log(30, seed=1), "readings up to 1020.0 differ"),
        ({}, room_log(30, seed=1)[17:], "readings up to"),
        ({}, LOG.assign(time=LOG["time"] + 1), "readings up to"),
        ({}, LOG.assign(time=pd.to_datetime(LOG["time"] + 1.7e9, unit="s")), "readings up to"),
    ],
)
def test_another_run_is_refused_by_name(estimator, out, changes, log, message):
    before = contents(out)
    with pytest.raises(sc.InputError, match=message):
        estimator(**changes).run(log, out, resume=True)
    assert contents(out) == before


def newer(path):
    if path.suffix == ".json":
        path.write_text(json.dumps({**json.loads(path.read_text()), "format": 99}))
    else:
        checkpoint.save(path, {**checkpoint.load(path), "format": 99})


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("checkpoint.npz", newer, "format 99"),
        ("checkpoint.npz", lambda path: path.write_bytes(path.read_bytes()[:999]), "damaged"),
        ("checkpoint.npz", lambda path: path.write_bytes(b""), "damaged"),
        ("checkpoint.npz", lambda path: np.savez(path, state=np.array([{}])), "damaged"),
        ("checkpoint.npz", lambda path: checkpoint.save(path, {}), "live checkpoint"),
        ("run.json", newer, "format 99"),
        ("run.json", lambda path: path.write_text("[1"), "damaged"),
        ("run.json", lambda path: path.write_text('{"format": 1}'), "damaged"),
        ("estimates.csv", Path.unlink, "was changed"),
        ("estimates.csv", lambda path: path.write_bytes(b"\n" + path.read_bytes()), "was changed"),
    ],
)
def test_damage_is_named_and_made_no_worse(estimator, out, name, damage, message):
    damage(out / name)
    before = contents(out)
    with pytest.raises(sc.InputError, match=f"{name}.*{message}"):
        estimator().run(LOG, out, resume=True)
    assert contents(out) == before


def test_a_flipped_bit_never_passes_for_other_data(tmp_path):
    path, values = tmp_path / "state.npz", np.arange(9.0)
    checkpoint.save(path, {"values": values, "zones": {"$array": {}}})
    stored, refused = path.read_bytes(), 0
    assert checkpoint.load(path)["zones"] == {"$array": {}}
    for place in range(0, len(stored), 3):
        path.write_bytes(stored[:place] + bytes([stored[place] ^ 4]) + stored[place + 1 :])
        try:
            np.testing.assert_array_equal(checkpoint.load(path)["values"], values)
        except sc.InputError:
            refused += 1
    assert refused > len(stored) / 6


def test_live_checkpoints_are_checked_too(estimator, tmp_path):
    estimator().save(tmp_path / "live.npz")
    with pytest.raises(sc.InputError, match="seed is 2 instead of 0"):
        estimator(seed=2).restore(tmp_path / "live.npz")
    with pytest.raises(sc.InputError, match=r"absent\.npz cannot be read"):
        estimator().restore(tmp_path / "absent.npz")
    with pytest.raises(sc.InputError, match="cannot write to"):
        estimator().save(tmp_path / "no" / "live.npz")


def test_a_live_estimator_goes_on_from_a_run(estimator, same, out):
    found = estimator().restore(out / "checkpoint.npz").update(LOG[18:])
    same(found, estimator().update(LOG)[2:])
