"""Put each sensor's rows in order of time, and account for the rows that have none."""

from collections.abc import Callable
from datetime import UTC, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from seqcal.logs.clock import TimeReading
from seqcal.logs.dates import DAY, HOUR, SECOND
from seqcal.logs.headers import tidy
from seqcal.logs.layout import Group, TableShape
from seqcal.logs.log import Remarks, name_rows, quoted
from seqcal.logs.options import ReadOptions, setting
from seqcal.logs.sheet import Indices, Mask, Sheet, SheetColumn
from seqcal.util.errors import InputError
from seqcal.util.text import counted
from seqcal.util.times import fixed_zone, parse_zone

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


def report_untimed(sheet: Sheet, clock: TimeReading, remarks: Remarks) -> None:
    """RunDetails for rows without a time: blank lines, remarks, repeated headers, damage."""
    places = np.flatnonzero(~clock.stamps.valid)
    if not len(places):
        return
    rest = [SheetColumn(column.header, column.cells.take(places)) for column in sheet.columns]
    filled, numeric, titled = (np.zeros(len(places), bool) for _ in range(3))
    for column, whole in zip(rest, sheet.columns, strict=True):
        texts = column.cells.to_pandas().dropna().astype(str)
        filled[texts.index] = True
        if whole.kind == "number":
            numeric[texts.index[texts.str.match(r"[-+]?[0-9]")]] = True
        titled[texts.index[texts == clock.columns[0].header]] = True
    for place in np.flatnonzero(titled)[:1000]:
        again = [tidy(column.cells[int(place)].as_py() or "") for column in rest]
        if not all(c.header.startswith(text) for c, text in zip(rest, again, strict=True)):
            raise InputError(
                f"{sheet.source}, row {sheet.rows[places[place]]}: a second header names other "
                "columns than the first. Split the file there, and give both parts."
            )
    lost = numeric & ~titled
    if lost.any():
        cell = clock.columns[0].cells[int(places[lost][0])].as_py()
        shown = "is empty" if cell is None else f"cannot be read ({quoted(cell)})"
        rows = name_rows(sheet.rows[places[lost]])
        if cell is not None and lost.sum() > max(3, len(sheet.rows) / 2):
            raise InputError(
                f"{sheet.source}, {rows}: the time {shown}. Give its form with, say, "
                f"{setting('time_format', '%d.%m.%Y %H:%M')}."
            )
        remarks.warn(sheet.source, f"Left out {rows}: the time {shown}.")
    if (filled & ~lost).any():
        rows = name_rows(sheet.rows[places[filled & ~lost]])
        remarks.note(sheet.source, f"Left out remarks and repeated headers in {rows}.")


def shown_zone(clock: TimeReading, sheet: Sheet, options: ReadOptions) -> tzinfo | None:
    """Return the zone in which to show a file's times, if they are instants at all."""
    if not clock.dated:
        return None
    if options.timezone is not None:
        return parse_zone(options.timezone)
    offsets = clock.stamps.offsets[clock.stamps.valid]
    missing = np.isnan(offsets)
    if clock.zone is not None or missing.all():
        return clock.zone
    if missing.any():
        raise InputError(
            f"{sheet.source}, {name_rows(sheet.rows[clock.stamps.valid][missing])}: the time has "
            "no offset, though others have one. In which time zone is it? Name it with, say, "
            f"{setting('timezone', 'Europe/Paris')}."
        )
    return fixed_zone(int(offsets[0])) if (offsets == offsets[0]).all() else UTC


def in_order(
    group: Group,
    sheet: Sheet,
    clock: TimeReading,
    layout: TableShape,
    options: ReadOptions,
    remarks: Remarks,
) -> tuple[Indices, Indices]:
    """Return the places of a group's rows, sorted, and their times, in UTC where possible."""
    source = sheet.source
    direction = oldest_first(clock.stamps.wall[group.places])
    places = group.places[direction]
    times = clock.stamps.wall[places]
    offsets = clock.stamps.offsets[places]
    local = np.isnan(offsets)
    times -= np.nan_to_num(offsets).astype(np.int64) * SECOND
    zone = clock.zone or (parse_zone(options.timezone) if options.timezone else None)

    def differ(among: Indices) -> bool:
        cells = [column.cells.take(places[among]).to_pylist() for column in layout.values]
        versions = {str(row) for row in zip(times[among], *cells, strict=True)}
        return len(versions) > len(set(times[among]))

    if clock.dated and local.any() and zone is None:
        check_unzoned(times, sheet.rows[places], differ, source, remarks)
    elif clock.dated and local.any() and zone is not None:
        keep = np.ones(len(places), bool)
        times[local], keep[local] = localize(
            times[local], sheet.rows[places[local]], zone, source, remarks
        )
        places = places[keep]
        times = times[keep]
        if clock.zone is None:
            remarks.note(source, f"Times without an offset are taken to be in {zone}.")
    if direction.step < 0 or (np.diff(times) < 0).any():
        remarks.note(source, "Sorted the rows by time.")
        order = np.argsort(times, kind="stable")
        places = places[order]
        times = times[order]
    for gap in np.flatnonzero(np.diff(times) > 2 * 366 * DAY)[:1]:
        remarks.warn(
            source,
            f"{counted(int((times[gap + 1] - times[gap]) / DAY / 365.25), 'year')} lie between "
            f"{name_rows(sheet.rows[places[gap : gap + 2]])}. Was the logger's clock set?",
        )
    return places, times
