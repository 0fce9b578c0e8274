import multiprocessing
import os
import socket
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from crashing import linger, square, wait_for

from seqcal import InputError
from seqcal.app import executors
from seqcal.app.executors import WorkerLost, as_finished, open_executor


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(("workers", "threads"), [(None, "1"), (2, "3"), (9, "1")])
def test_workers_share_the_cores(monkeypatch, workers, threads):
    monkeypatch.setenv("SEQCAL_THREADS", "6")
    with open_executor(workers) as executor:
        assert executor.submit(os.getenv, key="SEQCAL_THREADS").result() == threads
    assert os.environ["SEQCAL_THREADS"] == "6"


def test_results_come_as_they_finish():
    first_may_end = threading.Event()
    with ThreadPoolExecutor(2) as executor:
        results = as_finished(executor, lambda task: task(), [first_may_end.wait, lambda: "quick"])
        early = next(results)
        first_may_end.set()
        assert [(f.index, f.result()) for f in (early, *results)] == [(1, "quick"), (0, True)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "create",
    [open_executor, lambda n: ProcessPoolExecutor(n, multiprocessing.get_context("spawn"))],
    ids=["ours", "standard"],
)
def test_lost_workers_cost_no_other_task(tmp_path, create):
    tasks = [2, "fatal", 3, tmp_path / "once", "bad", 4]
    with create(2) as executor:
        results = sorted(as_finished(executor, square, tasks), key=lambda f: f.index)
    assert [f.value for f in results] == [4, None, 9, "second try", None, 16]
    assert isinstance(results[1].error, WorkerLost)
    with pytest.raises(ValueError, match="a bad task"):
        results[4].result()


def test_tasks_are_made_only_a_little_ahead():
    numbers = iter(range(100))
    with ThreadPoolExecutor(2) as executor:
        results = as_finished(executor, square, numbers)
        first = next(results)
        skipped = next(numbers)
        values = sorted(finished.result() for finished in (first, *results))
    assert skipped <= 4
    assert values == [n * n for n in range(100) if n != skipped]


def test_an_executor_that_refuses_fails_each_task():
    with ThreadPoolExecutor(1) as executor:
        pass
    assert [type(f.error) for f in as_finished(executor, square, [1, 2])] == [RuntimeError] * 2


def test_an_interrupt_ends_running_tasks(tmp_path):
    with pytest.raises(KeyboardInterrupt), open_executor(1) as executor:  # noqa: PT012
        executor.submit(linger, tmp_path / "pid")
        queued = executor.submit(square, 2)
        wait_for((tmp_path / "pid").exists)
        worker = psutil.Process(int((tmp_path / "pid").read_text()))
        raise KeyboardInterrupt
    assert queued.cancelled()
    assert ended(worker)


@pytest.mark.slow
def test_workers_do_not_outlive_a_killed_parent(tmp_path):
    script = (
        "import pathlib, sys, crashing; from seqcal.app.executors import open_executor\n"
        "with open_executor(1) as e: e.submit(crashing.linger, pathlib.Path(sys.argv[1]))"
    )
    command = [sys.executable, "-c", script, tmp_path / "pid"]
    with subprocess.Popen(
        command, cwd=Path(__file__).parents[1], stderr=subprocess.DEVNULL
    ) as parent:
        try:
            wait_for((tmp_path / "pid").exists)
            worker = psutil.Process(int((tmp_path / "pid").read_text()))
        finally:
            parent.kill()
    wait_for(lambda: ended(worker))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"workers": 0}, "from 1 up"),
        ({"workers": 2, "scheduler": ""}, "not both"),
        ({"scheduler": ""}, "empty"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message), open_executor(**arguments):
        pass


@pytest.fixture
def silent_address():
    with socket.socket() as held:  # ours, and not listening
        held.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{held.getsockname()[1]}"


def test_the_missing_extra_is_named(monkeypatch, silent_address):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"seqcal\[dask\]"), open_executor(None, silent_address):
        pass


def test_a_silent_scheduler_is_named(monkeypatch, silent_address):
    monkeypatch.setattr(executors, "_CONNECT_SECONDS", 0.2)
    with pytest.raises(InputError, match=silent_address), open_executor(None, silent_address):
        pass
