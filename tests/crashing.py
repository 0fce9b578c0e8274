"""Tasks that worker processes can import, some of which end their own process."""

import os
import time
from pathlib import Path

import seqcal
from seqcal.app.batch import run


def square(task):
    """Square a number; raise on "bad", die on "fatal", and die once on a path not yet there."""
    if task == "bad":
        raise ValueError("a bad task")
    if task == "fatal":
        os._exit(9)
    if isinstance(task, Path):
        if not task.exists():
            task.touch()
            os._exit(9)
        return "second try"
    return task**2


def linger(path):
    """Write this process's id, and never finish."""
    path.with_suffix(".part").write_text(str(os.getpid()))
    path.with_suffix(".part").replace(path)
    time.sleep(600)


def perform(task):
    """Do a batch's work in a worker, also while the test has replaced the batch's own function."""
    return run.perform(task)


def fatal_for(name, function, task):
    """Call a batch's function, but die on the building of this name."""
    if task.job.building.name == name:
        os._exit(9)
    return function(task)


def held_up(name, marker, function, task):
    """Call a batch's function, but linger after the first try at the building of this name."""
    outcome = function(task)
    if task.job.building.name == name and not marker.exists():
        linger(marker)
    return outcome


def wait_for(condition):
    for _ in range(30000):  # long enough for a cold compile
        if condition():
            return
        time.sleep(0.01)
    raise AssertionError("waited in vain")


def write_no_views(run, out):
    for name in ("changes.csv", "tracks.png", "summary.json", "report.html"):
        (out / name).write_text("left out")


def without_views(function, task):
    """Call a batch's function in a process that from now on draws no pictures."""
    seqcal.Run.write_views = write_no_views
    return function(task)
