"""All that the network is told of one room, on rows of five minutes."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from attrs import evolve, field, frozen

from seqcal.util.arrays import Bools, Floats
from seqcal.util.times import DAY, HOUR, MINUTE, longest_step

ROW = 5 * MINUTE
ROWS_AN_HOUR = round(HOUR / ROW)
ROWS_A_DAY = round(DAY / ROW)
ROW_HOURS = ROW / HOUR
MOST_OVER_SEATS = 1.2  # as some may stand


class Facts(NamedTuple):
    """What is stated of a room, or assumed.

    Attributes
    ----------
    person, person_spread
        The median ppm an hour that one person adds, and the sd of its logarithm.
    seats, seats_stated
        How many the room holds, or NaN; and whether that is stated, or only usual for its use.
    outdoor_stated, offset_stated
        Whether the outdoor CO2 is known, and whether the sensor's offset is.
    door_spread
        The sd of the logarithm of a stated `door_flow`.
    averaged
        Whether each reading is a mean over the time to the next.
    noise
        The sensor's sd in ppm, or NaN.
    """

    volume: float
    person: float
    person_spread: float
    seats: float = np.nan
    seats_stated: bool = False
    outdoor_stated: bool = False
    offset_stated: bool = False
    door_spread: float = 0.0
    averaged: bool = False
    noise: float = np.nan


@frozen(eq=False)
class Observations:
    """A room's log. Row i covers the five minutes from `wall[i]`, in seconds of local time.

    Attributes
    ----------
    series
        Arrays with a value for each row, and NaN for none. These are always there:

        - `co2`, the mean of the row's readings, and `phase`, where in the row they lie, 0 to 1;
        - `outdoor`, what the sensor is expected to read in outdoor air.

        These are there if they were logged or stated:

        - `clipped`, 1 at the sensor's ceiling and -1 at its floor;
        - `people`, a head count;
        - `signal`, a damper, fan or flow in any unit, and `idle`, 1 where that moved no air;
        - `window`, `motion`, `booking` and `door`, the share of the row for which each was on;
        - `neighbour`, the CO2 above outdoor air beyond the door;
        - `door_flow`, the air changes an hour that are stated to come from there.
    """

    facts: Facts
    wall: Floats
    series: Mapping[str, Floats] = field(factory=dict)

    def __len__(self) -> int:
        return len(self.wall)

    def get(self, name: str) -> Floats:
        return self.series[name] if name in self.series else np.full(len(self), np.nan)

    def rows(self, chosen: slice | Bools) -> Self:
        """Keep some rows. They stay logged, even if the readings around them go."""
        series = {**self.series, "logged": self.logged().astype(float)}
        return evolve(
            self, wall=self.wall[chosen], series={n: x[chosen] for n, x in series.items()}
        )

    def rows_to_readings(self) -> tuple[Floats, Floats]:
        return _rows_to_readings(self.series["co2"])

    def logged(self) -> Bools:
        """Mark the rows that have a reading, or lie between two with no gap."""
        return (
            self.series["logged"] > 0
            if "logged" in self.series
            else logged_rows(self.series["co2"])
        )


def _rows_to_readings(co2: Floats) -> tuple[Floats, Floats]:
    """Count the rows since the last reading, and until the next. None is infinitely far."""
    row = np.arange(len(co2), dtype=float)
    read = np.isfinite(co2)
    last = np.maximum.accumulate(np.where(read, row, -np.inf))
    following = np.minimum.accumulate(np.where(read, row, np.inf)[::-1])[::-1]
    return row - last, following - row


def logged_rows(co2: Floats) -> Bools:
    steps = np.diff(np.flatnonzero(np.isfinite(co2)))
    usual = float(np.median(steps)) * ROW if len(steps) else 0.0
    since, until = _rows_to_readings(co2)
    return np.asarray((since + until) * ROW <= longest_step(usual))


def row_means(seconds: Floats, values: Floats, rows: int) -> tuple[Floats, Floats]:
    """Average readings, timed from the first row's start. Return `co2` and `phase`."""
    row, into = np.divmod(seconds, ROW)
    index = row.astype(np.int64)
    count = np.bincount(index, minlength=rows)
    with np.errstate(invalid="ignore"):
        return np.bincount(index, values, rows) / count, np.bincount(
            index, into / ROW, rows
        ) / count
