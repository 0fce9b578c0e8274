"""Whether a room met a standard over its log, and how probably."""

from collections.abc import Iterator
from itertools import product
from typing import Literal, NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d
from scipy.special import ndtr

from seqcal.answers.ranges import AIR_ERROR, AVERAGING_ERROR, HEIGHT_ERROR, Range
from seqcal.answers.regimes import litres, regimes
from seqcal.answers.room_log import LIKELY, RoomLog
from seqcal.building.defaults import OUTDOOR_CO2
from seqcal.building.rooms import MEAN_AIR
from seqcal.building.standards import ALLOWED_SHARE, SUSTAINED_MINUTES, Airflow, Limit, Standard
from seqcal.util.arrays import Bools, Floats
from seqcal.util.times import HOUR, MINUTE

SURE = 0.9
LEAST_HOURS = 0.5  # in use, for a verdict or for a day's mean
HEIGHT = 2.9  # m, from which a floor area follows
_FLUSHED = 4.0  # air changes, after which the CO2 of a stove or a tracer gas is gone
_ONSET = 20 * MINUTE  # before it is noticed
_LEAST_FLUSHING = 0.3  # air changes an hour
_HEIGHT_SD = 0.15  # of its logarithm
_MOST_SURE = 0.999
_CHANCES = np.linspace(0.1, 0.9, 5)  # of anyone, from which a row may count as in use
_GAIN_SD = 0.05  # of the excess, from the sensor's calibration and its place in the room
_GAIN_SD_AN_HOUR = 0.1  # between readings, which may miss a peak
_TRUE_OUTDOOR_SD = 25.0  # ppm
_BEYOND_CEILING = 2.0  # times the excess that the sensor shows
# Errors of the logarithm of a mean airflow in use. Brief airing weighs much, and is hard to time.
_AVERAGING_SD = 0.15
_AVERAGING_SD_IF_VARYING = 0.3
_LEAST_AIR_KNOWN = 0.5  # of the time in use

Reason = Literal["", "no CO2", "not counted", "unused", "brief", "air unknown", "distrusted"]


class Judgement(NamedTuple):
    """A verdict.

    Attributes
    ----------
    chance
        That the room met the standard.
    measured
        For each limit, the share of the time above it or else ppm; or the L/s got and needed.
    strain
        How far the room is from the standard, which it just meets at 1.
    reason
        Why nothing could be judged.
    """

    result: Literal["meets", "fails", "unclear"]
    chance: float = 0.5
    measured: tuple[float, ...] = ()
    strain: float = 0.0
    reason: Reason = ""

    @property
    def probability(self) -> float:
        """That of the likelier outcome."""
        return max(self.chance, 1 - self.chance)


def _decided(chance: float, measured: tuple[float, ...], strain: float) -> Judgement:
    """Decide only where the figures, taken as they stand, say the same."""
    chance = float(np.clip(chance, 1 - _MOST_SURE, _MOST_SURE))
    if chance >= SURE and strain <= 1:
        return Judgement("meets", chance, measured, strain)
    if chance <= 1 - SURE and strain > 1:
        return Judgement("fails", chance, measured, strain)
    return Judgement("unclear", float(np.clip(chance, 1.01 - SURE, SURE - 0.01)), measured, strain)


class _Levels:
    """The level that a limit is compared with, for any choice of the pieces that are in use."""

    def __init__(self, log: RoomLog, limit: Limit, co2: Floats) -> None:
        pieces = log.pieces
        self._log = log
        self._limit = limit
        self._values = co2 - log.tracks["outdoor_co2"][pieces.row] * (limit.kind == "excess")
        self._order = np.argsort(self._values)

    def share_above(self, used: Bools) -> float:
        hours = self._log.pieces.hours * used
        return float(hours[self._values > self._limit.ppm].sum() / hours.sum())

    def level(self, used: Bools) -> float:
        pieces = self._log.pieces
        hours = pieces.hours * used
        if self._limit.kind == "daily mean":
            day = self._log.days[pieces.row]
            daily = np.bincount(day, hours)
            counts = daily >= min(LEAST_HOURS, daily.max())
            return float((np.bincount(day, hours * self._values)[counts] / daily[counts]).max())
        if self._limit.kind == "sustained":
            allowed = SUSTAINED_MINUTES * MINUTE / HOUR / np.median(pieces.hours)
            width = int(round(allowed, 2)) + 1
            unbroken = used & (self._log.hours[pieces.row - 1] > 0)
            return float(minimum_filter1d(self._values * unbroken, width, mode="constant").max())
        below = np.cumsum(hours[self._order])
        place = np.searchsorted(below, (1 - ALLOWED_SHARE) * below[-1])
        return float(self._values[self._order[place]])


def _chance_below(log: RoomLog, limit: Limit, level: float) -> float:
    """Allow for the sensor's errors."""
    gain_sd = np.hypot(_GAIN_SD, _GAIN_SD_AN_HOUR * np.median(log.hours[log.used_hours > 0]))
    if limit.kind == "excess":
        return float(ndtr((limit.ppm - level) / np.hypot(log.outdoor_sd, gain_sd * limit.ppm)))
    # A baseline away from usual outdoor air may be the sensor's fault, or be true.
    shift = (log.outdoor - OUTDOOR_CO2) / 2
    errors = [shift, _TRUE_OUTDOOR_SD, gain_sd * (limit.ppm - log.outdoor)]
    return float(ndtr((limit.ppm - level + shift) / np.linalg.norm(errors)))


def tainted(log: RoomLog) -> Bools:
    """Mark the rows whose CO2 may be partly from another source."""
    rate = np.fmax(log.tracks["air_changes"], _LEAST_FLUSHING)
    changes = np.cumsum(rate * np.diff(log.times, prepend=log.times[0]) / HOUR)
    released = np.where(log.tracks["other_source"] > 0, changes, -np.inf)
    after = changes <= np.maximum.accumulate(released) + _FLUSHED
    return np.asarray(after[np.searchsorted(log.times, log.times + _ONSET, "right") - 1] | after)


def _possible_uses(log: RoomLog) -> Iterator[Bools]:
    """Yield equally likely choices of the pieces that count."""
    row = log.pieces.row
    occupied = np.nan_to_num(log.occupied, nan=LIKELY)[row]
    clean = ~tainted(log)[row]
    for chance, kept in product(_CHANCES, [True] if clean.all() else [True, clean]):
        yield (occupied >= chance) & kept


def _possible_co2(log: RoomLog) -> Iterator[Floats]:
    """Yield the CO2 as read, and as it may have been where the sensor was at its ceiling."""
    pieces = log.pieces
    yield pieces.co2
    if (hidden := log.at_ceiling[pieces.row]).any():
        yield pieces.co2 + hidden * (_BEYOND_CEILING - 1) * (pieces.co2 - log.outdoor)


def _judge_co2(log: RoomLog, limits: tuple[Limit, ...]) -> Judgement:
    cases = [[_Levels(log, limit, co2) for limit in limits] for co2 in _possible_co2(log)]
    chances = []
    for levels, used in product(cases, _possible_uses(log)):
        pairs = zip(limits, levels, strict=True)
        each = (_chance_below(log, limit, own.level(used)) for limit, own in pairs)
        # One error of the sensor moves all levels, so the nearest limit decides.
        chances.append(min(each) if used.any() else 0.5)
    used = log.used[log.pieces.row]
    measured, strains = [], []
    for limit, own in zip(limits, cases[0], strict=True):
        level = own.level(used)
        measured.append(own.share_above(used) if limit.kind in ("excess", "level") else level)
        strains.append(level / limit.ppm)
    return _decided(float(np.mean(chances)), tuple(measured), max(strains))


def fixed_need(airflow: Airflow, volume: float) -> Floats:
    """Draw the L/s that a room needs however few are in it."""
    area = volume / (HEIGHT * np.exp(_HEIGHT_SD * HEIGHT_ERROR))
    return np.asarray(airflow.per_area * area + litres(airflow.air_changes, volume))


def _judge_airflow(log: RoomLog, airflow: Airflow) -> Judgement:
    known = np.isfinite(log.tracks["air_changes"] + log.tracks["occupancy"])
    if log.used_hours[known].sum() < _LEAST_AIR_KNOWN * log.used_hours.sum():
        return Judgement("unclear", reason="air unknown")
    if not log.trusted:
        return Judgement("unclear", reason="distrusted")
    air = Range(*(log.mean_in_use(column, known) for column in MEAN_AIR))
    people = log.mean_in_use("occupancy", known)
    fixed = fixed_need(airflow, log.volume)
    needs = airflow.per_person * log.people_draws(people) + fixed
    sd = _AVERAGING_SD_IF_VARYING if len(regimes(log)) > 1 else _AVERAGING_SD
    gets = litres(air.draws(AIR_ERROR), log.volume) * np.exp(sd * AVERAGING_ERROR)
    chance = float(np.mean(gets >= needs))
    if log.linked:  # air from other rooms may make up for what is lacking
        chance = max(chance, 0.5)
    got = litres(air.mean, log.volume)
    needed = airflow.per_person * people + float(np.median(fixed))
    return _decided(chance, (got, needed), needed / max(got, 1e-9))


def judge(log: RoomLog, standard: Standard) -> Judgement:
    """Judge the time for which a room was in use."""
    if standard.airflow is None and not log.has_co2:
        return Judgement("unclear", reason="no CO2")
    if not log.used_hours.any():
        return Judgement(
            "unclear", reason="not counted" if np.isnan(log.occupied).all() else "unused"
        )
    pieces = log.pieces
    hours = log.used_hours if standard.airflow else pieces.hours[log.used[pieces.row]]
    if hours.sum() < LEAST_HOURS:
        return Judgement("unclear", reason="brief")
    if standard.airflow is not None:
        return _judge_airflow(log, standard.airflow)
    return _judge_co2(log, standard.limits)
