"""Examples for training: the features of simulated rooms and doors, and their truths."""

from typing import Any, NamedTuple

import numpy as np

from seqcal.engines.rooms.door_network import DoorNetwork, through_doors
from seqcal.engines.rooms.doors import DoorFeatures, above_baseline, door_features, with_transfers
from seqcal.engines.rooms.features import Features, Scales, features_of
from seqcal.engines.rooms.population.floor import SimulatedFloor, simulate_floor, simulate_room
from seqcal.engines.rooms.population.room import SimulatedRoom
from seqcal.engines.rooms.posterior import RoomValues
from seqcal.engines.rooms.rates import RATES
from seqcal.util.arrays import Bools, Floats, as_singles

_JITTER = 0.04  # of the logarithm of a head count, so that whole numbers have a density
_LATEST_ROWS = 3  # before a gap or the end, which a run reports and so count for more
_LATEST_WEIGHT = 10.0
_FORECAST_ROWS = 48
_MOMENT_ROOMS = 500
_FINGERPRINT_ROOMS = 300
_FINGERPRINT_DOORS = 60
_LINKED = 0.09  # of the floors, which have 3.5 rooms on average
_FLOOR_SIZES = (2, 2, 2, 3, 3, 4, 4, 5, 5, 6, 7, 9)


class Targets(NamedTuple):
    """The truth in the terms of `posterior.py`. A `weight` is how much each row counts."""

    room: RoomValues
    has_signal: Any
    broken: Any
    weight: Any
    logged: Any
    air: Any
    outdoor: Any
    level: Any
    present: Any
    people: Any
    other_source: Any


class DoorTargets(NamedTuple):
    """The truth in the terms of `door_network.py`. `usual` is when shut and when open."""

    weight: Any
    is_open: Any
    flow: Any
    usual: Any
    air: Any
    anyone: Any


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
        np.log(air),
        outdoor,
        outdoor + truth.excess,
        present,
        np.log(np.maximum(truth.people, 1)) + rng.normal(0, _JITTER, len(log)),
        truth.other_source > 0,
    ]
    values = RoomValues(*np.log(as_singles(of_room))[:, None])
    targets = Targets(values, *(as_singles(each) for each in of_rows))
    return features_of(log, Scales.of(log)), targets


def draw_examples(
    rng: np.random.Generator, days: int, count: int, network: DoorNetwork
) -> list[tuple[Features, Targets]]:
    """Draw rooms. Some are of one floor, and are told what a network made of its doors."""
    rooms: list[SimulatedRoom] = []
    while left := count - len(rooms):
        size = min(rng.choice(_FLOOR_SIZES), left) if rng.random() < _LINKED else 1
        floor = simulate_floor(rng, days, size)
        logs = [room.observations for room in floor.rooms]
        if size > 1:
            logs, _ = through_doors(logs, floor.doors, floor.stated, network)
        rooms += [
            room._replace(observations=log) for room, log in zip(floor.rooms, logs, strict=True)
        ]
    return [example_of(room, rng) for room in rooms]


def _doors_of(floor: SimulatedFloor) -> tuple[DoorFeatures, DoorTargets]:
    logs = [room.observations for room in floor.rooms]
    levels = [above_baseline(log) for log in logs]
    given = door_features(with_transfers(logs, levels, floor.stated), levels, floor.doors)
    flow, is_open, size, leak = (np.array(each) for each in zip(*floor.door_truths, strict=True))
    truths = [room.truth for room in floor.rooms]
    is_working = np.array([not truth.broken for truth in truths])[given.ends].all(axis=0)
    is_last = given.seen > np.roll(given.seen, -_LATEST_ROWS, axis=1)
    targets = [
        given.seen * is_working[:, None] * np.where(is_last, _LATEST_WEIGHT / 2, 1),
        is_open > 0.25,
        np.log(flow),
        np.log([leak, size])[..., None],
        np.log([truth.air for truth in truths])[given.ends],
        np.array([truth.people > 0 for truth in truths])[given.ends],
    ]
    return given, DoorTargets._make(map(as_singles, targets))


def draw_doors(rng: np.random.Generator, days: int, count: int) -> tuple[DoorFeatures, DoorTargets]:
    """Draw so many doors, of several floors. Blank rooms make the shapes the same every time."""
    floors = []
    left = count
    while left:
        floor = simulate_floor(rng, days, min(rng.choice(_FLOOR_SIZES), left + 1))
        if 0 < len(floor.doors) <= left:
            floors.append(_doors_of(floor))
            left -= len(floor.doors)
    features, targets = zip(*floors, strict=True)
    given = DoorFeatures._make(zip(*features, strict=True))
    first = np.cumsum([0, *map(len, given.level)])
    ends = np.hstack([each + offset for each, offset in zip(given.ends, first, strict=False)])
    used, ends = np.unique(ends, return_inverse=True)
    kept = np.resize(used, 2 * count)
    of_rooms = {
        name: np.concatenate(getattr(given, name))[kept]
        for name in ("level", "rises", "volume", "person")
    }
    of_doors = {
        name: np.concatenate(getattr(given, name))
        for name in ("door", "rows", "seen", "contact", "size")
    }
    touching = as_singles(np.arange(2 * count)[:, None] == ends.ravel())
    truth = DoorTargets._make(np.concatenate(each, axis=-2) for each in zip(*targets, strict=True))
    return DoorFeatures(ends=ends, touching=touching, **of_rooms, **of_doors), truth


def population_moments() -> RoomValues:
    """Return the mean and the sd of each of a room's values, over the population."""
    rng = np.random.default_rng(0)
    targets = [example_of(simulate_room(rng, 2), rng)[1] for _ in range(_MOMENT_ROOMS)]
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
        features, targets = example_of(simulate_room(rng, 1), rng)
        sums.append([np.abs(each).mean() for each in (*features, *targets)])
    of_doors = [
        np.abs(each).mean() for part in draw_doors(rng, 1, _FINGERPRINT_DOORS) for each in part
    ]
    return np.append(np.mean(sums, axis=0, dtype=float), of_doors)
