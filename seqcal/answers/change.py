"""A room before and after a change: one that the user states, or a lasting one that is found."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from seqcal.answers.ranges import errors
from seqcal.answers.room_log import RoomLog
from seqcal.building.lasting_change import find_split
from seqcal.building.mass_balance import LEAST_AIR
from seqcal.util.arrays import Floats

_PAIRS = 2000
_CORRELATION = 0.4  # of the two periods' errors
_LEAST_FACTOR = 1.8  # of a change that nobody stated
_CLEARLY = 1.3  # the factor that nearly all draws of such a change must show
_NEARLY_ALL = 0.95
_SURE = 0.975  # from which the 95% interval of the ratio leaves out 1


class Periods(NamedTuple):
    """The logs on the two sides of the second `time`.

    `ratios` are draws of the air in use after over that before. There are none if either is not
    known.
    """

    time: float
    is_stated: bool
    before: RoomLog
    after: RoomLog
    ratios: Floats

    @property
    def chance_better(self) -> float | None:
        return float(np.mean(self.ratios > 1)) if len(self.ratios) else None

    @property
    def result(self) -> str:
        """Whether the air got "better" or "worse", or that is "unclear"."""
        chance = self.chance_better
        if chance is None or max(chance, 1 - chance) < _SURE:
            return "unclear"
        return "better" if chance >= _SURE else "worse"


def _ratios(before: Floats, after: Floats) -> Floats:
    """Pair the draws of two periods, which share the errors of the sensor and of its place."""
    if np.isnan(before).all() or np.isnan(after).all():
        return np.zeros(0)
    first, own = errors("before", _PAIRS), errors("after", _PAIRS)
    second = _CORRELATION * first + np.sqrt(1 - _CORRELATION**2) * own
    return np.asarray(
        np.nanquantile(after, ndtr(second)) / (np.nanquantile(before, ndtr(first)) + LEAST_AIR)
    )


def _periods(log: RoomLog, end: float, start: float, is_stated: bool) -> Periods:
    before, after = log.between(-np.inf, end), log.between(start, np.inf)
    ratios = np.zeros(0)
    if before.used_hours.any() and after.used_hours.any():
        ratios = _ratios(before.draws.air_in_use, after.draws.air_in_use)
    return Periods(start, is_stated, before, after, ratios[np.isfinite(ratios)])


def stated_periods(log: RoomLog, time: float) -> Periods | None:
    """Split a log at a time, unless the room was not logged on both sides of it."""
    read = log.times[np.isfinite(log.co2)]
    if min((read < time).sum(), (read >= time).sum()) < 2:
        return None
    return _periods(log, time, time, is_stated=True)


def found_periods(log: RoomLog) -> Periods | None:
    """Split a log where its ventilation clearly changed for good."""
    split = find_split(log.spells, log.used_hours, log.tracks["air_changes"], _LEAST_FACTOR)
    if split is None:
        return None
    periods = _periods(log, log.times[split.end], log.times[split.start], is_stated=False)
    shares = np.array([periods.ratios > _CLEARLY, periods.ratios < 1 / _CLEARLY]).sum(axis=1)
    return periods if shares.max() > _NEARLY_ALL * len(periods.ratios) else None
