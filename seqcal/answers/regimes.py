"""The few rates of ventilation between which a room went. Each is one that occurred."""

from typing import NamedTuple

import numpy as np

from seqcal.answers.ranges import Range
from seqcal.answers.room_log import RoomLog
from seqcal.building.rooms import MEAN_AIR
from seqcal.util.arrays import Bools, Floats, Ints

_MOST = 3
_APART = 1.5  # times the air of one regime, from which another is its own
_BLEND = 3.0  # likewise, up to which unsure rows may only blend two regimes
_NEGLIGIBLE = 0.1  # air changes an hour, below which rates are not told apart
_ALIKE = 1.1  # the factor within which two rates, or two intervals, count as the same
_WORSE = 2.0  # times the width of the first quartile of intervals
_LEAST_HOURS = 0.15
_BRIEF = 2.0  # hours
_VAGUE = 6.0  # from the lower end of an interval to the upper
_VISIBLE = 40.0  # ppm above outdoor air, from which the CO2 of an empty room shows its air
_SURE = 0.9  # the share of the draws in which one regime must have clearly more air than another
_LEAST_SHARE = 0.005  # of the time for which the air is known


class Regime(NamedTuple):
    """Draws of a regime's air changes an hour, and of its L/s a person if anyone had it.

    `share` is of the time in use whose air is known.
    """

    air_changes: Floats
    per_person: Floats | None
    hours: float
    share: float


def _best_cut(sizes: Floats, hours: Floats, least: float) -> tuple[float, int]:
    """Cut sorted sizes where that explains most of their variance (Otsu, 1979).

    Return the variance explained, which is zero if no cut will do, and the size of the lower part.
    """
    if len(sizes) < 2:
        return 0.0, 0
    below = np.cumsum(hours)[:-1]
    above = np.cumsum(hours[::-1])[::-1][1:]
    sums = np.cumsum(hours * sizes)
    distance = (sums[-1] - sums[:-1]) / above - sums[:-1] / below
    allowed = (np.minimum(below, above) >= least) & (distance >= np.log(_APART))
    gains = allowed * (np.diff(sizes) > 0) * distance**2 * below * above / hours.sum()
    return float(gains.max()), int(gains.argmax()) + 1


def _pieces(log: RoomLog, rows: Ints) -> Bools:
    return np.isin(log.draws.row, rows)


def _size(log: RoomLog, rows: Ints) -> Floats:
    """Average the air of some rows, without those that show it far worse than the best do."""
    lower = log.tracks["air_changes_lower"][rows] + _NEGLIGIBLE
    upper = log.tracks["air_changes_upper"][rows] + _NEGLIGIBLE
    widths = np.nan_to_num(np.log(upper / lower))
    told = rows[widths <= _WORSE * np.quantile(widths, 0.25) + np.log(_ALIKE)]
    return log.draws.mean(log.draws.air, _pieces(log, told))


def _are_apart(log: RoomLog, less: Ints, more: Ints) -> bool:
    """Say whether two groups of rows differ in nearly all draws, and beyond their usual rows."""
    if np.mean(_size(log, more) > _APART**0.5 * _size(log, less)) < _SURE:
        return False
    air, lower, upper = (log.tracks[name] for name in MEAN_AIR)
    low, high = np.median(air[less]), np.median(air[more])
    # Rows at the edge of an airing have a little more air, and intervals that reach down again.
    is_blend = np.median(lower[more]) < low and high < _BLEND * low
    return not (np.median(upper[less]) > high or is_blend)


def _is_passing(air: Floats) -> Bools:
    """Mark the rows on the way from one rate to another, which blend the two."""
    ahead, behind = np.append(air[1:], air[-1]), np.append(air[0], air[:-1])
    lower, higher = np.minimum(ahead, behind), np.maximum(ahead, behind)
    return (air > _ALIKE * lower) & (higher > _ALIKE * air) & (higher > _APART * lower)


def _groups(log: RoomLog) -> list[Ints]:
    """Sort the rows whose air shows into groups, from the least air up."""
    air = log.tracks["regime_air_changes"]
    shows = log.used | (log.co2 - log.tracks["outdoor_co2"] > _VISIBLE)
    shows &= ~_is_passing(air)
    rows = np.intersect1d(
        np.flatnonzero(np.isfinite(air + log.tracks["air_changes"]) & shows & (log.hours > 0)),
        log.draws.row,
    )
    sizes = np.log(np.maximum(air, 0) + _NEGLIGIBLE)
    least = max(_LEAST_HOURS, _LEAST_SHARE * log.hours[rows].sum())
    groups = [rows[np.argsort(air[rows], kind="stable")]] if len(rows) else []
    while 0 < len(groups) < _MOST:
        cuts = [_best_cut(sizes[group], log.hours[group], least) for group in groups]
        best = int(np.argmax([gain for gain, _ in cuts]))
        gain, place = cuts[best]
        lower, upper = np.split(groups[best], [place])
        if not gain or not _are_apart(log, lower, upper):
            break
        groups[best : best + 1] = lower, upper
    return groups


def _is_guess(log: RoomLog, rows: Ints) -> bool:
    _, lower, upper = Range.of(_size(log, rows))
    return bool(log.paths is None and log.hours[rows].sum() < _BRIEF and upper > _VAGUE * lower)


def regimes(log: RoomLog) -> list[Regime]:
    """List a room's regimes, from the least air up."""
    groups = _groups(log)
    # Before a run has learned a room, it may try a rate for a while that it later gives up.
    groups = [group for group in groups if not _is_guess(log, group)] or groups
    in_use = sum(log.used_hours[group].sum() for group in groups)
    found = []
    for group in groups:
        used = group[log.used_hours[group] > 0]
        each = log.draws.litres_per_person(_pieces(log, used))
        share = float(log.hours[used].sum() / in_use) if in_use else 0.0
        per_person = each if np.isfinite(each).any() else None
        found.append(Regime(_size(log, group), per_person, float(log.hours[group].sum()), share))
    return found


def usual(found: list[Regime]) -> int | None:
    """Find the regime that people had most of the time, or else the longest."""
    return max(range(len(found)), key=lambda i: (found[i].share, found[i].hours), default=None)
