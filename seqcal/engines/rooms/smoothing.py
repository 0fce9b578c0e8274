"""Adjust each draw of people and air, so that its mass balance reproduces the log.

The rows of a draw each fit the balance roughly, but their errors would add up. An iterated
extended Kalman smoother finds the least changes of source, air and inflow that remove those errors.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dptsv
from scipy.ndimage import maximum_filter1d

from seqcal.engines.rooms.observations import ROW_HOURS
from seqcal.util.arrays import Singles, as_singles

_UNEXPLAINED = 1.5  # ppm a row, as from a neighbour or from air that was not mixed
_UNEXPLAINED_SHARE = 0.003  # of the excess, likewise
_QUIET_ROWS = 13  # without a source, in the middle of which the CO2 can only be decaying
_VISIBLE = 40.0  # ppm above outdoor air
_LEAST_KEPT = 0.03  # of the air that was drawn
_RIPPLE = 0.5  # air changes an hour by which a fall may seem faster than it is
_STEADYING = 100.0  # ppm, so that noise around outdoor air shows no fall


def during_rows(starts: Singles) -> Singles:
    """Turn (draws, rows) values at the rows' starts into their means over the rows."""
    return np.asarray((starts + np.append(starts[:, 1:], starts[:, -1:], axis=1)) / 2)


class Balance(NamedTuple):
    """(draws, rows) terms of d(excess)/dt = source + inflow - (air + door) * excess.

    Sources are ppm an hour, and flows air changes an hour. `inflow` comes through the door.
    """

    source: Singles
    air: Singles
    door: Singles
    inflow: Singles

    def step(self) -> tuple[Singles, Singles]:
        """Return the share of the excess that a row keeps, and the hours for which it gains."""
        removal = self.air + self.door + np.float32(1e-4)
        lost = -np.expm1(np.float32(-ROW_HOURS) * removal)
        return 1 - lost, np.asarray(lost / removal)

    def door_gain(self, excess: Singles) -> Singles:
        """Return the ppm an hour that the doors add, given the excess at the rows' starts."""
        if not self.door.any():
            return self.door
        return np.asarray(self.inflow - self.door * during_rows(excess))

    def mismatch(self, excess: Singles) -> Singles:
        """Return the air that is lacking for the CO2's fall, or too much for it with no source."""
        level = np.log(np.maximum(excess, 0) + _STEADYING)
        lacking = -np.diff(level, append=level[:, -1:]) / ROW_HOURS - self.air - self.door
        gains = maximum_filter1d(self.source + self.inflow, _QUIET_ROWS)
        is_decay = (gains == 0) & (excess > _VISIBLE)
        return np.maximum(np.where(is_decay, np.abs(lacking), lacking) - _RIPPLE, 0)


class Leeway(NamedTuple):
    """Standard deviations: of the source, the air, the inflow, any other source, and the excess."""

    source: Singles
    air: Singles
    inflow: Singles
    other: Singles
    excess: Singles


def _most_probable(
    kept: Singles, gained: Singles, precision: Singles, excess: Singles, pull: Singles
) -> Singles:
    """Weigh the steps of the balance against the readings.

    This is a tridiagonal system, in which the draws lie end to end.
    """
    weight = precision.astype(float)
    beside = weight * kept
    diagonal = pull + beside * kept
    diagonal[:, 1:] += weight[:, :-1]
    right = pull * excess - beside * gained
    right[:, 1:] += (weight * gained)[:, :-1]
    solved = dptsv(diagonal.ravel(), -beside.ravel()[:-1], right.ravel(), True, True, True)[2]
    return np.asarray(solved.reshape(excess.shape), np.float32)


def smoothed(
    drawn: Balance, excess: Singles, leeway: Leeway, passes: int
) -> tuple[Balance, Singles]:
    """Return the adjusted balance, and its excess at the start of each row.

    `excess` is what the readings show. Its leeway is infinite where there are none.
    """
    pull = as_singles(1 / leeway.excess**2 + 1e-10)
    unexplained = _UNEXPLAINED**2 + (_UNEXPLAINED_SHARE * excess) ** 2
    of_air, of_sources = leeway.air**2, leeway.source**2 + leeway.inflow**2 + leeway.other**2
    balance, fitted = drawn, excess
    for _ in range(passes):
        kept, hours = balance.step()
        by_air = -hours * np.maximum(fitted, 0)  # the effect of one more air change an hour
        gained = hours * (drawn.source + drawn.inflow) + by_air * (drawn.air - balance.air)
        precision = as_singles(1 / (hours**2 * of_sources + by_air**2 * of_air + unexplained))
        precision[:, -1] = 0
        fitted = _most_probable(kept, gained, precision, excess, pull)
        surprise = (np.roll(fitted, -1, axis=1) - kept * fitted - gained) * precision
        balance = drawn._replace(
            source=drawn.source + surprise * hours * leeway.source**2,
            inflow=drawn.inflow + surprise * hours * leeway.inflow**2,
            air=np.maximum(drawn.air + surprise * by_air * of_air, _LEAST_KEPT * drawn.air),
        )
    return balance, fitted
