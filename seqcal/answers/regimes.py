"""The few rates of ventilation between which a room went. Each is one that occurred."""

from typing import NamedTuple, TypeVar

import numpy as np

from seqcal.answers.ranges import AIR_ERROR, Range, weighted_quantile
from seqcal.answers.room_log import RoomLog
from seqcal.building.rooms import REGIME_AIR
from seqcal.util.arrays import Floats, Ints
from seqcal.util.times import HOUR

Amount = TypeVar("Amount", float, Floats)

LITRES = 1e3  # in a m³
_MOST = 3
_APART = 1.5  # times the air of one regime, from which another is its own
_NEGLIGIBLE = 0.1  # air changes an hour, below which rates are not told apart
_LEAST_HOURS = 0.15
_BRIEF = 2.0  # hours
_VAGUE = 3.0  # from the lower end of an interval to the upper
_LEAST_SHARE = 0.005  # of the time for which the air is known


class Regime(NamedTuple):
    """`share` is of the time in use whose air is known. Without any, `per_person` is None."""

    air_changes: Range
    hours: float
    share: float
    per_person: Range | None


def litres(air_changes: Amount, volume: float) -> Amount:
    """Turn air changes an hour into L/s."""
    return air_changes * (volume * LITRES / HOUR)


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


def _groups(log: RoomLog) -> list[Ints]:
    """Sort the rows whose air is known into groups, from the least air up."""
    air = log.tracks["regime_air_changes"]
    rows = np.flatnonzero(np.isfinite(air) & (log.hours > 0))
    sizes = np.log(np.maximum(air, 0) + _NEGLIGIBLE)
    least = max(_LEAST_HOURS, _LEAST_SHARE * log.hours[rows].sum())
    groups = [rows[np.argsort(air[rows], kind="stable")]] if len(rows) else []
    while 0 < len(groups) < _MOST:
        cuts = [_best_cut(sizes[group], log.hours[group], least) for group in groups]
        best = int(np.argmax([gain for gain, _ in cuts]))
        gain, place = cuts[best]
        if not gain:
            break
        groups[best : best + 1] = np.split(groups[best], [place])
    return groups


def _size(log: RoomLog, rows: Ints) -> Range:
    medians = (weighted_quantile(log.tracks[c][rows], log.hours[rows], 0.5) for c in REGIME_AIR)
    return Range.around(*medians)


def _is_guess(log: RoomLog, rows: Ints) -> bool:
    _, lower, upper = _size(log, rows)
    return bool(log.hours[rows].sum() < _BRIEF and upper > _VAGUE * lower)


def _per_person(log: RoomLog, rows: Ints, air: Range) -> Range | None:
    """Share a regime's air among its median crowd, which stragglers do not thin."""
    counts = log.tracks["occupancy"][rows]
    hours = log.used_hours[rows] * (counts > 0)
    if not hours.any():
        return None
    people = weighted_quantile(np.nan_to_num(counts), hours, 0.5)
    draws = litres(air.draws(AIR_ERROR), log.volume) / log.people_draws(people)
    _, lower, upper = Range.of(draws)
    # The mean of the ratio would not be the ratio of the figures that stand beside it.
    return Range.around(litres(air.mean, log.volume) / people, lower, upper)


def regimes(log: RoomLog) -> list[Regime]:
    """List a room's regimes, from the least air up."""
    groups = _groups(log)
    # Before a run has learned a room, it may try a rate for a while that it later gives up.
    groups = [group for group in groups if not _is_guess(log, group)] or groups
    in_use = sum(log.used_hours[group].sum() for group in groups)
    found = []
    for group in groups:
        air = _size(log, group)
        share = float(log.used_hours[group].sum() / in_use) if in_use else 0.0
        found.append(
            Regime(air, float(log.hours[group].sum()), share, _per_person(log, group, air))
        )
    return found


def usual(found: list[Regime]) -> Regime | None:
    """Choose the regime that people had most of the time, or else the longest."""
    return max(found, key=lambda regime: (regime.share, regime.hours), default=None)
