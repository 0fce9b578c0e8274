"""Find the times of a sheet's rows."""

import re
from datetime import tzinfo

import attrs
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from seqcal.logs.dates import DAY, HOUR, SECOND, Stamps, parse_stamps, parse_times_of_day
from seqcal.logs.headers import words
from seqcal.logs.log import Remarks, quoted
from seqcal.logs.numbers import Notation, parse_numbers
from seqcal.logs.options import ReadOptions, setting
from seqcal.logs.sheet import Cells, Mask, Sheet, SheetColumn, Values, distinct, is_text, sample
from seqcal.logs.time_columns import (
    EPOCH_RANGE,
    EPOCH_UNITS,
    epoch_unit,
    is_time_of_day,
    time_columns,
)
from seqcal.logs.titles import stated_zone
from seqcal.util.errors import InputError
from seqcal.util.text import listed
from seqcal.util.times import SECONDS, SPELLINGS, parse_offset

_MINUTES_A_DAY = 1440
_LONGEST_ELAPSED = 4e12  # seconds that still fit 64 bits as microseconds


@attrs.frozen(eq=False)
class TimeReading:
    """The time of each row, and the columns it was read from.

    Elapsed time is kept in the same microseconds as dates, with `dated` false.
    """

    stamps: Stamps
    columns: list[SheetColumn]
    dated: bool = True
    zone: tzinfo | None = None


def find_clock(
    sheet: Sheet, notation: Notation, options: ReadOptions, remarks: Remarks
) -> TimeReading:
    """Choose the time column, or a pair of date and time, and parse it."""
    columns = time_columns(sheet, options)
    first = columns[0]
    names = listed([quoted(column.header) for column in columns])
    remarks.note(sheet.source, f"Times are from {names}.")
    formatted = options.time_format is not None and is_text(first.cells)
    if len(columns) == 1 and pa.types.is_timestamp(first.cells.type):
        clock = _typed(first)
    elif len(columns) == 1 and first.kind == "clock" and not formatted:
        clock = _undated(first, sheet.source, remarks)
    elif len(columns) == 1 and first.kind == "number" and not formatted:
        clock = _numeric(first, sheet, notation, options, remarks)
    else:
        stamps = parse_stamps(
            _joined(columns), sheet.rows, first.header, sheet.source, options, remarks
        )
        clock = TimeReading(stamps, columns)
        if not stamps.valid.any() and first.kind == "number" and len(columns) == 1:
            clock = _numeric(first, sheet, notation, options, remarks)
    if not clock.stamps.valid.any():
        raise InputError(
            f"{sheet.source}: {names} holds no times that can be read "
            f"({listed([quoted(cell) for cell in sample(first.cells, 2)]) or 'it is empty'}). "
            f"Give their form with, say, {setting('time_format', '%d.%m.%Y %H:%M')}, or another "
            f"column with {setting('time_column', 'NAME')}."
        )
    return _with_stated_zone(clock, sheet, options, remarks) if clock.dated else clock


def _joined(columns: list[SheetColumn]) -> Cells:
    """Write a date and a time that stand apart as one text."""
    texts = [column.cells.cast(pa.large_string()) for column in columns]

    def join(parts: list[Cells], mark: str) -> Cells:
        return pc.binary_join_element_wise(*parts, pa.scalar(mark, pa.large_string()))

    if len(texts) == 1:
        return texts[0]
    if len(texts) > 2:
        texts = [pc.replace_substring_regex(part, r"\.0+$", "") for part in texts]
        two_digits = pc.replace_substring_regex(texts[0], r"^([0-6]\d)$", r"20\1")
        date = join([two_digits, *texts[1:3]], "-")
        if len(texts) == 3:
            return date
        # An hour alone is 9, or 930 with its minutes.
        clock = join([pc.utf8_lpad(part, 2, "0") for part in texts[3:]], ":")
        packed = pc.any(pc.match_substring_regex(clock, r"^\d{3,4}$")).as_py()
        if packed:
            clock = pc.replace_substring_regex(pc.utf8_lpad(clock, 4, "0"), r"^(\d\d)", r"\1:")
        return join([date, pc.replace_substring_regex(clock, r"^(\d\d)$", r"\1:00")], " ")
    date = pc.replace_substring_regex(texts[0], r"[T ]00:00:00(?:\.0+)?$", "")
    date = pc.replace_substring_regex(date, r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3")
    if is_time_of_day(columns[1]):
        texts[1] = pc.replace_substring_regex(texts[1], r"^(\d\d?)$", r"\1:00")
    return join([date, texts[1]], " ")


def _typed(column: SheetColumn) -> TimeReading:
    index = pd.DatetimeIndex(column.cells.to_pandas()).as_unit("us")
    valid = np.asarray((index.year >= 1900) & (index.year < 2200))
    ticks = (index if index.tz is None else index.tz_convert(None)).to_numpy().view(np.int64)
    offsets = np.full(len(index), np.nan if index.tz is None else 0.0)
    return TimeReading(Stamps(np.where(valid, ticks, 0), offsets, valid), [column], zone=index.tz)


def _undated(column: SheetColumn, source: str, remarks: Remarks) -> TimeReading:
    ticks, valid = parse_times_of_day(column.cells)
    steps = np.diff(ticks[valid], prepend=ticks[valid][:1])
    ticks[valid] += DAY * np.cumsum((steps < -12 * HOUR).astype(int) - (steps > 20 * HOUR))
    remarks.note(source, "There are no dates, so times are seconds from the first row's midnight.")
    return TimeReading(Stamps(ticks, np.full(len(ticks), np.nan), valid), [column], dated=False)


def _ticks(seconds: Values, valid: Mask, offset: float = np.nan) -> Stamps:
    ticks = np.rint(np.where(valid, seconds, 0) * SECOND).astype(np.int64)
    return Stamps(ticks, np.full(len(ticks), offset), valid)


def _numeric(
    column: SheetColumn, sheet: Sheet, notation: Notation, options: ReadOptions, remarks: Remarks
) -> TimeReading:
    source = sheet.source
    values = parse_numbers(column.cells, sheet.rows, notation, source).values
    values[~(np.abs(values) < 1e20)] = np.nan
    known = values[~np.isnan(values)]
    said = [SPELLINGS[w] for w in words(f"{column.header} {column.unit or ''}") if w in SPELLINGS]
    if options.time_unit is None and len(known):
        digits = [f"{value:.0f}" for value in known[:: len(known) // 50 + 1]]
        compact = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d[0-5]\d(?:[0-5]\d)?)?"
        if not said and all(re.fullmatch(compact, text) for text in digits):
            texts = pa.array([f"{value:.0f}".ljust(14, "0") for value in values])
            texts = pc.replace_substring_regex(texts, r"^(\d{8})", r"\1T")
            return TimeReading(
                parse_stamps(texts, sheet.rows, "", source, options, remarks), [column]
            )
        if epoch := epoch_unit(known):
            remarks.note(source, f"Times are {epoch} since 1970, UTC.")
            seconds = values / EPOCH_UNITS[epoch]
            valid = (seconds > EPOCH_RANGE[0]) & (seconds < EPOCH_RANGE[1])
            return TimeReading(_ticks(seconds, valid, 0.0), [column])
        steps = np.diff(np.unique(known))
        serial = known.min() > 32_000 and known.max() < 73_000 and len(steps)
        minutes = known % 1 * _MINUTES_A_DAY
        on_minutes = minutes.any() and (np.abs(minutes - np.rint(minutes)) < 0.02).all()
        dated = on_minutes or "date" in words(column.header)
        if serial and not said and (np.median(steps) < 0.3 or dated):
            remarks.note(source, "Times are a spreadsheet's days since 1900.")
            # Such days are often cut to five or six decimals, so whole seconds are all they hold.
            return TimeReading(
                _ticks(np.rint((values - 25_569) * 86_400), ~np.isnan(values)), [column]
            )
    unit = options.time_unit or (said[-1] if said else "s")
    if options.time_unit is None and not said:
        remarks.note(source, f"Times are taken as seconds; else set {setting('time_unit', 'min')}.")
    elif unit != "s":
        remarks.note(source, f"Converted times from {unit} to seconds.")
    seconds = values * SECONDS[unit]
    return TimeReading(_ticks(seconds, np.abs(seconds) < _LONGEST_ELAPSED), [column], dated=False)


def _with_stated_zone(
    clock: TimeReading, sheet: Sheet, options: ReadOptions, remarks: Remarks
) -> TimeReading:
    """Give times that have no offset the one in a column of offsets, or the file's zone."""
    offsets = clock.stamps.offsets
    if not np.isnan(offsets[clock.stamps.valid]).any():
        return clock
    for column in sheet.columns:
        found = set(words(column.header)) - {"time", "utc", "gmt"}
        if column.kind == "text" and found and found <= {"tz", "timezone", "zone", "offset"}:
            texts, which = distinct(column.cells)
            stated = np.array([parse_offset(text) for text in texts.to_pylist()], float)[which]
            if not np.isnan(stated[clock.stamps.valid]).any():
                stamps = attrs.evolve(
                    clock.stamps, offsets=np.where(np.isnan(offsets), stated, offsets)
                )
                return TimeReading(stamps, [*clock.columns, column])
    return attrs.evolve(clock, zone=stated_zone(clock.columns, sheet, options, remarks))
