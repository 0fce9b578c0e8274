"""How a room was used, and the CO2 that its people breathed: overall, by day and by week."""

from typing import NamedTuple

import numpy as np

from seqcal.answers.ranges import Range
from seqcal.answers.room_log import Pieces, RoomLog
from seqcal.core.series import stretches
from seqcal.util.arrays import Floats, Ints
from seqcal.util.times import DAY, HOUR, weekday

THRESHOLDS = (1000, 1500, 2000)  # ppm
_HOURS_A_DAY = 24
_FLAT = 1e-6  # ppm


class Exposure(NamedTuple):
    """A stretch of a room's log. The CO2 is that of its time in use, and NaN without any.

    `hours_above` has an entry for each of `THRESHOLDS`.
    """

    logged_hours: float
    occupied_hours: float
    person_hours: float
    most_people: float
    co2_peak: float
    co2_mean: float
    hours_above: tuple[float, ...]


class Stay(NamedTuple):
    """An unbroken time in use.

    `people` is the mean count while the sensor could show it, and NaN if it is mostly not known.
    """

    first: float
    last: float
    people: float
    probability: float


def _highest(groups: Ints, values: Floats, count: int) -> Floats:
    highest = np.full(count, np.nan)
    np.fmax.at(highest, groups, values)
    return highest


def _shares_above(pieces: Pieces, threshold: float) -> Floats:
    rise = np.abs(pieces.rise)
    top = pieces.co2 + rise / 2
    return np.asarray(np.clip((top - threshold - _FLAT) / np.maximum(rise, _FLAT), 0, 1))


def _person_hours(log: RoomLog, group: Ints, count: int) -> Floats:
    """Take the median of the draws. Without CO2 there are none, but the people may be stated."""
    draws = log.draws
    if not len(draws.row):
        stated = log.used_hours * np.nan_to_num(log.tracks["occupancy"])
        return np.bincount(group, stated, count).astype(float)
    groups, first = np.unique(group[draws.row], return_index=True)
    each = np.add.reduceat(
        np.nan_to_num(draws.people) * draws.hours.astype(np.float32), first, axis=1
    )
    return np.bincount(groups, np.median(each, axis=0), count).astype(float)


def _exposures(log: RoomLog, group: Ints) -> list[Exposure]:
    count = int(group.max()) + 1
    pieces = log.pieces
    breathed = pieces.hours * log.used[pieces.row]
    people = log.tracks["occupancy"]

    def of_rows(amounts: Floats) -> Floats:
        return np.bincount(group, amounts, count).astype(float)

    def of_pieces(values: Floats) -> Floats:
        return np.bincount(group[pieces.row], breathed * values, count).astype(float)

    with np.errstate(invalid="ignore"):
        means = of_pieces(pieces.co2) / of_pieces(np.ones(len(breathed)))
    # A step that ends after midnight still belongs to the day on which it began.
    reached = np.fmax(log.co2, np.where(log.used_hours > 0, np.roll(log.co2, -1), np.nan))
    peaks = _highest(group[log.exposed], reached[log.exposed], count)
    columns = [
        of_rows(log.hours * (np.isfinite(log.co2) | np.isfinite(people))),
        of_rows(log.used_hours),
        _person_hours(log, group, count) * (of_rows(log.used_hours) > 0),
        _highest(group[log.used_hours > 0], people[log.used_hours > 0], count),
        np.where(np.isnan(means), np.nan, peaks),
        means,
    ]
    above = [of_pieces(_shares_above(pieces, threshold)) for threshold in THRESHOLDS]
    rows = zip(np.transpose(columns).tolist(), np.transpose(above).tolist(), strict=True)
    return [Exposure._make([*figures, tuple(hours)]) for figures, hours in rows]


def overall(log: RoomLog) -> Exposure:
    """Sum up the whole log."""
    return _exposures(log, np.zeros(len(log.times), np.int64))[0]


def by_day(log: RoomLog, days: Ints) -> dict[float, Exposure]:
    """Sum up each day that was logged, under the time of its first row. `days` number the rows."""
    numbers, first = np.unique(days, return_index=True)
    exposures = _exposures(log, days)
    found = {float(log.times[row]): exposures[day] for day, row in zip(numbers, first, strict=True)}
    return {time: exposure for time, exposure in found.items() if exposure.logged_hours}


def fullest(log: RoomLog) -> Range | None:
    """Return the highest count, with its interval."""
    people = np.where(log.used_hours > 0, log.tracks["occupancy"], np.nan)
    if np.isnan(people).all():
        return None
    row = np.nanargmax(people)
    return Range.around(*(log.tracks[f"occupancy{end}"][row] for end in ("", "_lower", "_upper")))


def typical_week(log: RoomLog) -> Floats:
    """Return the mean count in each (weekday, hour), from Monday; NaN where none is known."""
    slot = weekday(log.wall) * _HOURS_A_DAY + (log.wall % DAY // HOUR).astype(int)
    people = log.tracks["occupancy"]
    sums, hours = (
        np.bincount(slot, weights, 7 * _HOURS_A_DAY)
        for weights in (log.used_hours * np.nan_to_num(people), log.hours * np.isfinite(people))
    )
    with np.errstate(invalid="ignore"):
        return np.asarray(sums / hours).reshape(7, _HOURS_A_DAY)


def stays(log: RoomLog) -> list[Stay]:
    """List the times in use. None spans a gap."""
    found = []
    for first, end in stretches(log.used_hours > 0):
        hours = log.hours[first:end]
        people = log.tracks["occupancy"][first:end]
        known = np.isfinite(people)
        told = hours[known].sum() >= hours.sum() / 2
        # At the sensor's ceiling a count drifts towards that of any crowd.
        if (seen := known & ~log.at_ceiling[first:end]).any():
            known = seen
        count = np.average(people[known], weights=hours[known]) if told else np.nan
        chance = np.average(log.occupied[first:end], weights=hours)
        found.append(Stay(log.times[first], log.times[end], float(count), float(chance)))
    return found
