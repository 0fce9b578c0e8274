"""How often `fit`'s intervals hold the truth, on simulated rooms that break its model.

    python benchmarks/simulated_rooms.py [ROOMS]

The air has two compartments, the sensor lags and drifts, and people come and go at any minute.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.linalg import expm

import seqcal

MINUTES = 24 * 60
OUTDOOR = 430  # ppm
FIRST_SEED = 1000  # the defaults were chosen on seeds below this


def schedule(rng, days, seats):
    """Groups use the room by day, and people drop in and out of a group."""
    people = np.zeros(days * MINUTES)
    for day in range(days):
        now = int(rng.uniform(7, 10) * 60)
        closing = rng.uniform(15, 20) * 60
        while now < closing:
            count = rng.integers(1, seats + 1)
            end = now + int(rng.uniform(45, 200))
            while now < end:
                people[day * MINUTES + now : day * MINUTES + end] = count
                now += 1 + int(rng.exponential(60))
                count = np.clip(count + rng.choice([-1, 1]) * (1 + count // 10), 1, seats)
            now = end + int(rng.uniform(10, 120))
    return people


def ventilation(rng, people):
    """Air changes an hour: steady, or with a plant that runs by day, or with a window, or both."""
    changes = np.full(len(people), np.exp(rng.uniform(np.log(0.2), np.log(2))))
    hour = np.arange(len(people)) % MINUTES / 60
    if rng.random() < 0.35:
        changes += rng.uniform(1, 4) * ((hour >= 7) & (hour < 19))
    if rng.random() < 0.5:
        window = np.zeros(len(people))
        for start in rng.choice(np.flatnonzero(people), 2 * len(people) // MINUTES):
            window[start : start + int(rng.uniform(10, 90))] = rng.uniform(0.8, 1.2)
        changes += rng.uniform(2, 6) * window
    return changes


def concentration(rng, source, changes):
    """Return the excess CO2 among the people, and at a lagging sensor.

    `source` is in ppm an hour for the whole room.
    """
    share = rng.uniform(0.7, 0.9)  # of the air, that holds the people and is ventilated
    mixing = rng.uniform(2, 8)  # room volumes an hour, between the compartments
    response = 60 / rng.uniform(0.5, 8)
    near = rng.random()  # how much of the first compartment the sensor sees
    steps = {}
    for rate in np.unique(changes):
        system = np.zeros((4, 4))
        system[0] = np.array([-rate - mixing, mixing, 0, 1]) / share
        system[1] = np.array([mixing, -mixing, 0, 0]) / (1 - share)
        system[2] = response * np.array([near, 1 - near, -1, 0])
        steps[rate] = expm(system / 60)
    state = np.zeros(4)
    seen = np.empty((2, len(source)))
    for minute, rate in enumerate(changes):
        seen[:, minute] = state[0], state[2]
        state[3] = source[minute]
        state = steps[rate] @ state
    return seen


def room(rng):
    """Return a building, and its people, air changes and source in ppm an hour at each minute."""
    volume = float(np.exp(rng.uniform(np.log(30), np.log(500))))
    seats = max(2, round(volume / rng.uniform(6, 20)))
    people = schedule(rng, int(rng.integers(2, 6)), seats)
    changes = ventilation(rng, people)
    each = 5.0 * 1.2 ** rng.standard_normal()  # mL/s
    zone = seqcal.Zone(volume, seats=seats, sensors={"co2": "co2"})
    return seqcal.Building(zones={"room": zone}), people, changes, people * each * 3600 / volume


def minutes(count):
    return pd.date_range("2026-03-02", periods=count, freq="min", name="time")


def logged(rng, excess):
    """Read an excess with a sensor that drifts."""
    days = np.arange(len(excess)) / MINUTES
    drift = rng.normal(0, 40) + rng.normal(0, 3) * days
    drift += rng.uniform(0, 15) * np.cos(2 * np.pi * (days - rng.random()))
    co2 = OUTDOOR + excess + drift + rng.uniform(3, 15) * rng.standard_normal(len(days))
    return pd.DataFrame({"co2": co2.round()}, minutes(len(days)))[:: rng.choice([1, 2, 5, 10])]


def simulate(seed):
    """Return a building, its readings and the truth."""
    rng = np.random.default_rng(seed)
    building, people, changes, source = room(rng)
    _, excess = concentration(rng, source, changes)
    truth = pd.DataFrame({"occupancy": people, "air_changes": changes}, minutes(len(people)))
    return building, logged(rng, excess), truth


def score(tracks, truth):
    """Return the share of each truth that its interval holds, while the room is in use and ever."""
    tracks = tracks.set_index("time")
    truth = truth.loc[tracks.index]
    used = truth["occupancy"] > 0
    shares = {}
    for name in truth:
        held = truth[name].between(tracks[f"{name}_lower"], tracks[f"{name}_upper"])
        given = tracks[name].notna()
        shares[f"{name} held in use"] = held[used & given].mean()
        shares[f"{name} held ever"] = held[given].mean()
        shares[f"{name} error in use"] = (tracks[name] / truth[name] - 1)[used].abs().median()
        shares[f"{name} given"] = given.mean()
    return shares


def one_room(seed):
    building, readings, truth = simulate(seed)
    return score(seqcal.fit(building, readings).tracks, truth)


if __name__ == "__main__":
    rooms = int(sys.argv[1]) if sys.argv[1:] else 200
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(pool.map(one_room, range(FIRST_SEED, FIRST_SEED + rooms)))
    print(f"{rooms} simulated rooms")
    print(table.agg(["mean", "sem", "median"]).T.round(3).to_string())
