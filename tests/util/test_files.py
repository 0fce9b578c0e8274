"""Writing on disks and consoles that are less obliging than Linux's."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import filelock
import pytest
from buildings import room, room_log

import seqcal as sc
from seqcal.util import files, user_dirs


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(sc.Run, "write_views", lambda run, out: None)
    monkeypatch.setattr(files, "_PAUSES", (0.0, 0.0))
    estimator = sc.Estimator(room(), sampler="ekf", windows=sc.Sliding(12, 6))
    return lambda **options: estimator.run(room_log(), tmp_path / "out", **options)


def refuse(monkeypatch, method, when):
    """Let a method of `Path` be refused, as on Windows while another program has the file."""
    original = getattr(Path, method)

    def refusing(path, *args, **options):
        if when(path, *args):
            raise PermissionError(13, "Access is denied", str(path))
        return original(path, *args, **options)

    monkeypatch.setattr(Path, method, refusing)


@pytest.mark.parametrize("method", ["replace", "open"])
def test_a_file_that_is_held_for_a_moment_ends_no_run(run, monkeypatch, method):
    run()  # so that there are files to set aside too
    asked = []

    def every_other_time(path, mode="r", *_):
        if method == "open" and mode in ("r", "rb"):
            return False
        asked.append(path)
        return len(asked) % 2 == 1

    refuse(monkeypatch, method, every_other_time)
    assert len(run().windows) == 4
    assert len(asked) > 8


def test_a_table_that_stays_open_is_named_and_the_run_resumes(run, monkeypatch):
    with monkeypatch.context() as held:

        def open_in_spreadsheet(estimate):
            refuse(held, "open", lambda path, *_: path.name == "rooms.csv")

        with pytest.raises(sc.InputError, match=r"rooms\.csv.*close it"):
            run(on_window=open_in_spreadsheet)
    assert run(resume=True).rooms["window"].tolist() == [0, 1, 2, 3]


def test_a_disk_without_locks_is_written_to(run, monkeypatch):
    def no_flock(*_, **__):
        raise NotImplementedError("FileSystem does not appear to support flock")

    monkeypatch.setattr(filelock.FileLock, "acquire", no_flock)
    assert len(run().windows) == 4


def test_a_folder_that_denies_writing_is_tried_once(tmp_path, monkeypatch):
    attempts = []

    def deny(*arguments, **_):
        attempts.append(arguments)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: pytest.fail("it loops on Windows"))
    monkeypatch.setattr(os, "open", deny)
    assert not user_dirs.writable(tmp_path)
    assert len(attempts) == 1


def test_windows_keeps_its_caches_in_local_app_data(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path))
    assert user_dirs.cache_folder() == tmp_path


@pytest.mark.parametrize("encoding", ["cp1252", "cp932"])
@pytest.mark.slow
def test_output_in_a_narrow_code_page_loses_no_summary(tmp_path, encoding):
    room_log().to_csv(tmp_path / "log.csv", index=False)
    building = '[zones."Sala Łódź"]\nvolume = 50\nsensors = { co2 = "co2" }\n'
    (tmp_path / "hall.toml").write_text(building, encoding="utf-8")
    flags = ["--data", "log.csv", "--sampler", "ekf", "--window", "30"]
    done = subprocess.run(
        [sys.executable, "-m", "seqcal", "run", "hall.toml", *flags],
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": encoding},
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr
    assert "Sala \\u0141" in done.stdout.decode(encoding)


def test_two_writers_of_one_file_do_not_mix_their_bytes(tmp_path):
    path = tmp_path / "report.html"
    with files.replacing(path) as slow:
        slow.write(b"s" * 100_000)
        with files.replacing(path) as quick:
            quick.write(b"quick")
        assert path.read_bytes() == b"quick"
        slow.write(b"s" * 100_000)
    assert path.read_bytes() == b"s" * 200_000
    assert list(tmp_path.iterdir()) == [path]
