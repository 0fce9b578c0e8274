"""Put series that have their own times into one table, using nothing from the future."""

from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from seqcal.logs import limits
from seqcal.logs.dates import DAY, HOUR, SECOND
from seqcal.logs.headers import SET_POINT, words
from seqcal.logs.log import Remarks, Series, name_rows, quoted
from seqcal.logs.options import ReadOptions, setting
from seqcal.logs.sheet import Indices, Mask, Values
from seqcal.util.text import counted, hours_text, listed
from seqcal.util.times import parse_duration
from seqcal.util.units import STANDARD

# In microseconds. CO2 and temperature never rest for long, but a contact or a heater does.
_LEVEL_HOLD = 3 * HOUR
_STATE_HOLD = 7 * DAY
_STATE_HOLD_IN_SILENCE = DAY  # when no other series shows that the logger still runs
_QUARTER_HOUR = HOUR // 4
_FEWEST_MEANS = 3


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


def with_holds(
    tracks: Mapping[str, Track],
    series: Mapping[str, Series],
    options: ReadOptions,
    show: Callable[[int], str],
    remarks: Remarks,
) -> dict[str, Track]:
    """Give the values that are logged on change their ends, and say where those leave a blank.

    `show` writes a time for a message.
    """
    changing = [name for name in tracks if series[name].held and len(tracks[name].times)]
    if not changing:
        return dict(tracks)
    end = max(int(track.times[-1]) for track in tracks.values() if len(track.times))
    silences = _silences(tracks)
    stated = None if options.hold is None else round(parse_duration(options.hold) * SECOND)
    result = dict(tracks)
    for name in changing:
        track = tracks[name]
        if stated is not None:
            until = track.times + stated
        elif series[name].quantity in STANDARD and SET_POINT.isdisjoint(words(name)):
            until = track.times + _LEVEL_HOLD
        else:
            next_silence = silences[np.searchsorted(silences, track.times)]
            until = np.minimum(track.times + _STATE_HOLD, next_silence + _STATE_HOLD_IN_SILENCE)
        _report_outages(name, track, until, end, series[name].source, show, remarks)
        means = _are_means(track) & (options.on_change is None)
        if means.any():
            remarks.note(
                series[name].source,
                f"{quoted(name)} has {counted(int(means.sum()), 'value')} that came by the clock, "
                "such as hourly means. Each stays at its own time.",
            )
        if not means.all():
            result[name] = attrs.evolve(track, until=np.where(means, track.times, until))
    if held := [name for name in changing if result[name].until is not None]:
        names = listed([quoted(name) for name in held])
        remarks.note(
            listed(list(dict.fromkeys(series[name].source for name in held))),
            "Logged on change, so each value stands until the next, and a CO2 or temperature for "
            f"{_duration(stated or _LEVEL_HOLD)} at most: {names}.",
        )
    return result


def _silences(tracks: Mapping[str, Track]) -> Indices:
    """Return the times after which the whole log is silent for long, ending with its last."""
    times = np.sort(np.concatenate([track.times for track in tracks.values()]), kind="stable")
    return np.append(times[:-1][np.diff(times) > _STATE_HOLD_IN_SILENCE], times[-1])


def _are_means(track: Track) -> Mask:
    """Find the runs of values on the quarter hour, since true changes come at any moment."""
    on_the_dot = track.times % _QUARTER_HOUR == 0
    if np.isin(track.values[~np.isnan(track.values)], (-1, 0, 1)).all():  # a switch on a timer
        return np.zeros(len(on_the_dot), bool)
    run = np.cumsum(~on_the_dot)
    return np.asarray(on_the_dot & (np.bincount(run, on_the_dot)[run] >= _FEWEST_MEANS))


def _report_outages(
    name: str,
    track: Track,
    until: Indices,
    end: int,
    source: str,
    show: Callable[[int], str],
    remarks: Remarks,
) -> None:
    following = np.append(track.times[1:], end)
    lengths = np.where((following > until) & ~np.isnan(track.values), following - track.times, 0)
    if count := int(np.count_nonzero(lengths)):
        longest = int(lengths.argmax())
        others = f", and {counted(count - 1, 'shorter gap')}" if count > 1 else ""
        remarks.warn(
            source,
            f"{quoted(name)} has a gap of {_duration(int(lengths[longest]))} from "
            f"{show(int(track.times[longest]))}{others}. That is too long for a value to stand, so "
            f"the outage is left blank. If it did stand, set, say, {setting('hold', '12h')}.",
        )


def _duration(microseconds: int) -> str:
    if microseconds < 2 * DAY:
        return hours_text(microseconds / HOUR)
    return f"{microseconds / DAY:.0f} days"
