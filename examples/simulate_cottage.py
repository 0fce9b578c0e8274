"""Write simulated_cottage.csv: ten days of a heated cottage that loses 130 W/K."""

from pathlib import Path

import numpy as np
import pandas as pd

STEP = 1800  # seconds between rows
SUBSTEPS = 60
AIR_CAPACITY, WALL_CAPACITY = 1.2e6, 1.5e7  # J/K
WINDOWS, INSIDE, OUTSIDE = (
    50.0,
    720.0,
    90.0,
)  # W/K: air to outdoors, air to walls, walls to outdoors
APERTURE = 3.0  # m²

rng = np.random.default_rng(0)
times = pd.date_range("2026-02-02", periods=480, freq=f"{STEP}s", name="Time")
hours = np.arange(len(times)) * STEP / 3600
weather = np.cumsum(rng.normal(0, 0.3, len(times)))
outdoor = (4 + weather - 3 * np.cos(2 * np.pi * (hours - 3) / 24)).round(1)
clear = np.repeat(rng.uniform(0.1, 1, 10), 48)
sun = (450 * clear * np.maximum(0, -np.cos(2 * np.pi * hours / 24) - 0.3)).round()

air = walls = 17.0
rows = []
for hour, outdoors, sunshine in zip(hours, outdoor, sun, strict=True):
    away = 120 <= hour < 168
    set_point = 12 if away else 20 if 6 <= hour % 24 < 22 else 16
    kilowatts = round(float(np.clip(1.5 + 2 * (set_point - air), 0, 5)), 2)
    rows.append([round(air + rng.normal(0, 0.04), 1), outdoors, kilowatts, sunshine])
    for _ in range(SUBSTEPS):
        stored = INSIDE * (air - walls)
        gained = 1000 * kilowatts + APERTURE * sunshine - WINDOWS * (air - outdoors) - stored
        air += STEP / SUBSTEPS * gained / AIR_CAPACITY
        walls += STEP / SUBSTEPS * (stored - OUTSIDE * (walls - outdoors)) / WALL_CAPACITY
        walls += rng.normal(0, 0.04 * np.sqrt(STEP / SUBSTEPS / 3600))

columns = ["Indoor (°C)", "Outdoor (°C)", "Heater (kW)", "Sun (W/m²)"]
path = Path(__file__).with_name("simulated_cottage.csv")
pd.DataFrame(rows, times, columns).to_csv(path, date_format="%Y-%m-%d %H:%M", lineterminator="\n")
