"""A room's log again, with more outdoor air or fewer people while it is in use."""

from typing import NamedTuple

import numpy as np
from attrs import evolve

from seqcal.answers.draws import Draws
from seqcal.answers.exposure import THRESHOLDS
from seqcal.answers.ranges import Range, errors
from seqcal.answers.room_log import RoomLog, filled
from seqcal.answers.verdicts import Judgement, judge
from seqcal.building.mass_balance import LEAST_AIR, co2_trajectory, source_rate
from seqcal.building.standards import Standard
from seqcal.util.arrays import Floats, Singles, as_singles
from seqcal.util.times import HOUR, MINUTE

EXTRAS = (0.5, 1.0, 2.0, 3.0, 5.0, 7.0, 10.0, 15.0)  # air changes an hour that the page offers
_STEADYING = 100.0  # ppm, so that noise around outdoor air shows no fall
_MOST_NUMBERS = 120_000  # draws times pieces, beyond which the draws are thinned


class Replay(NamedTuple):
    """The time in use, with `extra` air changes an hour. Hours are above the lowest threshold."""

    extra: float
    co2_peak: Range
    co2_mean: Range
    hours_above: Range
    judgement: Judgement


class Routine(NamedTuple):
    """Airing for so many `minutes` in `every` so many."""

    minutes: int
    every: int


def can_replay(log: RoomLog) -> bool:
    """Say whether the log shows some of its ventilation, and all of its CO2 in use."""
    read = log.used[log.pieces.row].any() and not log.clipped
    return bool(read and np.isfinite(log.tracks["air_changes"]).any())


def least_air(log: RoomLog) -> Floats:
    """Return the track of all air changes without blanks, and no slower than the readings fall."""
    level = np.log(np.maximum(log.co2 - log.tracks["outdoor_co2"], 0) + _STEADYING)
    fall = -np.diff(level, append=np.nan) / np.where(log.hours > 0, log.hours, np.nan)
    air = filled(log.tracks["air_changes"] + np.nan_to_num(log.door_air))
    through_rooms = np.median(np.nan_to_num(log.draws.equivalent_air)) if log.linked else np.nan
    return np.asarray(np.fmax(np.fmax(air, fall), through_rooms))


class Replayer:
    """Replays each draw of a room."""

    def __init__(self, log: RoomLog, standard: Standard) -> None:
        self._log = log
        self._standard = standard
        self._draws = draws = log.draws.thinned(_MOST_NUMBERS)
        removal: Singles = draws.air + np.nan_to_num(draws.door)
        if log.paths is None:  # tracks need not obey the balance
            least = np.float32(least_air(log)[draws.row])
            removal = np.where(least > log.tracks["air_changes"][draws.row], least, removal)
            removal = np.where(np.isnan(removal), least, removal)
        if log.linked:
            removal = np.fmax(removal, np.float32(draws.equivalent_air[:, None]))
        self._removal = removal + np.float32(LEAST_AIR)

    def _replayed(self, extra: Singles | float, most: float = np.inf) -> Draws:
        """Replay with `extra` air in use, and with at `most` so many people.

        The CO2 that is saved grows by the extra air times the excess, and by the source of those
        who stay away. It goes with all the air. room.js agrees.
        """
        draws = self._draws
        added = as_singles(extra * draws.present)
        people = np.minimum(draws.people, np.float32(most))
        each = as_singles(source_rate(draws.exhaled, draws.volume))[:, None]
        spared = np.nan_to_num(draws.people - people) * each
        rate = self._removal + added
        lost = -np.expm1(-rate * draws.hours.astype(np.float32))
        gained = lost / rate * (added * draws.excess + spared)
        kept = (1 - lost) * draws.follows  # nothing is carried across a gap
        after = co2_trajectory(0.0, kept.T, gained.T).T.astype(np.float32)
        before = np.roll(after, 1, axis=1) * draws.follows
        excess = draws.excess - np.minimum((before + after) / 2, np.maximum(draws.excess, 0))
        rise = draws.rise - after + before
        return evolve(draws, people=people, air=draws.air + added, excess=excess, rise=rise)

    def replay(self, extra: float) -> Replay:
        draws = self._replayed(extra)
        co2 = draws.outdoor + draws.excess
        peak = np.fmax.reduce(np.where(draws.present, co2 + np.abs(draws.rise) / 2, np.nan), axis=1)
        above = draws.total(np.float32(1), draws.present & (co2 > THRESHOLDS[0]))
        mean = draws.mean(co2, draws.present)
        return Replay(
            extra,
            Range.of(peak),
            Range.of(mean),
            Range.of(above),
            judge(self._log, self._standard, draws),
        )

    def with_extra_air(self, extra: float) -> Judgement:
        return judge(self._log, self._standard, self._replayed(extra))

    def with_at_most(self, people: int) -> Judgement:
        return judge(self._log, self._standard, self._replayed(0.0, people))

    def with_airing(self, routine: Routine, wide_open: Range) -> Judgement:
        """Judge the log had the windows given `wide_open` air changes an hour at each airing."""
        draws = self._draws
        middle = (np.cumsum(draws.hours) - draws.hours / 2) * HOUR / MINUTE
        opened = as_singles(wide_open.draws(errors("windows", len(draws))))[:, None]
        extra = np.fmax(opened - draws.air, 0) * (middle % routine.every < routine.minutes)
        return judge(self._log, self._standard, self._replayed(extra))
