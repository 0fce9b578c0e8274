"""Whether a room met a standard over its log, and how probably."""

from typing import Literal, NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d
from scipy.special import ndtr

from seqcal.answers.draws import GAIN_SD, LITRES, Draws, litres, ratio
from seqcal.answers.ranges import errors
from seqcal.answers.room_log import RoomLog
from seqcal.building.defaults import OUTDOOR_CO2
from seqcal.building.standards import Airflow, Limit, Standard
from seqcal.util.arrays import Bools, Floats, Singles, as_singles
from seqcal.util.times import HOUR, MINUTE

SURE = 0.9
LEAST_HOURS = 0.5  # in use, for a verdict or for a day's mean
HEIGHT = 2.9  # m, from which a floor area follows
_FLUSHED = 4.0  # air changes, after which the CO2 of a stove or a tracer gas is gone
_ONSET = 20 * MINUTE  # before it is noticed
_LEAST_FLUSHING = 0.3  # air changes an hour
_HEIGHT_SD = 0.15  # of its logarithm
_MOST_SURE = 0.999
_TRUE_OUTDOOR_SD = 25.0  # ppm
_AVERAGING_SD = 0.15  # of the logarithm of a mean of tracks, whose intervals are those of moments
_LEAST_AIR_KNOWN = 0.5  # of the time in use

Reason = Literal["", "no CO2", "not counted", "unused", "brief", "air unknown", "distrusted"]


class Judgement(NamedTuple):
    """A verdict.

    Attributes
    ----------
    chance
        That the room met the standard.
    measured
        For each limit, the share of the time above it, its index, or else its ppm. For an airflow,
        the L/s that came and those that were needed.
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


def _daily_means(log: RoomLog, draws: Draws, values: Singles, used: Bools) -> Floats:
    """Return each draw's worst day, breaks included, among those with enough use."""
    first = np.flatnonzero(np.diff(log.spells[draws.row], prepend=-1))
    hours = (used | log.in_break[draws.row]) * draws.hours
    daily, sums = (np.add.reduceat(each, first, axis=1) for each in (hours, hours * values))
    counts = daily >= np.minimum(LEAST_HOURS, daily.max(axis=1, keepdims=True))
    return np.asarray(np.fmax.reduce(ratio(sums, daily * counts), axis=1))


def _levels(log: RoomLog, draws: Draws, limit: Limit, used: Bools) -> tuple[Floats, Floats]:
    """Return each draw's level that a limit is compared with, and the figure that is reported."""
    values = draws.excess if limit.kind == "excess" else draws.excess + draws.outdoor
    if limit.kind == "daily mean":
        level = _daily_means(log, draws, values, used)
        return level, level
    if limit.kind == "sustained":
        allowed = limit.minutes * MINUTE / HOUR / np.median(draws.hours)
        width = int(round(allowed, 2)) + 1
        level = minimum_filter1d(values * (used & draws.follows), width, mode="constant").max(
            axis=1
        )
        return level, level
    ever = used.any(axis=0)
    values, hours = values[:, ever], (used[:, ever] * draws.hours[ever]).astype(np.float32)
    order = np.argsort(values, axis=1)
    below = np.cumsum(np.take_along_axis(hours, order, axis=1), axis=1)
    place = (below < (1 - limit.share) * below[:, -1:]).sum(axis=1)
    each = np.arange(len(draws))
    above = ratio((hours * (values > limit.ppm)).sum(axis=1), below[:, -1])
    return values[each, order[each, place]], above


def _icone(draws: Draws, limit: Limit, used: Bools) -> Floats:
    """Return each draw's index, over the time for which at least half the usual crowd is there."""
    people = np.nan_to_num(draws.people)
    usual = ratio(draws.total(people**2, used), draws.total(people, used))
    used = used & ~(draws.people < usual[:, None] / 2)
    gain, shift = (errors(kind, len(draws))[:, None] for kind in ("gain", "shift"))
    co2 = draws.outdoor + _TRUE_OUTDOOR_SD * shift + draws.excess * (1 + GAIN_SD * gain)
    above_lower, above_upper = (
        draws.mean(as_singles(co2 > level), used) for level in (limit.lower, limit.ppm)
    )
    return np.asarray(2.5 * np.log2(1 + above_lower + 2 * above_upper))


def _chances_below(log: RoomLog, limit: Limit, level: Floats) -> Floats:
    """Allow for the errors of the sensor that no reading can show."""
    if limit.kind == "excess":
        return np.asarray(ndtr((limit.ppm - level) / (GAIN_SD * limit.ppm)))
    # A baseline away from usual outdoor air may be the sensor's fault, or be true.
    shift = (log.outdoor - OUTDOOR_CO2) / 2
    sd = np.linalg.norm([shift, _TRUE_OUTDOOR_SD, GAIN_SD * (limit.ppm - log.outdoor)])
    return np.asarray(ndtr((limit.ppm - level + shift) / sd))


def tainted(log: RoomLog) -> Bools:
    """Mark the rows whose CO2 may be partly from another source."""
    rate = np.fmax(log.tracks["air_changes"], _LEAST_FLUSHING)
    changes = np.cumsum(rate * np.diff(log.times, prepend=log.times[0]) / HOUR)
    released = np.where(log.tracks["other_source"] > 0, changes, -np.inf)
    after = changes <= np.maximum.accumulate(released) + _FLUSHED
    return np.asarray(after[np.searchsorted(log.times, log.times + _ONSET, "right") - 1] | after)


def _judge_co2(log: RoomLog, draws: Draws, limits: tuple[Limit, ...]) -> Judgement:
    # Whether the CO2 of a stove should count is a matter of opinion. It does in every other draw.
    is_lenient = np.arange(len(draws))[:, None] % 2 == 1
    used = draws.present & ~(is_lenient & tainted(log)[draws.row])
    if not (is_used := used.any(axis=1)).any():
        return Judgement("unclear", reason="brief")
    chances, measured, strains = [], [], []
    for limit in limits:
        if limit.kind == "icone":
            level = reported = _icone(draws, limit, used)
            most = limit.index + 0.5
            chances.append(1.0 * (level < most))
        else:
            level, reported = _levels(log, draws, limit, used)
            most = limit.ppm
            chances.append(_chances_below(log, limit, level))
        measured.append(float(np.median(reported[is_used])))
        strains.append(float(np.median(level[is_used])) / most)
    # One error of the sensor moves all levels, so the nearest limit decides.
    chance = np.where(is_used, np.min(chances, axis=0), 0.5).mean()
    return _decided(float(chance), tuple(measured), max(strains))


def fixed_need(log: RoomLog, airflow: Airflow, count: int) -> Floats:
    """Draw the L/s of outdoor air that a room needs however few are in it."""
    guessed = log.volume / (HEIGHT * np.exp(_HEIGHT_SD * errors("height", count)))
    area = guessed if log.facts.area is None else np.full(count, log.facts.area)
    return np.asarray(airflow.per_area * area + litres(airflow.air_changes, log.volume))


def filtered_air(log: RoomLog, airflow: Airflow) -> float:
    """Return the L/s from air cleaners that count towards an airflow."""
    return airflow.counts_cleaners * (log.facts.air_cleaner or 0.0) * LITRES / HOUR


def may_have_filters(log: RoomLog, airflow: Airflow | None) -> bool:
    """Say whether filters would count, and the user has not said if there are any."""
    return airflow is not None and airflow.counts_cleaners and log.facts.air_cleaner is None


def _judge_airflow(log: RoomLog, draws: Draws, airflow: Airflow) -> Judgement:
    known = np.isfinite(log.tracks["air_changes"] + log.tracks["occupancy"])
    used = draws.present & known[draws.row]
    if log.used_hours[known].sum() < _LEAST_AIR_KNOWN * log.used_hours.sum() or not used.any():
        return Judgement("unclear", reason="air unknown")
    if not log.trusted:
        return Judgement("unclear", reason="distrusted")
    needs = airflow.per_person * draws.mean(draws.people, used)
    needs += fixed_need(log, airflow, len(draws))
    gets = litres(draws.mean(draws.air, used), log.volume)
    if log.paths is None:
        gets = gets * np.exp(_AVERAGING_SD * errors("averaging", len(draws)))
    gets = gets + filtered_air(log, airflow)
    if_short = 0.5 * may_have_filters(log, airflow)
    chance = float(np.where(np.isnan(gets), 0.5, np.where(gets >= needs, 1, if_short)).mean())
    got, needed = float(np.nanmedian(gets)), float(np.nanmedian(needs))
    return _decided(chance, (got, needed), needed / max(got, 1e-9))


def judge(log: RoomLog, standard: Standard, draws: Draws | None = None) -> Judgement:
    """Judge the time for which a room was in use, by its own draws or by others of it."""
    if standard.airflow is None and not log.has_co2:
        return Judgement("unclear", reason="no CO2")
    if not log.used_hours.any():
        return Judgement(
            "unclear", reason="not counted" if np.isnan(log.occupied).all() else "unused"
        )
    draws = log.draws if draws is None else draws
    if draws.hours[log.used[draws.row]].sum() < LEAST_HOURS:
        return Judgement("unclear", reason="brief" if log.has_co2 else "air unknown")
    if standard.airflow is not None:
        return _judge_airflow(log, draws, standard.airflow)
    return _judge_co2(log, draws, standard.limits)
