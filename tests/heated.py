"""A heated room, simulated without seqcal's model, and its description."""

import numpy as np
import pandas as pd

import seqcal as sc

START = pd.Timestamp("2025-02-03")
CAPACITY, LOSS = 3e6, 50.0


def heated_room(**zone):
    fields = {"sensors": {"temperature": "T"}, "heat": sc.Column("heater"), "unlogged_heat": 0}
    return sc.Building(
        name="room",
        ambient=sc.Boundary(temperature=sc.Column("outdoor")),
        zones={"room": sc.Zone(120, **{**fields, **zone})},
    )


def heated_log(days=4, step=900, seed=0, *, lead=0, push=0.0):
    """One node. With `lead` of one, the log gives each input a row late; `push` is in K/√h."""
    rng = np.random.default_rng(seed)
    seconds = np.arange(0, days * 86400, step)
    outdoor = 4 - 4 * np.cos(2 * np.pi * seconds / 86400)
    heater = 1600.0 * (np.cumsum(rng.random(len(seconds)) < step / 21600) % 2 == 0)
    kept = np.exp(-LOSS * step / CAPACITY)
    temperature = [18.0]
    for steady in (outdoor + heater / LOSS)[:-1]:
        shove = push * np.sqrt(step / 3600) * rng.standard_normal()
        temperature.append(steady + kept * (temperature[-1] - steady) + shove)
    readings = (temperature + rng.normal(0, 0.03, len(seconds))).round(2)
    log = pd.DataFrame({"T": readings, "outdoor": outdoor, "heater": heater})
    log[["outdoor", "heater"]] = log[["outdoor", "heater"]].shift(lead).bfill()
    return log.set_axis(pd.Index(START + pd.to_timedelta(seconds, unit="s"), name="time"))


def row(result, name):
    return result.parameters.set_index("parameter").loc[name]


def assert_near(result, name, truth, within):
    """The truth is within four standard deviations, which are under a share of it."""
    found = row(result, name)
    assert abs(found["mean"] - truth) < 4 * found["sd"] < within * abs(truth), dict(found)
