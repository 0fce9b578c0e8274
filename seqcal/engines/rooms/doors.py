"""The doors between rooms that have CO2 sensors: their inputs, and what they add to each room.

A door moves CO2 from one room to the other, and neither makes nor loses any. So it shows where one
room's CO2 falls just as the other's rises. `door_network.py` infers each door's flow from that.
Each room is then inferred by itself, given what its doors added.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from seqcal.engines.rooms.observations import Observations, over_slope_spans, slopes
from seqcal.util.arrays import Floats, Singles, as_singles
from seqcal.util.times import DAY

USUAL_SIZE, USUAL_LEAK = 200.0, 6.0  # m³/h, when open and when shut
_HIGHEST_BASELINE = 80.0  # ppm above the expected, beyond which the lowest is not outdoor air
_BASELINE_ROWS = 13
_UNSEEN = 100.0  # ppm by which a silent neighbour may differ, beyond the room's own level


class Door(NamedTuple):
    """What is logged and stated of a door.

    Attributes
    ----------
    ends
        The places of its two rooms in a list.
    contact : (rows,)
        The share of each row for which it was open, or NaN.
    size, spread
        The median of its stated m³/h when open, or NaN; and the sd of the logarithm.
    """

    ends: tuple[int, int]
    contact: Floats
    size: float
    spread: float


class Transfer(NamedTuple):
    """Air from one room into another, by their places in a list: its mean m³/h, and their sd."""

    origin: int
    to: int
    flow: Floats | float
    error: Floats | float


def above_baseline(log: Observations) -> Floats:
    """Return the CO2 above what the sensor reads in clean air, and NaN where it was silent."""
    logged = log.logged()
    if not logged.any():
        return np.full(len(log), np.nan)
    above = log.filled("co2") - log.series["outdoor"]
    padded = np.pad(above, _BASELINE_ROWS // 2, "edge")
    smooth = np.convolve(padded, np.ones(_BASELINE_ROWS) / _BASELINE_ROWS, "valid")[logged]
    lowest = np.partition(smooth, len(smooth) // 20)[len(smooth) // 20]
    return np.where(logged, above - min(lowest, _HIGHEST_BASELINE), np.nan)


def _during(series: Floats) -> Floats:
    """Turn values at the rows' starts into their means over the rows."""
    later = np.append(series[1:], np.nan)
    return np.where(np.isnan(later), series, (series + later) / 2)


def with_transfers(
    logs: Sequence[Observations], levels: Sequence[Floats], transfers: Iterable[Transfer]
) -> list[Observations]:
    """Add what some air brings into the rooms, given the `above_baseline` of each."""
    logs = list(logs)
    for origin, to, flow, error in transfers:
        log, level = logs[to], levels[to]
        difference = _during(levels[origin] - level)
        is_seen = np.isfinite(difference)
        doubt = np.where(is_seen, error * difference, flow * (np.abs(level) / 2 + _UNSEEN))
        per_volume = np.where(np.isfinite(level), 1 / log.facts.volume, np.nan)
        gain = np.where(is_seen, flow * difference, 0)
        logs[to] = log.with_series(
            door_air=log.zero_if_blank("door_air") + flow * per_volume,
            door_gain=log.zero_if_blank("door_gain") + gain * per_volume,
            door_error=np.hypot(log.zero_if_blank("door_error"), doubt * per_volume),
        )
    return logs


class DoorFeatures(NamedTuple):
    """The inputs of the door network, for a whole number of hours.

    Attributes
    ----------
    door, rows : (doors, numbers), (doors, rows, numbers)
        What it reads of each door and its two rooms.
    ends : (2, doors)
    touching : (rooms, 2 * doors)
        One where an end of a door lies in a room.
    level, rises : (rooms, rows), (rooms, rows, 2)
        The CO2 above the baseline, and its slope in ppm an hour but for the known transfers.
    volume, person : (rooms, 1)
        In m³, and in m³ ppm an hour.
    seen, contact : (doors, rows)
        One where both sensors worked, and the contact as log odds.
    size : (doors, 1)
        The logarithm of the stated or the usual m³/h.
    """

    door: Any
    rows: Any
    ends: Any
    touching: Any
    level: Any
    rises: Any
    volume: Any
    person: Any
    seen: Any
    contact: Any
    size: Any


def _of_side(log: Observations, level: Floats, doors: int) -> tuple[list[float], Singles]:
    """Describe a room as one side of a door: as a whole, and row by row."""
    facts = log.facts
    read = np.flatnonzero(np.isfinite(log.series["co2"]))
    has_seats = np.isfinite(facts.seats)
    whole = [
        np.log(facts.volume / 80),
        np.log(min(doors, 12)),
        facts.blind_doors > 0,
        has_seats,
        np.log(facts.volume / facts.seats / 15) if has_seats else 0.0,
        np.log(np.diff(read).mean() if len(read) > 1 else 1.0) / 2,
        facts.averaged,
        np.arcsinh(level.min() / 30),
        np.log(level.max().clip(0) / 500 + 0.05),
    ]
    people, signal = log.get("people"), log.zero_if_blank("signal")
    rows = [
        np.arcsinh(level / 60) / 2,
        np.arcsinh(np.diff(np.pad(level, 1, "edge"), 2) / 25),
        np.isfinite(log.series["co2"]) * (1 + log.zero_if_blank("phase")),
        (people > 0) * 1.0 - (people == 0) + np.nan_to_num(log.get("motion") - 0.5),
        np.nan_to_num(2 * log.get("window") - 1),
        signal / (np.abs(signal).max() or 1.0),
    ]
    return whole, as_singles(rows).T


def door_features(
    logs: Sequence[Observations], levels: Sequence[Floats], doors: Sequence[Door]
) -> DoorFeatures:
    """Describe some doors, given their rooms' logs on the same rows and each `above_baseline`."""
    degree = Counter(end for door in doors for end in door.ends)
    # The end with more doors comes first, so that the order in which they are named is no matter.
    ends = np.transpose(
        [
            sorted(
                door.ends,
                key=lambda end: (-degree[end], -logs[end].facts.volume, np.nansum(levels[end])),
            )
            for door in doors
        ]
    )
    logged = np.isfinite(levels)
    row = np.arange(logged.shape[1])
    filled = np.array(
        [
            np.interp(row, row[on], level[on]) if on.any() else 0.0 * row
            for level, on in zip(levels, logged, strict=True)
        ]
    )
    sides = [_of_side(log, filled[i], max(degree[i], 1)) for i, log in enumerate(logs)]
    whole, rows = (as_singles(each)[ends] for each in zip(*sides, strict=True))
    rises = [
        (slopes(level) - over_slope_spans(log.zero_if_blank("door_gain")))[:2].T
        for log, level in zip(logs, filled, strict=True)
    ]
    seen = logged[ends].all(axis=0)
    contact = np.nan_to_num([2 * door.contact - 1 for door in doors])
    stated = np.array([[door.size, door.spread] for door in doors])
    is_stated = np.isfinite(stated[:, :1])
    size = np.log(np.where(is_stated, stated[:, :1], USUAL_SIZE).clip(1))
    angle = 2 * np.pi * (logs[0].wall % DAY) / DAY
    difference = seen * (filled[ends[1]] - filled[ends[0]])
    of_rows = np.broadcast_arrays(
        seen,
        contact,
        np.arcsinh(difference / 30) / 2,
        np.arcsinh(np.abs(difference) / 30) / 2,
        np.cos(angle),
        np.sin(angle),
    )
    of_door = [
        is_stated,
        size - np.log(USUAL_SIZE),
        2 * stated[:, 1:],
        contact.any(axis=1, keepdims=True),
        *whole,
    ]
    places = np.arange(ends.size)
    return DoorFeatures(
        door=as_singles(np.hstack(of_door)),
        rows=np.concatenate([np.stack(of_rows, axis=-1, dtype=np.float32), *rows], axis=-1),
        ends=ends,
        touching=csr_array(
            (np.ones(ends.size, np.float32), (ends.ravel(), places)), (len(logs), ends.size)
        ),
        level=as_singles([_during(each) for each in filled]),
        rises=as_singles(rises),
        volume=as_singles([[log.facts.volume] for log in logs]),
        person=as_singles([[log.facts.volume * log.facts.person] for log in logs]),
        seen=as_singles(seen),
        contact=as_singles(3 * contact),
        size=as_singles(size),
    )
