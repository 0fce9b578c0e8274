"""Local times around the two changes of daylight saving time."""

from collections.abc import Callable
from datetime import tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from seqcal.logs.dates import DAY, HOUR
from seqcal.logs.options import setting
from seqcal.logs.remarks import Remarks, name_rows
from seqcal.logs.sheet import Indices, Mask
from seqcal.util.errors import InputError

# Between them, these change their clocks at nearly every hour at which anyone does.
_TYPICAL_ZONES = (
    "Europe/Berlin Europe/London Europe/Helsinki America/New_York America/Santiago "
    "Australia/Sydney Pacific/Auckland Asia/Jerusalem Africa/Cairo"
)
_NONE = np.iinfo(np.int64).min


def oldest_first(wall: Indices) -> slice:
    """Return the slice that turns a log written newest first around."""
    steps = np.diff(wall)
    return slice(None, None, -1 if (steps < 0).sum() > (steps > 0).sum() else 1)


def localize(
    wall: Indices, rows: Indices, zone: tzinfo, source: str, remarks: Remarks
) -> tuple[Indices, Mask]:
    """Return one sensor's times, in the order written, as UTC, and which could be placed."""
    early, late = _both_readings(wall, zone)
    placed = early != _NONE
    if not placed.all():
        remarks.warn(
            source,
            f"Left out {name_rows(rows[~placed])}: clocks in {zone} skip that hour. If the logger "
            f"never changes its clock, give its offset, as in {setting('timezone', '+01:00')}.",
        )
    for night in _nights(wall, early != late):
        back = np.flatnonzero(np.diff(wall[night]) < 0)
        if len(back) > 1:
            placed[night] = False
            remarks.warn(
                source,
                f"Left out {name_rows(rows[night])}: that hour comes twice in {zone}, and the "
                "rows are not in an order that shows which is which.",
            )
            continue
        # Rows sorted by the wall clock hold each time twice, with no step back.
        second = night[back[0] + 1 :] if len(back) else night[1:][np.diff(wall[night]) == 0]
        early[second] = late[second]
    return early, placed


def check_unzoned(
    wall: Indices, rows: Indices, differ: Callable[[Indices], bool], source: str, remarks: Remarks
) -> None:
    """Ask for the zone if the clock was put back, and warn if it seems to have been put forward.

    `differ` tells whether, among some rows, two of one time have different readings.
    """
    steps = np.diff(wall)
    if not (steps > 0).any():
        return
    usual = np.median(steps[steps > 0])
    hours = wall % DAY // HOUR
    at_night = np.flatnonzero((hours < 5) | (hours == 23))
    jumps = np.flatnonzero(np.abs(steps - HOUR - usual) <= min(usual / 2, HOUR / 4))
    if not len(jumps) and (steps > 0).all():
        return
    for zone in map(ZoneInfo, _TYPICAL_ZONES.split()):
        early, late = _both_readings(wall[at_night], zone)
        for night in _nights(wall[at_night], early != late):
            night = at_night[night]
            times = wall[night]
            repeated = len(np.unique(times)) < len(times)
            # Elsewhere the rows must be in order, or a step back means nothing.
            stepped_back = (np.diff(times) < 0).sum() == 1 and (steps < 0).mean() < 0.2
            doubled = repeated and (steps == 0).sum() < 2 * len(times)
            if differ(night) if repeated and (doubled or stepped_back) else stepped_back:
                raise InputError(
                    f"{source}, {name_rows(rows[night])}: the hour from "
                    f"{pd.Timestamp(times.min() // HOUR * HOUR, unit='us'):%Y-%m-%d %H:%M} comes "
                    "twice, as when daylight saving time ends. In which time zone is the log? "
                    f"Name it with, say, {setting('timezone', str(zone))}."
                )
        skipped = _both_readings(wall[jumps] + steps[jumps] // 2, zone)[0] == _NONE
        if skipped.any():
            remarks.warn(
                source,
                f"An hour is missing before row {rows[jumps[skipped][0] + 1]}, as when daylight "
                f"saving time starts. It is read as a gap unless you name the time zone with, say, "
                f"{setting('timezone', str(zone))}.",
            )
            jumps = jumps[~skipped]


def _both_readings(wall: Indices, zone: tzinfo) -> tuple[Indices, Indices]:
    """Return the earlier and the later instant that each time on the wall clock can mean."""
    index = pd.DatetimeIndex(wall.astype("datetime64[us]"))
    summer, winter = (
        index.tz_localize(zone, ambiguous=np.full(len(wall), flag), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy()
        .view(np.int64)
        for flag in (True, False)
    )
    return np.minimum(summer, winter), np.maximum(summer, winter)


def _nights(wall: Indices, twice: Mask) -> list[Indices]:
    places = np.flatnonzero(twice)
    days = wall[places] // DAY
    return [places[days == day] for day in np.unique(days)]
