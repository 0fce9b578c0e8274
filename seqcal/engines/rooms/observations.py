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
_SLOPE_SPANS = ((0, 1), (-1, 2), (-4, 5))  # rows from the one whose slope is taken
_MARGIN = 5


class HeatFacts(NamedTuple):
    """What is described of a room's heat. Each spread is the sd of a logarithm.

    Attributes
    ----------
    capacitance, person
        The medians: Wh/K of the air and the furniture, and W of one person.
    """

    capacitance: float
    capacitance_spread: float
    person: float
    person_spread: float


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
    doors, blind_doors
        How many ways air comes from rooms with a CO2 sensor, and from rooms without one.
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
    doors: int = 0
    blind_doors: int = 0
    averaged: bool = False
    noise: float = np.nan
    heat: HeatFacts | None = None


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
        - `window`, `motion` and `booking`, the share of the row for which each was on;
        - `door_air`, the air changes an hour from rooms with a sensor; `door_gain`, the ppm an hour
          by which that air raises the CO2; and `door_error`, the sd of that gain;
        - `expected_door_air` and `expected_inflow`, that air and the ppm an hour that it carries
          in, with a guess at each row that was not logged.

        These are there if the facts have `heat`:

        - `temperature`, `outdoor_temperature` and `neighbour_temperature`, in °C;
        - `heating` and `gains`, the logged heat in W whose gain is known, and that whose gain is
          inferred, as that of sunshine is.
    """

    facts: Facts
    wall: Floats
    series: Mapping[str, Floats] = field(factory=dict)

    def __len__(self) -> int:
        return len(self.wall)

    def get(self, name: str) -> Floats:
        return self.series[name] if name in self.series else np.full(len(self), np.nan)

    def zero_if_blank(self, name: str) -> Floats:
        series = self.get(name)
        return np.where(np.isnan(series), 0.0, series)

    def filled(self, name: str) -> Floats:
        """Interpolate a series over its blanks. It must have a value somewhere."""
        series = self.series[name]
        known = np.flatnonzero(np.isfinite(series))
        return np.asarray(np.interp(np.arange(len(self)), known, series[known]))

    def with_series(self, **series: Floats) -> Self:
        return evolve(self, series={**self.series, **series})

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


def slopes(series: Floats) -> Floats:
    """Return (3, rows) changes an hour, over ever longer spans. The ends are held."""
    padded = np.pad(series, _MARGIN, "edge")
    rows = len(series)
    changes = [
        (padded[_MARGIN + b :][:rows] - padded[_MARGIN + a :][:rows]) / (b - a)
        for a, b in _SLOPE_SPANS
    ]
    return np.array(changes) / ROW_HOURS


def over_slope_spans(rate: Floats) -> Floats:
    """Average a change an hour over the same rows as `slopes` does."""
    return slopes(np.append(0, np.cumsum(rate) * ROW_HOURS))[:, :-1]


def row_means(seconds: Floats, values: Floats, rows: int) -> tuple[Floats, Floats]:
    """Average readings, timed from the first row's start. Return `co2` and `phase`."""
    row, into = np.divmod(seconds, ROW)
    index = row.astype(np.int64)
    count = np.bincount(index, minlength=rows)
    with np.errstate(invalid="ignore"):
        return np.bincount(index, values, rows) / count, np.bincount(
            index, into / ROW, rows
        ) / count
