"""How `fit`'s time and memory grow with rows and with zones, on simulated readings.

    python benchmarks/fit_speed.py [rows] [zones] [released CHECKOUT]

`released` times the real classroom against `seqcal run` in a checkout of an earlier release.
Each case runs in a process of its own, after the kernels have been compiled.
"""

import os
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

DATA = Path(os.environ.get("SEQCAL_DATA", Path(__file__).parents[2] / "shared"))
PATIENCE = {"fit": 55, "run": 11}  # times as long as each
RELEASED_WINDOWS = 1725
STEP = 5  # minutes


def classroom(days):
    """The costliest kind of room: many seats, and three regimes of ventilation."""
    rng = np.random.default_rng(0)
    people = schedule(rng, days, 80)
    minute = np.arange(len(people))
    changes = 0.3 + 2.0 * (people > 0) + 4.0 * ((people > 0) & (minute // 30 % 5 == 0))
    _, excess = concentration(rng, people * 5 * 3600 / 480, changes)
    co2 = 430 + excess[::STEP]
    times = pd.date_range("2026-01-05", periods=len(co2), freq=f"{STEP}min", name="time")
    readings = pd.DataFrame({"co2": (co2 + 8 * rng.standard_normal(len(co2))).round()}, times)
    zone = seqcal.Zone(480, seats=80, sensors={"co2": "co2"})
    return seqcal.Building(zones={"room": zone}), readings


def tower(zones):
    """A week of a generated tower, in which every room is linked to its corridor."""
    from seqcal.scenarios.tower import tower

    scenario = tower(zones, minutes=7 * 24 * 60, unsensed=0.1)
    times = scenario.times[::STEP]
    truth = {name: v[::STEP] if np.ndim(v) else v for name, v in scenario.truth.items()}
    model = seqcal.Network(scenario.building, quantities=["co2"])
    states = model.simulate({p.name: truth[p.name] for p in model.parameters}, times, {})
    states += 5 * np.random.default_rng(0).standard_normal(states.shape)
    columns = {o.column: x for o, x in zip(model.outputs, states.T, strict=True) if o.column}
    return scenario.building, pd.DataFrame(columns, pd.Index(times, name="time"))


def timed(make, size):
    seqcal.fit(*classroom(1))
    building, readings = make(size)
    started = time.perf_counter()
    result = seqcal.fit(building, readings)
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


def command(python, name, target, out, *flags, limit=None):
    """Return the seconds that a command took, or None if it was stopped at the limit."""
    started = time.perf_counter()
    call = [python, "-m", "seqcal", name, target, "--out", out, *flags]
    try:
        subprocess.run(call, check=True, capture_output=True, cwd=out, timeout=limit)
    except subprocess.TimeoutExpired:
        return None
    return time.perf_counter() - started


def against_release(checkout):
    """Time whole commands with their defaults. The release is stopped once the point is made."""
    building = DATA.resolve() / "data/counted/classroom/bare.toml"
    earlier = Path(checkout).resolve() / ".venv/bin/python"
    seconds = {}
    with tempfile.TemporaryDirectory() as out:
        first_rows = Path(out) / "first.csv"
        pd.read_csv(building.with_name("readings.csv"), nrows=100).to_csv(first_rows, index=False)
        for python, name in [(sys.executable, "fit"), (sys.executable, "run"), (earlier, "run")]:
            command(python, name, building, out, "--data", first_rows)  # which compiles
        for name in ("fit", "run"):
            seconds[name] = command(sys.executable, name, building, out)
        limit = max(PATIENCE[name] * taken for name, taken in seconds.items())
        released = command(earlier, "run", building, out, limit=limit)
        share = len(pd.read_csv(Path(out) / "windows.csv")) / RELEASED_WINDOWS
    print(f"the release's run: {share:.0%} of its windows in {released or limit:.0f} s")
    for name, taken in seconds.items():
        least = (released or limit) / taken
        print(
            f"{name}: {taken:.1f} s, over {least:.0f} times faster, or {least / share:.0f} in all"
        )


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["rows", "zones"]
    if "rows" in wanted:
        scale(classroom, [30, 120, 365], "days")
    if "zones" in wanted:
        scale(tower, [100, 1000], "zones")
    if "released" in wanted:
        against_release(wanted[wanted.index("released") + 1])
