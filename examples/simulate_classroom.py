"""Write simulated_classroom.csv, the README's export: `python examples/simulate_classroom.py`.

A school week in a room of 200 m³. It gets 1.2 air changes an hour, and 7 while the windows are
open: in most breaks, and on Thursday for a whole lesson.
"""

from pathlib import Path

import numpy as np
import pandas as pd

VOLUME = 200.0  # m³
EXHALED = 5e-6 * 1e6 * 60 / VOLUME  # ppm a minute, from one person
OUTDOOR = 425.0  # ppm
SHUT, OPEN = 1.2, 7.0
LESSONS = [(510, 600), (620, 710), (770, 860)]  # minutes of the day
DAY = 24 * 60


def main():
    rng = np.random.default_rng(2)
    people = np.zeros(5 * DAY)
    air = np.full(5 * DAY, SHUT)
    for day in range(5):
        for lesson, (first, last) in enumerate(np.add(LESSONS[: 3 - (day == 4)], day * DAY)):
            people[first:last] = rng.integers(16, 28)
            if rng.random() < 0.75:
                air[last : last + 20] = OPEN
            if (day, lesson) == (3, 1):
                air[first:last] = OPEN
    excess = np.zeros(len(people))
    for minute in range(1, len(excess)):
        rate = air[minute - 1] / 60
        steady = people[minute - 1] * EXHALED / rate
        excess[minute] = steady + (excess[minute - 1] - steady) * np.exp(-rate)
    readings = OUTDOOR + excess + 9 * rng.standard_normal(len(excess))
    times = pd.date_range("2026-03-02", periods=len(excess), freq="min", name="Time")
    table = pd.DataFrame({"Classroom CO2 (ppm)": readings.round().astype(int)}, times)[::5]
    table.to_csv(Path(__file__).with_name("simulated_classroom.csv"), date_format="%Y-%m-%d %H:%M")


if __name__ == "__main__":
    main()
