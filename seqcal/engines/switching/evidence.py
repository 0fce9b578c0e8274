"""What else is known of a room at each row: counts, signals, and CO2 from other sources."""

from collections.abc import Mapping

import numpy as np

from seqcal.core.readings import SpotCounts
from seqcal.core.series import RowGrid, stretches
from seqcal.util.arrays import Bools, Floats
from seqcal.util.times import HOUR, MINUTE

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
    # A count says here only whether anyone is there. `rescaling` uses its size.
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
