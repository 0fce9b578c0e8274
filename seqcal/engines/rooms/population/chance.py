"""The random numbers and the slow random changes of which the population is made."""

import math
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import lfilter

from seqcal.engines.rooms.observations import ROW
from seqcal.util.arrays import Bools, Floats, as_floats
from seqcal.util.times import MINUTE

Choice = TypeVar("Choice")

DAY_MINUTES = 1440
ROW_MINUTES = round(ROW / MINUTE)


class Chance:
    """Draws for one floor, which is simulated for so many days."""

    def __init__(self, rng: np.random.Generator, days: int) -> None:
        self.rng = rng
        self.days = days
        self.minutes = days * DAY_MINUTES
        self.minute = np.arange(self.minutes)
        self.day = self.minute // DAY_MINUTES

    def happens(self, probability: float) -> bool:
        return self.rng.random() < probability

    def uniform(self, low: float, high: float) -> float:
        return low + (high - low) * self.rng.random()

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def normal(self, mean: float, sd: float) -> float:
        return mean + sd * self.rng.standard_normal()

    def log_normal(self, median: float, factor: float) -> float:
        return median * math.exp(self.normal(0, math.log(factor)))

    def sometimes(self, probability: float, low: float, high: float) -> float:
        """Draw a log-uniform size with this probability, and otherwise zero."""
        return self.log_uniform(low, high) if self.happens(probability) else 0.0

    def choice(self, shares: Mapping[Choice, float]) -> Choice:
        left = self.rng.random() * sum(shares.values())
        for option, share in shares.items():
            if (left := left - share) < 0:
                return option
        return next(iter(shares))

    def wander(self, sd: float, minutes: float) -> Floats:
        """Draw an Ornstein-Uhlenbeck process that forgets its value in so many minutes."""
        if not sd:
            return np.zeros(self.minutes)
        step = max(1, min(round(minutes / 3), 60))
        kept = math.exp(-step / minutes)
        shocks = self.rng.standard_normal(self.minutes // step + 2)
        shocks[1:] *= math.sqrt(1 - kept**2)
        coarse = sd * lfilter([1.0], [1.0, -kept], shocks)
        return np.asarray(np.interp(self.minute, step * np.arange(len(coarse)), coarse))

    def daily(self, first_hour: float, last_hour: float) -> Bools:
        """Mark these hours of every day. They may run past midnight."""
        one_day = (np.arange(DAY_MINUTES) / 60 - first_hour) % 24 < last_hour - first_hour
        return np.tile(one_day, self.days)

    def total(self, starts: Floats, ends: Floats, sizes: Floats | float = 1.0) -> Floats:
        """Add up some spells, each of which has its size from its start to its end."""
        first, last = (np.clip(x, 0, self.minutes).astype(np.int64) for x in (starts, ends))
        weights = sizes * (last > first)
        steps = np.bincount(first, weights, self.minutes + 1)
        steps = steps - np.bincount(last, weights, self.minutes + 1)
        return np.asarray(np.cumsum(steps[:-1]).round(6), dtype=float)

    def moments(self, rate: ArrayLike) -> Floats:
        """Draw the minutes of a Poisson process, from its rate an hour at each minute."""
        expected = np.cumsum(rate) / 60
        places = self.rng.random(self.rng.poisson(expected[-1])) * expected[-1]
        return as_floats(np.searchsorted(expected, places))

    def spells(self, rate: ArrayLike, minutes: float, size_spread: float = 0.0) -> Floats:
        """Add up spells that start at this rate an hour, and last about so many minutes."""
        starts = self.moments(rate)
        lengths = minutes * self.rng.lognormal(0, 0.6, len(starts))
        return self.total(starts, starts + lengths, self.rng.lognormal(0, size_spread, len(starts)))


def lagged(series: Floats, minutes: float) -> Floats:
    """Pass a series through a first-order lag."""
    kept = math.exp(-1 / minutes)
    return np.asarray(lfilter([1 - kept], [1, -kept], series - series[0]) + series[0])


def on_rows(series: Floats | Bools) -> Floats:
    """Average a series over each row, without the day on which the room warms up."""
    return np.asarray(
        series[DAY_MINUTES:].reshape(-1, ROW_MINUTES) @ np.full(ROW_MINUTES, 1 / ROW_MINUTES)
    )


def in_steps(series: Floats, minutes: int) -> Floats:
    """Return (steps, minutes): a series in steps of that length, if they divide the day."""
    return series.reshape(-1, minutes if DAY_MINUTES % minutes == 0 else 1)


def within(marked: Bools, minutes: float) -> Bools:
    """Mark what is marked, and so many minutes after."""
    minute = np.arange(len(marked))
    return np.asarray(minute - np.maximum.accumulate(np.where(marked, minute, -1e9)) <= minutes)
