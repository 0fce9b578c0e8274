"""One series of CO2 for each zone, from its sensors, with what is and is not known at each row."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from attrs import frozen

from seqcal.building.columns import pressure_ratio
from seqcal.building.defaults import SCREENING
from seqcal.core.screening import ScreenedSensor, screen_log, sensor_offset
from seqcal.core.series import RowGrid
from seqcal.kernels.switching_filter import AT_LEAST, AT_MOST, EXACT, MISSING
from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.times import DAY, HOUR, longest_step

_BASELINE_REACH = 3 * DAY  # on each side
_LEAST_ROWS = 3
_AWAITED = 2.5  # rows


class Offset(NamedTuple):
    """How much higher a further sensor reads than its zone's first, in ppm."""

    column: str
    mean: float
    sd: float


@frozen(eq=False)
class Sensed:
    """A zone's CO2 at each row.

    Attributes
    ----------
    values
        In ppm, as the first sensor would read them. Blanks are bridged by a line.
    kind
        Whether each is exact, missing or a bound.
    known
        Whether there is a reading near enough to say what happened.
    screened, offsets
        What was found of each sensor.
    """

    values: Floats
    kind: Ints
    known: Bools
    screened: Mapping[str, ScreenedSensor]
    offsets: list[Offset]


def _on_grid(grid: RowGrid, sensor: ScreenedSensor) -> tuple[Floats, Ints]:
    values = grid.means(sensor.values)
    kind = np.where(np.isnan(values), MISSING, EXACT)
    for limit, bound in ((sensor.floor, AT_MOST), (sensor.ceiling, AT_LEAST)):
        if not np.isnan(limit):
            at_limit = np.where(np.isnan(sensor.values), np.nan, sensor.values == limit)
            kind[grid.means(at_limit) >= 0.5] = bound
    return values, kind


def _known(grid: RowGrid, present: Bools, frozen: Bools) -> Bools:
    before = np.maximum.accumulate(np.where(present, grid.times, -np.inf))
    after = np.minimum.accumulate(np.where(present, grid.times, np.inf)[::-1])[::-1]
    # A last reading that looks like a spike must wait for the next, and is no outage.
    after = np.where(
        grid.times[-1] - before <= _AWAITED * grid.step, np.fmin(after, grid.times[-1]), after
    )
    return np.asarray(present | ((after - before <= longest_step(grid.step)) & ~frozen))


def sense(grid: RowGrid, readings: Mapping[str, Floats], altitude: float) -> Sensed | None:
    """Screen a zone's sensors, level them with the first, and average. None if all are blank."""
    screened = {
        column: screen_log(grid.readings, values, SCREENING["co2"])
        for column, values in readings.items()
        if not np.isnan(values).all()
    }
    if not screened:
        return None
    gridded = [_on_grid(grid, sensor) for sensor in screened.values()]
    values = np.array([each for each, _ in gridded]) / pressure_ratio(altitude)
    kinds = np.array([each for _, each in gridded])
    exact = np.where(kinds == EXACT, values, np.nan)
    offsets = [Offset(c, *sensor_offset(exact[i], exact[0])) for i, c in enumerate(screened) if i]
    values -= np.array([0.0, *(offset.mean for offset in offsets)])[:, None]

    # Exact readings are averaged. Without one, the first sensor that gives a bound counts.
    count = (kinds == EXACT).sum(axis=0)
    chosen = (kinds != MISSING).argmax(axis=0), np.arange(len(grid))
    mean = np.where(kinds == EXACT, values, 0).sum(axis=0) / np.maximum(count, 1)
    fused = np.where(count > 0, mean, values[chosen])
    kind = np.where(count > 0, EXACT, kinds[chosen])
    present = kind != MISSING
    if present.sum() < _LEAST_ROWS:
        return None
    frozen = np.any(
        [grid.means(sensor.frozen.astype(float)) > 0 for sensor in screened.values()], axis=0
    )
    bridged = np.interp(grid.times, grid.times[present], fused[present])
    return Sensed(bridged, kind, _known(grid, present, frozen), screened, offsets)


def lowest_nearby(grid: RowGrid, values: Floats, present: Bools) -> Floats:
    """Return, at each row, the lowest hourly median within three days."""
    hours = (grid.times[present] - grid.times[0]) // HOUR
    medians = pd.Series(values[present]).groupby(hours).median()
    times = grid.times[0] + HOUR * (medians.index.to_numpy() + 0.5)
    medians.index = pd.to_timedelta(medians.index, unit="h")
    lowest = medians.rolling(pd.Timedelta(seconds=2 * _BASELINE_REACH), center=True).min()
    # A day's mean keeps steps out of the baseline, which would look like people.
    smooth = lowest.rolling(pd.Timedelta(seconds=DAY), center=True).mean()
    return np.interp(grid.times, times, smooth.to_numpy())
