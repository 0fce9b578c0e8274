"""Decide how long each value of a series that is logged on change may stand."""

from collections.abc import Callable, Mapping

import attrs
import numpy as np

from seqcal.logs.alignment import Track
from seqcal.logs.dates import DAY, HOUR, SECOND
from seqcal.logs.headers import SET_POINT, words
from seqcal.logs.log import Series
from seqcal.logs.options import ReadOptions, setting
from seqcal.logs.remarks import Remarks, quoted
from seqcal.logs.sheet import Indices, Mask
from seqcal.util.text import counted, hours_text, listed
from seqcal.util.times import parse_duration
from seqcal.util.units import STANDARD

# In microseconds. CO2 and temperature never rest for long, but a contact or a heater does.
_LEVEL_HOLD = 3 * HOUR
_STATE_HOLD = 7 * DAY
_STATE_HOLD_IN_SILENCE = DAY  # when no other series shows that the logger still runs
_QUARTER_HOUR = HOUR // 4
_FEWEST_MEANS = 3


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
