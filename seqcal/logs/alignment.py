"""Put series that have their own times into one table, using nothing from the future."""

from collections.abc import Sequence

import attrs
import numpy as np

from seqcal.logs import limits
from seqcal.logs.options import setting
from seqcal.logs.remarks import Remarks, name_rows, quoted
from seqcal.logs.sheet import Indices, Values
from seqcal.util.text import counted


@attrs.frozen(eq=False)
class Track:
    """Values at increasing times (µs).

    With `until`, each value stands up to that time, or the next value or NaN if that is sooner.
    """

    times: Indices
    values: Values
    until: Indices | None = None


def without_repeats(
    track: Track, rows: Indices, held: bool, name: str, source: str, remarks: Remarks
) -> Track:
    """Keep one value for each time: the first, so that later rows change nothing.

    Of a series logged on change it is the last, which is the state that went on.
    """
    times = track.times
    values = track.values
    if (np.diff(times) > 0).all():
        return track
    order = np.lexsort((-np.arange(len(times)) if held else np.isnan(values), times))
    times = times[order]
    values = values[order]
    rows = rows[order]
    first = np.diff(times, prepend=times[0] - 1) > 0
    differs = (values != values[first][np.cumsum(first) - 1]) & ~np.isnan(values)
    if differs.any():
        remarks.warn(
            source,
            f"{quoted(name)} has another value for the same time in {name_rows(rows[differs])}; "
            f"kept the {'last' if held else 'first'}.",
        )
    if (~first & ~differs).any():
        remarks.note(source, "Rows that repeat a time and its values are counted once.")
    return Track(times[first], values[first])


def align(
    tracks: Sequence[Track], step: int | None, source: str, remarks: Remarks
) -> tuple[Indices, Values]:
    """Return the table's times, shape (rows,), and values, shape (series, rows).

    With a `step` (µs), the row at t holds the mean over (t - step, t].
    """
    if step is not None:
        end = max((int(track.times[-1]) for track in tracks if len(track.times)), default=0)
        if end % step:
            late = sum(int((track.times > end // step * step).sum()) for track in tracks)
            remarks.note(source, f"The last interval, with {counted(late, 'value')}, is not over.")
        tracks = [_averaged(track, step, end // step, len(tracks), source) for track in tracks]
    clocks = [tracks[0].times]
    for track in tracks:
        if not np.array_equal(track.times, clocks[-1]):
            clocks.append(track.times)
    times = clocks[0]
    if len(clocks) > 1:
        times = np.sort(np.concatenate(clocks), kind="stable")
        times = times[np.diff(times, prepend=times[:1] - 1) > 0]
    remedy = f"Average the series onto one clock with, say, {setting('interval', '5min')}."
    limits.check_shape(source, len(times), len(tracks), remedy)
    table = np.full((len(tracks), len(times)), np.nan)
    for column, track in zip(table, tracks, strict=True):
        if len(track.times) == len(times):
            column[:] = track.values
        elif track.until is not None:
            column[:] = _standing(track, track.until, times)
        else:
            column[np.searchsorted(times, track.times)] = track.values
    return times, table


def _standing(track: Track, until: Indices, times: Indices) -> Values:
    """Return the value that stands at each time."""
    latest = np.searchsorted(track.times, times, side="right") - 1
    return np.where((latest >= 0) & (times <= until[latest]), track.values[latest], np.nan)


def _averaged(track: Track, step: int, last: int, width: int, source: str) -> Track:
    """Average over the bins up to number `last`, the latest one that is over."""
    done = track.times <= last * step
    times = track.times[done]
    values = track.values[done]
    weights = np.ones(len(times))
    if track.until is not None and len(times):
        first = -(-int(times[0]) // step)
        remedy = f"Choose a longer step with, say, {setting('interval', '1h')}."
        limits.check_shape(source, last - first + 1, width, remedy)
        # A value that stands for no time gets the microsecond before it, and so a weight.
        until = track.until[done]
        starts = times - (until == times)
        # Cut the steps at the bins' edges, and weigh each piece by how long it lasts.
        edges = np.arange(first, last + 1) * step
        cuts = np.unique(np.concatenate([starts, np.minimum(until, edges[-1]), edges]))
        values = _standing(Track(starts, values), until - 1, cuts[:-1])
        known = ~np.isnan(values)
        values = values[known]
        times = cuts[1:][known]
        weights = np.diff(cuts)[known].astype(float)
    bins = -(-times // step)
    firsts = np.flatnonzero(np.diff(bins, prepend=bins[:1] - 1))
    if not len(firsts):
        return Track(bins, values)
    known = ~np.isnan(values)
    with np.errstate(all="ignore"):
        total = np.add.reduceat(np.where(known, values * weights, 0), firsts)
        means = total / np.add.reduceat(known * weights, firsts)
    return Track(bins[firsts] * step, np.where(np.isfinite(means), means, np.nan))
