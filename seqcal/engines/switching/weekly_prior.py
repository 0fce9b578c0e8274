"""A room's habits: how it was used at the same time on other days is evidence of its use now."""

from typing import NamedTuple

import numpy as np
from attrs import evolve

from seqcal.engines.switching.filtering import draw_states
from seqcal.engines.switching.objective import Point
from seqcal.engines.switching.zone_model import ZoneModel
from seqcal.kernels.vector import LANES
from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.times import DAY, HOUR, weekday

FEWEST_DAYS = 3
_PATHS = 2 * LANES
_SLOT = HOUR / 2
_SLOTS = round(DAY / _SLOT)
_SATURDAY = 5
_SAME_WEEKDAY = 1.0  # extra weight of a day a whole number of weeks away
_USUAL_DAYS = 1.0  # that the room's overall use counts for, at any time of day
_LONGEST = 1.0  # hours that a row counts for


def _blurred(table: Floats, axis: int, mode: str) -> Floats:
    """Share a quarter of each entry with each of its neighbours along an axis."""
    places = np.arange(table.shape[axis])
    sides = sum(np.take(table, places + shift, axis, mode=mode) for shift in (-1, 1))  # type: ignore[call-overload]
    return np.asarray(table / 2 + sides / 4)


def _others_alike(use: Floats, kind: Ints) -> Floats:
    """Sum (days, slots, levels) over the other days of each day's kind."""
    sums = np.zeros((kind.max() + 1, *use.shape[1:]))
    np.add.at(sums, kind, use)
    return np.asarray(np.maximum(sums[kind] - use, 0))


def usual_levels(seconds: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Return the chance of each level at each row's time on other days, and at any time.

    `seconds` are on the wall clock. `shares` (rows, levels) are probabilities, zero if not known.
    """
    days, day = np.unique(seconds // DAY, return_inverse=True)
    slot = (seconds % DAY // _SLOT).astype(int)
    use = np.zeros((len(days), _SLOTS, shares.shape[1]))
    np.add.at(use, (day, slot), shares)
    use /= np.maximum(use.sum(axis=2, keepdims=True), 1)
    use = _blurred(use, 1, "wrap")
    use[:, :, 1:] = _blurred(use[:, :, 1:], 2, "clip")
    overall = use.sum(axis=(0, 1)) + 1 / _SLOTS
    overall /= overall.sum()
    weekdays = weekday(days * DAY)
    alike = _others_alike(use, (weekdays >= _SATURDAY).astype(int))
    # A first weekend has no like. Its working hours are open, but a room that is never used at
    # night will not be then either.
    unseen = np.maximum(1 - alike.sum(axis=2), 0)
    alike[:, :, 0] += unseen * _others_alike(use, np.zeros_like(weekdays))[:, :, 0]
    alike += _SAME_WEEKDAY * _others_alike(use, weekdays) + _USUAL_DAYS * overall
    return (alike / alike.sum(axis=2, keepdims=True))[day, slot], overall


def level_shares(model: ZoneModel, point: Point, known: Bools) -> Floats:
    """Return the (rows, levels) probabilities under one set of parameters; zero if not known."""
    z = np.tile([point.get(parameter.name, 0.0) for parameter in model.parameters], (LANES, 1))
    levels = draw_states(model, z, _PATHS, np.random.default_rng(0)) % model.chain.levels
    shares = np.column_stack([(levels == i).mean(axis=1) for i in range(model.chain.levels)])
    return np.asarray(shares * known[:, None])


def with_weekly_prior(model: ZoneModel, ratios: Floats) -> ZoneModel:
    """Add, as evidence, how much likelier each level is at each row's time than at any."""
    weight = model.tuning.weekly_weight * np.minimum(model.rows.hours, _LONGEST)
    evidence = model.rows.level_evidence * ratios ** weight[:, None]
    return evolve(model, rows=model.rows._replace(level_evidence=evidence))


class WeeklyPrior(NamedTuple):
    """The `usual_levels` of each half hour of the week from `origin` on the wall clock."""

    origin: float
    chances: Floats
    overall: Floats

    @classmethod
    def after(cls, seconds: Floats, shares: Floats) -> "WeeklyPrior":
        """Extend a room's habits to the week that starts with its last day."""
        origin = seconds[-1] // DAY * DAY
        week = origin + _SLOT * np.arange(7 * _SLOTS)
        blank = np.zeros((len(week), shares.shape[1]))
        chances, overall = usual_levels(np.append(seconds, week), np.vstack([shares, blank]))
        return cls(origin, chances[len(seconds) :], overall)

    def at(self, seconds: Floats) -> Floats:
        """Return the (times, levels) chances."""
        slots = ((seconds - self.origin) // _SLOT).astype(int)
        return np.asarray(self.chances[slots % len(self.chances)])
