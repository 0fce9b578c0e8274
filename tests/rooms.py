"""A well-mixed room, simulated minute by minute, for the tests of `fit` and `run`."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import seqcal

START = pd.Timestamp("2026-03-02")  # a Monday
OUTDOOR = 420.0


def daily(*stays, otherwise=0.0):
    """Return a function of the hour that has each (from, to, value) on every day."""

    def value(hours):
        during = [(first <= hours % 24) & (hours % 24 < last) for first, last, _ in stays]
        return (
            np.select(during, [level for *_, level in stays], otherwise)
            if stays
            else otherwise + 0 * hours
        )

    return value


WORKDAY = daily((8, 11, 6), (12.5, 16, 3))


def room_log(people=WORKDAY, air=1.4, *, volume=90, hours=(5, 22), each=5.0, other=None, **log):
    """Return readings, and the truth at their times. `each` and `other` are in mL/s of CO2."""
    options = {"step": 5, "noise": 6.0, "seed": 0, "start": OUTDOOR, **log}
    hour = np.arange(round(60 * hours[0]), round(60 * hours[1]) + 1) / 60
    count = people(hour + 1e-9)
    changes = air(hour + 1e-9) if callable(air) else np.full(len(hour), air)
    source = each * count + (other(hour + 1e-9) if other else 0)
    steady = OUTDOOR + source * 3600 / volume / changes
    co2 = np.full(len(hour), float(options["start"]))
    for k in range(1, len(hour)):
        co2[k] = steady[k - 1] + (co2[k - 1] - steady[k - 1]) * np.exp(-changes[k - 1] / 60)
    times = pd.DatetimeIndex(START + pd.to_timedelta(np.round(60 * hour), "min"), name="time")
    truth = pd.DataFrame({"people": count, "air": changes, "co2": co2}, times)[:: options["step"]]
    noise = options["noise"] * np.random.default_rng(options["seed"]).standard_normal(len(truth))
    return (truth[["co2"]].add(noise, axis=0)).round(), truth


def one_room(volume=90, building=None, **zone):
    zone = seqcal.Zone(volume, **{"sensors": {"co2": "co2"}, **zone})
    return seqcal.Building(zones={"room": zone}, **(building or {}))


def at(result, hour, zone="room"):
    """Return the row of a result's tracks at an hour from the start."""
    tracks = result.tracks[result.tracks["zone"] == zone].set_index("time")
    return tracks.loc[START + pd.Timedelta(minutes=round(60 * hour))]


def holds(row, name, truth):
    return row[f"{name}_lower"] <= truth <= row[f"{name}_upper"]


class Estimate(NamedTuple):
    median: float
    lower: float
    upper: float

    @property
    def width(self):
        return self.upper / self.lower

    def holds(self, truth):
        return self.lower <= truth <= self.upper


def in_use(result, name, zone="room"):
    return Estimate(**result.answers()["rooms"][zone]["in_use"][name])


def verdict(result, zone="room"):
    return result.answers()["rooms"][zone]["verdict"]["result"]
