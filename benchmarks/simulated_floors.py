"""`fit` on simulated floors, whose doors move. The simulator shares no code with the estimator.

    python benchmarks/simulated_floors.py [doors] [heat] [size] [--count N]

doors   people and outdoor air in each room, with and without door contacts
heat    what thermometers add, if the heat balance is described rightly and if it is not
size    the time and the memory of a fit, for ever more linked rooms
"""

import argparse
import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from peak_memory import peak_bytes

import seqcal
from seqcal import Boundary, Column, Exchange, Mass, Normal, Wall, Zone

DAYS = 4
MINUTES = np.arange(DAYS * 1440)
HOUR = MINUTES % 1440 / 60
SUBSTEPS = 4
AIR_HEAT = 1200.0  # J/K of a m³


def spells(rng, an_hour, minutes, allowed):
    """Mark spells that start at this rate while they are allowed to."""
    marked = np.zeros(len(MINUTES), bool)
    for start in np.flatnonzero(allowed & (rng.random(len(MINUTES)) < an_hour / 60)):
        marked[start : start + round(minutes * rng.lognormal(0, 0.6))] = True
    return marked


def desk_workers(rng, seats):
    people = np.zeros(len(MINUTES))
    for day in range(DAYS):
        today = day == MINUTES // 1440
        for _ in range(rng.binomial(seats, 0.75)):
            come, lunch, go = rng.normal([8.6, 12.2, 17], [0.6, 0.3, 0.8])
            at_lunch = (lunch < HOUR) & (lunch + rng.uniform(0.4, 1.1) > HOUR)
            people += today & (come < HOUR) & (go > HOUR) & ~at_lunch
    return people


def meetings(rng, seats):
    held = spells(rng, 0.3, 60, (HOUR > 8.5) & (HOUR < 16))
    sizes = rng.integers(2, seats + 1, len(MINUTES) + 1)
    return held * sizes[np.cumsum(np.diff(held, prepend=False))]


def draw_rooms(rng):
    """Draw a corridor, two to four offices, and perhaps a meeting room and a store."""
    nobody = np.zeros(len(MINUTES))
    rooms = {"corridor": (rng.uniform(40, 120), 4, nobody)}
    for number in range(rng.integers(2, 5)):
        seats = int(rng.integers(1, 7))
        rooms[f"office {number}"] = (
            15 + seats * rng.uniform(12, 25),
            seats,
            desk_workers(rng, seats),
        )
    if rng.random() < 0.6:
        seats = int(rng.integers(6, 15))
        rooms["meeting"] = (seats * rng.uniform(5, 9), seats, meetings(rng, seats))
    if rng.random() < 0.6:
        rooms["store"] = (rng.uniform(20, 50), 2, nobody)
    return rooms


def simulate(seed):
    """Return the rooms' volumes and seats, the readings, and the truth over each step."""
    rng = np.random.default_rng([seed, 5])
    rooms = draw_rooms(rng)
    names, count = list(rooms), len(rooms)
    volume, seats, people = (np.array(each) for each in zip(*rooms.values(), strict=True))
    working = (HOUR > 8) & (HOUR < 17.5)
    air = np.outer(rng.lognormal(np.log(0.8), 0.6, count), np.ones(len(MINUTES)))
    for z in range(count):
        air[z] += working * rng.uniform(0.5, 2) * (rng.random() < 0.25)  # a fan on a timer
        air[z] += spells(rng, 0.12 * (rng.random() < 0.4), 20, people[z] > 0) * rng.uniform(3, 8)
    is_open = np.array(
        [spells(rng, rng.uniform(0.1, 0.6), rng.uniform(20, 90), working) for _ in names[1:]]
    )
    when_open, when_shut = rng.uniform([0.03, 0.0005], [0.1, 0.004], (count - 1, 2)).T[..., None]
    doors = np.where(is_open, when_open, when_shut)

    outdoor = rng.uniform(0, 12) + 4 * np.cos((HOUR - 15) * np.pi / 12)
    wall, partition, to_mass = volume * rng.lognormal(np.log([[0.25], [0.2], [3]]), 0.3, (3, count))
    capacity, mass_capacity = volume * rng.lognormal(np.log([[5e3], [6e4]]), 0.3, (2, count))
    needed = (wall + AIR_HEAT * volume * air.min(axis=1) / 3600) * (20 - outdoor.mean())
    heater = needed[:, None] * rng.uniform(0.5, 1.3, (count, DAYS * 12)).repeat(120, axis=1)
    exhaled, warmth = 5e-6 * rng.lognormal(0, 0.15), 75 * rng.lognormal(0, 0.08)

    # Heat that the building file leaves out, on the floors whose description is wrong.
    sun = np.outer(
        rng.uniform(0, 4, count) * volume,
        np.maximum(np.cos((HOUR - 13) * np.pi / 10), 0) * (abs(HOUR - 13) < 5),
    )
    undescribed = np.array([0 * sun, sun + people * rng.uniform(0, 80)])

    co2, temperature = np.full(count, 420.0), np.full((2, count), 20.0)
    mass = temperature.copy()
    states = []

    def through_doors(values, flows):
        gained = flows * (values[..., :1] - values[..., 1:])
        return np.concatenate([-gained.sum(axis=-1, keepdims=True), gained], axis=-1)

    for t in MINUTES:
        states.append([co2, *temperature])
        fresh, seconds = air[:, t] * volume / 3600, 60 / SUBSTEPS
        for _ in range(SUBSTEPS):
            gained = 1e6 * exhaled * people[:, t] + fresh * (420 - co2)
            co2 = co2 + seconds * (gained + through_doors(co2, doors[:, t])) / volume
            stored = to_mass * (temperature - mass)
            watts = heater[:, t] + warmth * people[:, t] + undescribed[..., t] - stored
            watts += (wall + AIR_HEAT * fresh) * (outdoor[t] - temperature)
            watts += through_doors(temperature, partition[1:] + AIR_HEAT * doors[:, t])
            temperature = temperature + seconds * watts / capacity
            mass = mass + seconds * stored / mass_capacity

    times = pd.date_range("2026-03-02", periods=len(MINUTES) // 5, freq="5min", name="time")
    sensed = np.array(states)[::5]
    sensed += rng.normal(0, [[rng.uniform(4, 15)], [0.05], [0.05]], sensed.shape)
    sensed[:, 0] += rng.normal(0, 15, count)
    columns = {"outdoor": outdoor[::5]}
    for z, name in enumerate(names):
        columns[f"co2 {name}"] = sensed[:, 0, z].round()
        columns[f"right {name}"], columns[f"wrong {name}"] = sensed[:, 1:, z].T.round(2)
        columns[f"heater {name}"] = heater[z, ::5]
        columns[f"door {name}"] = is_open[z - 1, ::5] * 1.0
    series = {"people": people, "air": air, "door": np.vstack([doors.sum(axis=0), doors])}
    truth = {
        name: pd.DataFrame(
            {key: x[z].reshape(-1, 5).mean(axis=1) for key, x in series.items()}, times
        )
        for z, name in enumerate(names)
    }
    return (
        dict(zip(names, zip(volume, seats, strict=True), strict=True)),
        pd.DataFrame(columns, times),
        truth,
    )


def building_of(sizes, *, contacts=False, heat=None):
    """Describe a floor. `heat` names the thermometers to use: "right" or "wrong"."""
    zones = {
        name: Zone(
            float(volume),
            seats=int(seats),
            sensors={"co2": f"co2 {name}"} | ({"temperature": f"{heat} {name}"} if heat else {}),
            heat=[Column(f"heater {name}")] if heat else [],
        )
        for name, (volume, seats) in sizes.items()
    }
    hall, *others = zones
    exchanges = [Exchange(("Atm", name)) for name in zones]
    for name in others:
        flow = Column(f"door {name}", Normal(0.05, 0.05, 0)) if contacts else None
        exchanges.append(Exchange((name, hall), flow))
    if not heat:
        return seqcal.Building(zones=zones, exchanges=exchanges)
    walls = [Wall((name, other)) for name in zones for other in ("Atm", f"mass {name}")]
    return seqcal.Building(
        zones=zones,
        exchanges=exchanges,
        ambient=Boundary(temperature=Column("outdoor")),
        masses={f"mass {name}": Mass() for name in zones},
        walls=walls + [Wall((name, hall)) for name in others],
    )


def score(seed, **described):
    """Return a row for each room of one floor."""
    sizes, readings, truth = simulate(seed)
    # The heat balance's own parameters are fitted last and slowly, and change no count.
    with patch("seqcal.engines.rooms.engine.has_heat_balance", return_value=False):
        fit = seqcal.fit(building_of(sizes, **described), readings)
    rows = []
    for name, room in fit.answers()["rooms"].items():
        true, track = truth[name], fit.tracks[fit.tracks["zone"] == name].set_index("time")
        hours, air = (room["in_use"][key] for key in ("person_hours", "air_changes"))
        if not (used := true["people"] >= 0.5).any():
            rows.append({"person-hours of an empty room": hours["median"] if hours else 0.0})
            continue
        true_hours, true_air = true["people"].sum() / 12, true["air"][used].mean()
        door = fit.door_flows[fit.door_flows["door"] == f"exchange[{name}--corridor]"].set_index(
            "time"
        )
        lower, upper = track["occupancy_lower"][used], track["occupancy_upper"][used]
        rows.append(
            {
                "air in use: held": air is not None and air["lower"] <= true_air <= air["upper"],
                "air in use: factor of error": air
                and np.exp(abs(np.log(air["median"] / true_air))),
                "person-hours: held": bool(hours)
                and hours["lower"] <= true_hours <= hours["upper"],
                "person-hours: relative error": abs(hours["median"] / true_hours - 1)
                if hours
                else 1.0,
                "count: held": true["people"][used].between(lower, upper).mean(),
                "count: width over the count": (upper - lower).sum() / true["people"][used].sum(),
                "door's flow in use: held": true["door"]
                .between(door["flow_lower"], door["flow_upper"])[used]
                .mean(),
            }
        )
    return rows


def compare(count, **cases):
    with ProcessPoolExecutor() as pool:
        tables = {
            name: pd.DataFrame(
                [row for rows in pool.map(partial(score, **case), range(count)) for row in rows]
            )
            for name, case in cases.items()
        }
    print(
        pd.DataFrame({name: t.astype(float).mean() for name, t in tables.items()})
        .round(2)
        .to_string()
    )


def doors(count):
    compare(count, unlogged={}, contacts={"contacts": True})


def heat(count):
    compare(count, without={}, right={"heat": "right"}, wrong={"heat": "wrong"})


def fit_floors(copies):
    """Fit copies of a floor whose corridors are linked in a row. Return its figures."""
    sizes, readings, _ = simulate(0)
    floor = building_of(sizes)
    zones, exchanges, columns = {}, [], {}
    for copy in range(copies):
        for name, (volume, seats) in sizes.items():
            columns[f"{name} {copy}"] = readings[f"co2 {name}"]
            zones[f"{name} {copy}"] = Zone(
                float(volume), seats=int(seats), sensors={"co2": f"{name} {copy}"}
            )
        exchanges += [
            Exchange([end if end == "Atm" else f"{end} {copy}" for end in each.between])
            for each in floor.exchanges
        ]
        exchanges += [Exchange((f"corridor {copy - 1}", f"corridor {copy}"))] * bool(copy)
    began = time.process_time()
    seqcal.fit(seqcal.Building(zones=zones, exchanges=exchanges), pd.DataFrame(columns))
    return len(zones), len(zones) - 1, time.process_time() - began, peak_bytes()


def size(_):
    each = len(simulate(0)[0])
    first = None
    for rooms in (100, 1000):
        with ProcessPoolExecutor(1) as pool:
            zones, links, seconds, memory = pool.submit(fit_floors, -(-rooms // each)).result()
        first = first or seconds / links
        ratio = seconds / links / first
        print(f"{zones} rooms: {seconds:.0f} s, {ratio:.2f} for each door, {memory / 1e9:.2f} GB")


if __name__ == "__main__":
    parts = {f.__name__: f for f in (doors, heat, size)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--count", type=int, default=30)
    arguments = parser.parse_args()
    os.environ["SEQCAL_THREADS"] = "1"
    for part in arguments.parts:
        print(f"== {part}", flush=True)
        parts[part](arguments.count)
