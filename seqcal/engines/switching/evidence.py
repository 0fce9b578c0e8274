"""What is known of a room at each row: one series of CO2, counts, signals and other sources."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from attrs import frozen

from seqcal.building.columns import pressure_ratio
from seqcal.building.defaults import SCREENING
from seqcal.core.readings import SpotCounts
from seqcal.core.screening import ScreenedSensor, screen_log, sensor_offset
from seqcal.core.series import RowGrid, stretches
from seqcal.kernels.switching import AT_LEAST, AT_MOST, EXACT, MISSING
from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.times import DAY, HOUR, MINUTE, longest_step

_BASELINE_REACH = 3 * DAY  # on each side
_LEAST_ROWS = 3
_AWAITED = 2.5  # rows

_TOO_FAST = 2.0  # times the rise that the most people could cause, with no ventilation
_STILL_FAST = 0.5  # of that limit, while a release goes on
_IN_NOISES = 10.0  # median changes from one row to the next
_LEAST_RISE = 350.0  # ppm in the whole release

# The log odds that someone is there, gained in an hour for which the signal is on, and off. Still
# people trip no motion sensor, and booked rooms often stay empty.
_PRESENCE = {"motion": (30.0, -3.0), "booking": (2.0, -2.0)}
_WINDOW = 30.0  # log odds an hour against a regime that contradicts the contact
_LONGEST = 15 * MINUTE  # of a step, that counts as evidence
_MISCOUNT = 1e-4  # the likelihood of finding a room in use empty, or an empty one in use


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


def find_releases(values: Floats, usable: Bools, most_exhaled: Floats) -> Bools:
    """Mark the steps of each release. `most_exhaled` is in ppm a step."""
    rise = np.where(usable, np.diff(values, prepend=values[0]), 0.0)
    noise = np.median(np.abs(np.diff(rise)))
    limit = np.maximum(_TOO_FAST * most_exhaled, _IN_NOISES * noise)
    released = np.zeros(len(values), dtype=bool)
    for first, end in stretches(rise > _STILL_FAST * limit):
        if (rise > limit)[first:end].any() and rise[first:end].sum() >= _LEAST_RISE:
            released[first:end] = True
    return released


NO_COUNTS = SpotCounts(np.zeros(0), np.zeros(0))


def _hours(grid: RowGrid) -> Floats:
    return np.minimum(grid.steps, _LONGEST) / HOUR


def presence_log_odds(grid: RowGrid, signals: Mapping[str, Floats]) -> Floats:
    """Weigh each step's motion and booking. A signal is its share of the step, or NaN."""
    log_odds = np.zeros(len(grid))
    for kind, (on, off) in _PRESENCE.items():
        if kind in signals:
            share = signals[kind] > 0 if kind == "motion" else signals[kind]
            log_odds += np.where(np.isnan(signals[kind]), 0.0, off + (on - off) * share)
    return log_odds * _hours(grid)


def level_evidence(grid: RowGrid, people: Floats, log_odds: Floats, counts: SpotCounts) -> Floats:
    """Return the (rows, levels) likelihood of the signals of presence and of the spot counts."""
    likelihood = np.exp(log_odds)[:, None] ** (people > 0)
    # A count says here only whether anyone is there. `Rescaling` uses its size.
    rows = grid.following[grid.row_of(counts.times)]
    likelihood[rows] *= np.where((people > 0) == (counts.people[:, None] > 0), 1, _MISCOUNT)
    return np.asarray(likelihood)


def regime_evidence(grid: RowGrid, regimes: int, window: Floats | None) -> Floats:
    """Return the (rows, regimes) likelihood of a window contact."""
    likelihood = np.ones((len(grid), regimes))
    if window is not None and regimes > 1:
        against = -_WINDOW * _hours(grid)
        likelihood[:, 0] = np.exp(against * np.nan_to_num(window))
        likelihood[:, -1] = np.exp(against * np.nan_to_num(1 - window))
    return likelihood
