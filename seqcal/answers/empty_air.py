"""The outdoor air that came while nobody was there, and the heat that it took."""

from typing import NamedTuple

import numpy as np

from seqcal.answers.draws import ratio
from seqcal.answers.ranges import Range, errors
from seqcal.answers.room_log import LIKELY, RoomLog
from seqcal.util.arrays import Bools, Floats

BACKGROUND = 0.2  # air changes an hour, about what leaks into a room whose plant is off
_AIR_HEAT = 1200 / 3.6e6  # kWh/K of a m³
_VISIBLE = 30.0  # ppm above outdoor air, from which the CO2 shows the air
_CLEARED = 100.0  # likewise, below which the room needs no more flushing
_ENOUGH = 0.5  # of the empty time, or of the log


class EmptyAir(NamedTuple):
    """Over the logged time. The heat is in kWh, and None without outdoor temperatures.

    Attributes
    ----------
    share
        Of all outdoor air.
    shown
        The share of the empty time for which the readings show the air.
    heat, saving
        What it took to warm that air, and what it would have saved to cut the air to `BACKGROUND`
        whenever the room had cleared.
    """

    share: Range
    shown: float
    heat: Range | None
    saving: Range | None

    @property
    def is_shown(self) -> bool:
        return self.shown >= _ENOUGH


def _possible_air(log: RoomLog, is_shown: Bools) -> Floats:
    """Draw the air. Where it does not show, the plant may have been off, night after night."""
    draws = log.draws
    running = np.clip(0.5 + errors("plant", len(draws)), 0, 1)[:, None]
    unseen = ~draws.present & ~is_shown[draws.row]
    return np.asarray(draws.air - unseen * (1 - running) * np.maximum(draws.air - BACKGROUND, 0))


def _warming(log: RoomLog) -> Floats | None:
    """Return the kWh for one air change at each row. Short gaps in the weather get its mean."""
    if log.warmer is None or np.isfinite(log.warmer) @ log.hours < _ENOUGH * log.hours.sum():
        return None
    warmer = np.maximum(log.warmer, 0)
    return np.asarray(_AIR_HEAT * log.volume * np.nan_to_num(warmer, nan=float(np.nanmean(warmer))))


def empty_air(log: RoomLog) -> EmptyAir | None:
    """Return None unless the room was at times in use and at times empty, with draws of its air."""
    if log.paths is None or not log.used_hours.any() or log.used[log.hours > 0].all():
        return None
    draws = log.draws
    empty = ~draws.present
    is_shown = log.facts.metered | (log.co2 - log.tracks["outdoor_co2"] > _VISIBLE)
    air = _possible_air(log, is_shown)
    share = ratio(draws.total(air, empty), draws.total(air, np.ones_like(empty)))
    if np.isnan(share).all():
        return None
    heat = saving = None
    if (warming := _warming(log)) is not None:
        is_spare = (draws.excess < _CLEARED) & ~log.in_break[draws.row]
        heat, saving = (
            Range.around_median(draws.total(each * warming[draws.row], empty))
            for each in (air, is_spare * np.maximum(air - BACKGROUND, 0))
        )
    hours = log.hours * (log.occupied < LIKELY)
    shown = float(np.nan_to_num(ratio(hours @ is_shown, hours.sum())))
    return EmptyAir(Range.around_median(share), shown, heat, saving)
