"""How `fit`'s time and memory grow with rows and with zones, on simulated readings.

    python benchmarks/fit_speed.py [rows] [zones] [released CHECKOUT]

`released` compares the processor time for a room's week with that in another checkout's `.venv`.
Each case runs in a process of its own, after the kernels have been compiled.
"""

import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from peak_memory import peak_bytes
from simulated_rooms import concentration, schedule

import seqcal

STEP = 5  # minutes


def classroom(days, seed=0):
    """A room of many seats, with a leak, a fan and windows."""
    rng = np.random.default_rng(seed)
    people = schedule(rng, days, 80)
    minute = np.arange(len(people))
    changes = 0.3 + 2.0 * (people > 0) + 4.0 * ((people > 0) & (minute // 30 % 5 == 0))
    _, excess = concentration(rng, people * 5 * 3600 / 480, changes)
    co2 = 430 + excess[::STEP]
    times = pd.date_range("2026-01-05", periods=len(co2), freq=f"{STEP}min", name="time")
    readings = pd.DataFrame({"co2": (co2 + 8 * rng.standard_normal(len(co2))).round()}, times)
    zone = seqcal.Zone(480, seats=80, sensors={"co2": "co2"})
    return seqcal.Building(zones={"room": zone}), readings


def school(rooms):
    """A week of so many such rooms."""
    made = {f"room {seed}": classroom(7, seed)[1]["co2"] for seed in range(rooms)}
    zones = {name: seqcal.Zone(480, seats=80, sensors={"co2": name}) for name in made}
    return seqcal.Building(zones=zones), pd.DataFrame(made)


def timed(make, size):
    seqcal.fit(*classroom(1))
    building, readings = make(size)
    started = time.perf_counter()
    result = seqcal.fit(building, readings)
    result.answers()
    return time.perf_counter() - started, peak_bytes() / 1e6, result.about["converged"]


def scale(make, sizes, unit):
    for size in sizes:
        with ProcessPoolExecutor(1) as pool:
            seconds, megabytes, converged = pool.submit(timed, make, size).result()
        print(
            f"{size:5} {unit}: {seconds:6.1f} s, {1e3 * seconds / size:5.0f} ms each, "
            f"{megabytes:5.0f} MB{'' if converged else ', not converged'}",
            flush=True,
        )


WEEK = """
import sys, time, seqcal
room = seqcal.Building(zones={"room": seqcal.Zone(480, sensors={"co2": "co2"})})
log = seqcal.read_log(sys.argv[1]).table
seconds = []
for _ in range(4):  # the first pays for the start-up
    started = time.process_time()
    seqcal.fit(room, log).answers()
    seconds.append(time.process_time() - started)
print(sorted(seconds[1:])[1])
"""


def against_release(checkout):
    """Time a fit with its answers, as the median of three."""
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        classroom(7)[1].to_csv(path := Path(folder) / "week.csv")
        for python in (sys.executable, Path(checkout).resolve() / ".venv/bin/python"):
            seconds.append(float(subprocess.check_output([python, "-c", WEEK, path], cwd=folder)))
    now, then = seconds
    print(f"a week takes {now:.2f} s, against {then:.2f} s: a ratio of {now / then:.2f}")


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["rows", "zones"]
    if "rows" in wanted:
        scale(classroom, [30, 120, 365], "days")
    if "zones" in wanted:
        scale(school, [100], "zones")
    if "released" in wanted:
        against_release(wanted[wanted.index("released") + 1])
