"""Examples for training: a simulated room's features, and the truth that is asked of them."""

from typing import Any, NamedTuple

import numpy as np

from seqcal.engines.rooms.features import Features, Scales, features_of
from seqcal.engines.rooms.population.room import SimulatedRoom, simulate_room
from seqcal.engines.rooms.posterior import LEAST_DOOR, RoomValues
from seqcal.engines.rooms.rates import RATES
from seqcal.util.arrays import Bools, Floats, as_singles

_JITTER = 0.04  # of the logarithm of a head count, so that whole numbers have a density
_LATEST_ROWS = 3  # before a gap or the end, which a run reports and so count for more
_LATEST_WEIGHT = 10.0
_FORECAST_ROWS = 48
_MOMENT_ROOMS = 500
_FINGERPRINT_ROOMS = 300


class Targets(NamedTuple):
    """The truth in the terms of `posterior.py`. A `weight` is how much each row counts."""

    room: RoomValues
    has_signal: Any
    broken: Any
    weight: Any
    logged: Any
    has_door: Any
    air: Any
    door: Any
    outdoor: Any
    level: Any
    present: Any
    people: Any
    other_source: Any


def mean_air_in_use(air: Floats, present: Bools, logged: Bools) -> float:
    """Average the air over the logged rows in use, or over all logged rows if there are none."""
    used = present & logged
    return float(air[used if used.any() else logged].mean())


def _weights(room: SimulatedRoom, logged: Bools) -> Floats:
    since, _ = room.observations.rows_to_readings()
    ahead = np.where(since <= _FORECAST_ROWS, 0.4, 0.08) * np.isfinite(since)
    is_last = np.convolve(~logged, np.ones(_LATEST_ROWS + 1))[_LATEST_ROWS:] > 0
    return np.asarray(np.where(logged, np.where(is_last, _LATEST_WEIGHT, 1.0), ahead))


def example_of(room: SimulatedRoom, rng: np.random.Generator) -> tuple[Features, Targets]:
    log, truth = room.observations, room.truth
    logged = log.logged()
    present = truth.people > 0
    air = np.clip(truth.air, RATES[0], RATES[-1])
    has_signal = np.isfinite(truth.full_signal)
    of_room = [
        mean_air_in_use(air, present, logged),
        np.sort(air[logged])[logged.sum() // 10],
        truth.full_signal if has_signal else 0.05,
        truth.person,
    ]
    outdoor = truth.outdoor - log.series["outdoor"]
    of_rows: list[Any] = [
        [has_signal],
        [truth.broken],
        _weights(room, logged) * (not truth.broken),
        logged,
        truth.door > 0,
        np.log(air),
        np.log(truth.door + LEAST_DOOR),
        outdoor,
        outdoor + truth.excess,
        present,
        np.log(np.maximum(truth.people, 1)) + rng.normal(0, _JITTER, len(log)),
        truth.other_source > 0,
    ]
    values = RoomValues(*np.log(as_singles(of_room))[:, None])
    targets = Targets(values, *(as_singles(each) for each in of_rows))
    return features_of(log, Scales.of(log)), targets


def draw_example(rng: np.random.Generator, days: int) -> tuple[Features, Targets]:
    return example_of(simulate_room(rng, days), rng)


def population_moments() -> RoomValues:
    """Return the mean and the sd of each of a room's values, over the population."""
    rng = np.random.default_rng(0)
    targets = [draw_example(rng, 2)[1] for _ in range(_MOMENT_ROOMS)]
    values = np.array([each.room for each in targets], float)[..., 0]
    values[
        [not each.has_signal[0] for each in targets], RoomValues._fields.index("full_signal")
    ] = np.nan
    return RoomValues(*np.column_stack([np.nanmean(values, axis=0), np.nanstd(values, axis=0)]))


def fingerprint() -> Floats:
    """Sum up some seeded examples. A change of the simulator or of the features changes this."""
    rng = np.random.default_rng(0)
    sums = []
    for _ in range(_FINGERPRINT_ROOMS):
        features, targets = draw_example(rng, 1)
        sums.append([np.abs(each).mean() for each in (*features, *targets)])
    return np.asarray(np.mean(sums, axis=0, dtype=float))
