"""Write a sample of each stored format, from a simulated room.

    cd tests && python -m formats.make v3

Once a format is released its samples stay as they are, and the next format gets another folder.
Reports and pictures are left out, as they follow from the tables.
"""

import contextlib
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from watched import NOW, Script, as_lines

import seqcal
from seqcal.app.watch.feed import Batch

STORED_ROWS, ROWS = 18, 24  # two windows are stored, and a third is left to resume
HEATED = ("heated_run", "heated_fit")
ROOM = """format = 1
name = "Simulated room"

[data]
files = ["simulated.csv"]

[run]
sampler = "ekf"
window = 12
step = 6
horizon = 2

[zones.room]
volume = 60
sensors = { co2 = "co2" }
"""


def simulate():
    """Four people come after 40 minutes, into a room with two air changes an hour."""
    hours = np.arange(ROWS) / 12
    co2 = 430 + 600 * -np.expm1(-2 * np.maximum(hours - 2 / 3, 0))
    times = pd.date_range("2025-03-18 08:00", periods=ROWS, freq="5min", tz="Europe/Paris")
    noise = np.random.default_rng(0).normal(0, 8, ROWS)
    return pd.DataFrame({"co2": (co2 + noise).round()}, times.rename("time"))


def estimator(sampler):
    building = seqcal.load_building("buildings/room.toml")
    return seqcal.Estimator(building, sampler=sampler, windows=seqcal.Sliding(12, 6), horizon=2)


def watch():
    """Leave the folder of a `watch` that was killed: a checkpoint, and a journal after it."""
    lines = as_lines(simulate())
    for script in (Script([Batch(NOW, lines[:14])]), Script([Batch(NOW, lines[14:20])], True)):
        script.play("watch", "buildings/room.toml", settings={"sampler": "laplace"})


def heated():
    """Return the room with a heat balance, and its readings. Two engines share the work."""
    zone = seqcal.Zone(60, sensors={"co2": "co2", "temperature": "T"}, capacitance=9e5)
    building = seqcal.Building(zones={"room": zone}, ambient=seqcal.Boundary(temperature=15))
    readings = simulate().assign(T=lambda log: (19 + log["co2"] / 900).round(2))
    return seqcal.Estimator(building, windows=seqcal.Sliding(12, 6), horizon=2), readings


def write_heated():
    estimator, readings = heated()
    estimator.run(readings[:STORED_ROWS], "heated_run", about={"simulated": True})
    building = estimator.model.building
    seqcal.fit(
        building, readings, "heated_fit", sampler="laplace:draws=100", about={"simulated": True}
    )
    whole = estimator.run(readings).estimates.query("window == 2")
    whole[["parameter", "mean", "lower", "upper"]].to_csv(
        "heated.csv", index=False, float_format="%.6g"
    )


def main():
    Path("buildings").mkdir()
    Path("buildings/room.toml").write_text(ROOM, encoding="utf-8")
    simulate().to_csv("simulated.csv")
    simulate()[:STORED_ROWS].to_csv("buildings/simulated.csv")
    readings, about = seqcal.read_log("simulated.csv").table, {"simulated": True}

    # Each sampler carries other arrays from window to window, so each sample has another.
    estimator("nuts").run(readings[:STORED_ROWS], "run", about=about)
    live = estimator("laplace")
    live.update(readings[: STORED_ROWS + 2])  # two rows wait for their window
    live.save("live.npz")
    with ThreadPoolExecutor(1) as executor:
        seqcal.run_batch("buildings", "batch", executor)
    seqcal.fit(live.model.building, readings[:STORED_ROWS], "fit", about=about)
    seqcal.compare(live, readings, ["laplace", "ekf"], about=about).save("comparison")

    watch()
    write_heated()

    whole = {name: estimator(name).run(readings).estimates for name in ("nuts", "laplace", "ekf")}
    table = pd.concat(whole, names=["sampler"]).query("window == 2").droplevel(1)
    table[["parameter", "mean", "lower", "upper"]].to_csv("uninterrupted.csv", float_format="%.6g")


if __name__ == "__main__":
    (version,) = sys.argv[1:]
    with contextlib.chdir(Path(__file__).parent / version):
        for name in ("buildings", "fit", "run", "batch", "comparison", "watch", *HEATED):
            shutil.rmtree(name, ignore_errors=True)
        main()
        for pattern in ("*.html", "*.png", ".lock"):
            for path in Path().rglob(pattern):
                path.unlink()
