"""Write simulated_school/, the survey's example: `python examples/simulate_school.py`.

Two weeks of logs from six rooms of a simulated school, and the weather. One room's fan is mended
after the first week, and one logger goes from the library to the music room.
"""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).with_name("simulated_school")
OUTDOOR = 425.0  # ppm
MINUTE = np.arange(12 * 24 * 60)
DAY, HOUR = MINUTE // (24 * 60), MINUTE / 60 % 24
TIMES = pd.date_range("2026-02-02", periods=len(MINUTE), freq="min", name="Time")  # from a Monday
SCHOOL_DAY = DAY % 7 < 5
SECOND_WEEK = DAY >= 7
LESSONS = [(8.75, 10.25), (10.5, 12), (13, 15)]
STAFF_BREAKS = [(8, 8.6), (10.25, 10.5), (12, 13), (15, 16)]
ROOMS = """\
room,file,volume,seats,use,hours,from,until,change
Year 2,logs/year_2.csv,165,30,primary,Mon-Fri 08:30-15:30,,,
Year 4,logs/year_4.csv,170,30,primary,Mon-Fri 08:30-15:30,,,2026-02-09
Year 6,logs/year_6.csv,180,32,primary,Mon-Fri 08:30-15:30,,,
Staff room,logs/staff_room.csv,90,14,meeting,,,,
Library,logs/spare_logger.csv,240,24,library,,,2026-02-07,
Music room,logs/spare_logger.csv,120,30,primary,,2026-02-09,,
"""


def people(rng, sessions, fewest, most):
    count = np.zeros(len(MINUTE))
    for first, last in sessions:
        during = SCHOOL_DAY & (first <= HOUR) & (last > HOUR)
        count += during * rng.integers(fewest, most + 1, DAY.max() + 1)[DAY]
    return count


def excess(count, each, volume, air):
    """Return the ppm above outdoor air. `each` is a person's mL/s, and `air` changes an hour."""
    air = air + np.zeros(len(MINUTE))
    steady = count * each * 3600 / volume / air
    level = np.zeros(len(MINUTE))
    for minute in MINUTE[1:]:
        kept = np.exp(-air[minute - 1] / 60)
        level[minute] = kept * level[minute - 1] + (1 - kept) * steady[minute - 1]
    return level


def main():
    rng = np.random.default_rng(4)
    on_timer = SCHOOL_DAY & (HOUR >= 7) & (HOUR < 17)
    library = excess(people(rng, LESSONS, 6, 16), 4.5, 240, 2.2)
    music = excess(people(rng, LESSONS[::2], 18, 26), 3.5, 120, 1.1)
    logs = {
        "year_2": excess(people(rng, LESSONS, 24, 29), 3.3, 165, 0.8),
        "year_4": excess(people(rng, LESSONS, 24, 29), 3.5, 170, np.where(SECOND_WEEK, 3.0, 0.9)),
        "year_6": excess(people(rng, LESSONS, 26, 31), 3.8, 180, 0.2 + 3.8 * on_timer),
        "staff_room": excess(people(rng, STAFF_BREAKS, 3, 10), 5, 90, 1.3),
        "spare_logger": np.where(SECOND_WEEK, music, library),
    }
    (FOLDER / "logs").mkdir(parents=True, exist_ok=True)
    for name, level in logs.items():
        read = (OUTDOOR + level + rng.normal(0, 9, len(MINUTE))).round().astype(int)
        table = pd.DataFrame({"CO2 (ppm)": read}, TIMES)[::10]
        table.to_csv(FOLDER / "logs" / f"{name}.csv", date_format="%Y-%m-%d %H:%M")
    outdoors = 4 + 3 * np.cos((HOUR - 15) * np.pi / 12) + 2 * np.sin(MINUTE / 2500)
    weather = pd.DataFrame({"Outdoor temperature (°C)": outdoors.round(1)}, TIMES)[::60]
    weather.to_csv(FOLDER / "weather.csv", date_format="%Y-%m-%d %H:%M")
    (FOLDER / "rooms.csv").write_text(ROOMS)


if __name__ == "__main__":
    main()
