"""Put each sensor's rows in order of time, and account for the rows that have none."""

from datetime import UTC, tzinfo

import numpy as np

from seqcal.logs.clock import TimeReading
from seqcal.logs.dates import DAY, SECOND
from seqcal.logs.daylight_saving import check_unzoned, localize, oldest_first
from seqcal.logs.headers import tidy
from seqcal.logs.layout import Group, TableShape
from seqcal.logs.options import ReadOptions, setting
from seqcal.logs.remarks import Remarks, name_rows, quoted
from seqcal.logs.sheet import Indices, Sheet, SheetColumn
from seqcal.util.errors import InputError
from seqcal.util.text import counted
from seqcal.util.times import fixed_zone, parse_zone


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
