"""Adjust each draw of people and air, so that its mass balance reproduces the log.

The rows of a draw each fit the balance roughly, but their errors would add up. One step of an
extended Kalman smoother finds the least changes of source and of air that remove those errors.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dptsv

from seqcal.engines.rooms.observations import ROW_HOURS
from seqcal.util.arrays import Singles

_UNEXPLAINED = 1.5  # ppm a row, as from a neighbour or from air that was not mixed
_UNEXPLAINED_SHARE = 0.003  # of the excess, likewise
_MOST_CHANGE = 1.0  # of the logarithm of a row's air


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


class Leeway(NamedTuple):
    """Standard deviations: of the source, the log of the air, any other source, and the excess."""

    source: Singles
    air: Singles
    other: Singles
    excess: Singles


def smoothed(drawn: Balance, excess: Singles, leeway: Leeway) -> tuple[Balance, Singles]:
    """Return the adjusted balance, and its excess at the start of each row.

    `excess` is what the readings show. Its leeway is infinite where there are none.
    """
    kept, hours = drawn.step()
    gained = hours * (drawn.source + drawn.inflow)
    of_source = (hours * leeway.source) ** 2
    by_air = -hours * drawn.air * np.maximum(excess, 0)  # the effect of the logarithm of the air
    variance = of_source + (by_air * leeway.air) ** 2 + (hours * leeway.other) ** 2
    variance += _UNEXPLAINED**2 + (_UNEXPLAINED_SHARE * excess) ** 2

    # The most probable excess solves a tridiagonal system, in which the draws lie end to end.
    precision = 1 / variance.astype(float)
    precision[:, -1] = 0
    pull = np.broadcast_to(1 / leeway.excess.astype(float) ** 2 + 1e-12, excess.shape)
    beside = precision * kept
    diagonal = pull + beside * kept
    diagonal[:, 1:] += precision[:, :-1]
    right = pull * excess - beside * gained
    right[:, 1:] += (precision * gained)[:, :-1]
    solved = dptsv(diagonal.ravel(), -beside.ravel()[:-1], right.ravel(), True, True, True)[2]
    fitted = solved.reshape(excess.shape).astype(np.float32)

    surprise = (np.roll(fitted, -1, axis=1) - kept * fitted - gained) * precision.astype(np.float32)
    change = (surprise * by_air * leeway.air**2).clip(-_MOST_CHANGE, _MOST_CHANGE)
    air = drawn.air * np.maximum(1 + change, np.exp(np.minimum(change, 0)) / 2)
    return drawn._replace(source=drawn.source + surprise * of_source / hours, air=air), fitted
