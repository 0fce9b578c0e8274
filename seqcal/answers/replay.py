"""A room's log again, with more outdoor air while it is in use."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
from attrs import evolve

from seqcal.answers.exposure import overall
from seqcal.answers.ranges import Range
from seqcal.answers.room_log import RoomLog, filled
from seqcal.answers.verdicts import Judgement, judge
from seqcal.building.mass_balance import balance_step, co2_trajectory
from seqcal.building.rooms import MEAN_AIR
from seqcal.building.standards import Standard
from seqcal.util.arrays import Floats

EXTRAS = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 7.0, 10.0, 15.0)  # air changes an hour
_STEADYING = 100.0  # ppm, so that noise around outdoor air shows no fall


class Replay(NamedTuple):
    """The time in use, with `extra` air changes an hour. Hours are above the lowest threshold."""

    extra: float
    co2_peak: Range
    co2_mean: Range
    hours_above: Range
    judgement: Judgement


def can_replay(log: RoomLog) -> bool:
    """Say whether the log shows some of its ventilation, and all of its CO2 in use."""
    read = log.used[log.pieces.row].any() and not log.clipped
    return bool(read and np.isfinite(log.tracks["air_changes"]).any())


def least_air(log: RoomLog, column: str) -> Floats:
    """Return a track of air changes without blanks, and no slower than the readings fall."""
    level = np.log(np.maximum(log.co2 - log.tracks["outdoor_co2"], 0) + _STEADYING)
    fall = -np.diff(level, append=np.nan) / np.where(log.hours > 0, log.hours, np.nan)
    through_rooms = log.equivalent_air if log.linked else np.nan
    return np.asarray(np.fmax(np.fmax(filled(log.tracks[column]), fall), through_rooms))


def _replayed(log: RoomLog, extra: float, column: str) -> RoomLog:
    """The CO2 that is saved follows from the readings and the air alone, whoever gave it off.

    It grows by the extra air times the excess, and goes with all the air. room.js does the same.
    """
    added = extra * log.used
    excess = np.nan_to_num(log.co2 - log.tracks["outdoor_co2"])
    rate = least_air(log, column) + added
    kept, gained = balance_step(rate, log.hours, added * excess, added * np.roll(excess, -1))
    logged = log.hours > 0  # nothing is carried across a gap
    saved = np.roll(co2_trajectory(0.0, kept * logged, gained * logged), 1)
    co2 = log.co2 - np.minimum(saved, np.maximum(excess, 0))
    tracks = {name: log.tracks[name] + added for name in MEAN_AIR}
    return evolve(log, tracks={**log.tracks, **tracks, "co2": co2})


def _cautious(log: RoomLog, standard: Standard, extra: float) -> Judgement:
    # The more air there was already, the less a further amount helps.
    return judge(_replayed(log, extra, "air_changes_upper"), standard)


def replay(log: RoomLog, standard: Standard, extra: float) -> Replay:
    """Replay a log. The intervals are those of the ventilation that it had."""
    exposures = [overall(_replayed(log, extra, column)) for column in MEAN_AIR]
    figures = np.array([[each.co2_peak, each.co2_mean, each.hours_above[0]] for each in exposures])
    peak, mean, hours = (Range(own[0], min(own), max(own)) for own in figures.T.tolist())
    return Replay(extra, peak, mean, hours, _cautious(log, standard, extra))


def least_extra(log: RoomLog, standard: Standard) -> float | None:
    """Return the least of `EXTRAS` with which the log would have met the standard."""
    place = bisect_left(EXTRAS, True, key=lambda x: _cautious(log, standard, x).result == "meets")
    return EXTRAS[place] if place < len(EXTRAS) else None
