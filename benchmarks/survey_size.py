"""The time and the memory of `seqcal survey`, for ever more simulated rooms of a week each.

    python benchmarks/survey_size.py [ROOMS ...] [--dask]

Each survey is one command in a new process, from the exports to the table. The memory is the peak
of that process and its workers together. With --dask, those are of a local cluster.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import simulated_rooms

KINDS = 30  # of log, which further rooms use again at other volumes


def write_logs(folder):
    rng = np.random.default_rng(0)
    for number in range(KINDS):
        people = simulated_rooms.schedule(rng, 7, 20)
        changes = simulated_rooms.ventilation(rng, people)
        _, excess = simulated_rooms.concentration(rng, people * 5 * 3600 / 200, changes)
        simulated_rooms.logged(rng, excess).to_csv(folder / f"{number}.csv")


def memory_of_children():
    total = 0
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            total += child.memory_info().rss
    return total


def measure(folder, count, flags):
    """Return the seconds and the peak bytes of one survey."""
    numbers = np.arange(count)
    rooms = {"room": numbers, "file": [f"{n % KINDS}.csv" for n in numbers]}
    pd.DataFrame(rooms | {"volume": 200 + numbers // KINDS}).to_csv(
        folder / "rooms.csv", index=False
    )
    command = [
        sys.executable,
        "-m",
        "seqcal",
        "survey",
        "rooms.csv",
        "--out",
        f"out{count}",
        *flags,
    ]
    began, peak = time.perf_counter(), 0
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as survey:
        while survey.poll() is None:
            peak = max(peak, memory_of_children())
            time.sleep(0.3)
    seconds = time.perf_counter() - began
    assert pd.read_csv(folder / f"out{count}/survey.csv")["verdict"].count() == count
    return seconds, peak


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", nargs="*", type=int, default=[30, 1000])
    parser.add_argument("--dask", action="store_true")
    arguments = parser.parse_args()
    with ExitStack() as stack:
        folder, flags = Path(stack.enter_context(tempfile.TemporaryDirectory())), []
        write_logs(folder)
        if arguments.dask:
            import dask
            from distributed import LocalCluster

            # With Dask's own threshold, a worker spends half its time handing memory back.
            dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
            cluster = LocalCluster(threads_per_worker=1, dashboard_address=None, host="127.0.0.1")
            flags = ["--scheduler", stack.enter_context(cluster).scheduler_address]
        first = None
        for count in arguments.counts:
            seconds, peak = measure(folder, count, flags)
            first = first or seconds / count
            ratio = seconds / count / first
            print(f"{count} rooms: {seconds:.0f} s, {ratio:.2f} for each room, {peak / 1e9:.2f} GB")
