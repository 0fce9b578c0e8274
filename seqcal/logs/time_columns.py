"""Choose the columns that hold a sheet's times."""

import re

import numpy as np
import pandas as pd

from seqcal.logs.frames import UNNAMED_INDEX
from seqcal.logs.headers import named_quantity, names_time, tidy, words
from seqcal.logs.log import quoted
from seqcal.logs.options import ReadOptions, setting
from seqcal.logs.sheet import Sheet, SheetColumn, Values, sample
from seqcal.logs.titles import header_zone
from seqcal.util.errors import InputError, unknown
from seqcal.util.text import listed
from seqcal.util.times import SPELLINGS

# From year to second. A second "mm" is numbered by then.
_CALENDAR = (
    "year yr yyyy yy jahr jaar année annee año ano",
    "month mo mon mm monat maand mois mes",
    "day dy dd tag dag jour día dia",
    "hour hr hh stunde uur heure hora",
    "minute min mi mn mm mm2 minuut minuto",
    "second sec ss sekunde",
)
_DATE_PARTS = 3
_NO_CALENDAR = re.compile(r"[.,]\d*[1-9]|\d{5}")
EPOCH_UNITS = {"seconds": 1.0, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
EPOCH_RANGE = (6e8, 4.2e9)  # 1989 to 2103


def time_columns(sheet: Sheet, options: ReadOptions) -> list[SheetColumn]:
    """Return one column, or a date and a time, or the parts from year to second."""
    dates = [column for column in sheet.columns if column.kind == "date"]
    clocks = [column for column in sheet.columns if column.kind == "clock"]
    named = [column for column in sheet.columns if column.header == tidy(options.time_column)]
    if options.time_column is not None and not named:
        headers = [column.header for column in sheet.columns]
        raise unknown("time column", options.time_column, headers, sheet.source)
    if options.time_column is not None and named[0].kind != "clock":
        dates = named
    if dates:
        best = max(dates, key=_merit)
        counters = [column for column in sheet.columns if _counts_time(column, sheet)]
        if _is_date_only(best):
            hours = [column for column in sheet.columns if is_time_of_day(column)]
            if clocks or hours:
                return [best, next((c for c in named if c in clocks), (clocks or hours)[0])]
            if counters and len(best.cells.unique()) <= len(best.cells) / 2:
                runs_on = _looks_like_epoch(counters[0]) or _rises(counters[0])
                return counters[:1] if runs_on and not named else [best, counters[0]]
        return [best]
    calendar = _calendar(sheet)
    if len(calendar) > _DATE_PARTS:
        return calendar
    if len(calendar) == _DATE_PARTS and (clocks or not named):
        hours = clocks or [column for column in sheet.columns if is_time_of_day(column)]
        if hours or not any(_counts_time(column, sheet) for column in sheet.columns):
            return calendar + hours[:1]
    if named:
        return named
    timed = [column for column in sheet.columns if _counts_time(column, sheet)]
    timed.sort(key=lambda column: (column.header == UNNAMED_INDEX, not _looks_like_epoch(column)))
    if clocks and timed and all(re.fullmatch(r"\d{8}", _text(c)) for c in sample(timed[0].cells)):
        return [timed[0], clocks[0]]
    spoken = [c for c in sheet.columns if c.kind == "text" and names_time(c.header)]
    if found := timed or clocks or spoken:
        return found[:1]
    headers = [column.header for column in sheet.columns]
    raise InputError(
        f"{sheet.source}: which of {listed([quoted(header) for header in headers])} holds the "
        f"times? Name it with {setting('time_column', 'NAME')}."
    )


def _calendar(sheet: Sheet) -> list[SheetColumn]:
    """Return the columns of year, month, day and so on, as far as the sheet has them."""
    unused = {
        column: "".join(word for word in words(column.header) if word not in ("utc", "gmt"))
        for column in sheet.columns
    }
    parts = []
    for spellings in _CALENDAR:
        found = next((column for column, name in unused.items() if name in spellings.split()), None)
        # "Min" may also be the least of some readings.
        if found is None or any(_NO_CALENDAR.search(str(cell)) for cell in sample(found.cells)):
            break
        parts.append(found)
        del unused[found]
    return parts


def _text(cell: object) -> str:
    return str(cell).removesuffix(".0")


def _merit(column: SheetColumn) -> tuple[int, bool, bool, bool]:
    """Prefer the column that changes most often, then one with an offset, then one named time.

    Of a period it is the end, by which the reading is known.
    """
    cells = sample(column.cells, 400)
    zoned = re.search(r":\d\d(?:\.\d+)? ?(?:Z|UTC|[+-]\d\d:?\d\d)$", str(cells[0]) if cells else "")
    variety = round(4 * len(set(cells)) / min(len(column.cells) or 1, 400))
    return (
        variety + (len(set(cells)) > 1) + (not _is_date_only(column)),
        bool(zoned) or header_zone(column) is not None,
        bool({"end", "stop", "to"}.intersection(words(column.header))),
        names_time(column.header),
    )


def _is_date_only(column: SheetColumn) -> bool:
    return column.kind == "date" and not any(
        re.search(r"\d:\d|[T_ ]\d\d?[.h]?\d\d(?:\.?\d\d)?Z?$", text) and "00:00:00" not in text
        for text in (re.sub(r" \d{4}$", "", str(cell)) for cell in sample(column.cells))
    )


def is_time_of_day(column: SheetColumn) -> bool:
    """Tell a column of hours, or of times written 14.30, that completes a date."""
    form = r"[012]?\d(?:\.[0-5]\d){0,2}"
    return (
        words(column.header) in (["time"], ["hour"], ["tid"], ["zeit"], ["uhrzeit"])
        and column.kind != "empty"
        and all(re.fullmatch(form, _text(cell)) for cell in sample(column.cells))
    )


def _leading_numbers(column: SheetColumn) -> Values:
    texts = [str(cell).replace(",", ".") for cell in sample(column.cells)]
    numbers = np.asarray(pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce"), float)
    return np.asarray(numbers[np.isfinite(numbers)])


def _looks_like_epoch(column: SheetColumn) -> bool:
    return epoch_unit(_leading_numbers(column)) is not None


def _rises(column: SheetColumn) -> bool:
    """Tell a count of elapsed time from a clock written as 930, 935, 1000."""
    rising = bool((np.diff(_leading_numbers(column)) >= 0).all())
    return rising and bool({"elapsed", *SPELLINGS}.intersection(words(column.header)))


def _counts_time(column: SheetColumn, sheet: Sheet) -> bool:
    if column.kind != "number":
        return False
    leads = column is sheet.columns[0]
    if words(column.header)[:1] == ["t"] or column.header == UNNAMED_INDEX:  # T is a temperature
        steps = np.diff(_leading_numbers(column))
        if column.header == UNNAMED_INDEX:  # what is left of 0, 1, 2 after a filter is no time
            return bool((np.diff(np.asarray(column.cells[:50])) > 1).all())
        rest = set(words(column.header)[1:])
        return leads and rest <= set(SPELLINGS) and bool((steps >= 0).all())
    if names_time(column.header) or words(column.header) in (["sec"], ["minute"], ["hour"]):
        return named_quantity(column.header) is None
    return leads and _looks_like_epoch(column) and len(set(sample(column.cells))) > 1


def epoch_unit(values: Values) -> str | None:
    """Return the unit in which these numbers would be recent times since 1970."""
    typical = np.median(values) if len(values) else 0.0
    low, high = EPOCH_RANGE
    return next((unit for unit, per in EPOCH_UNITS.items() if low < typical / per < high), None)
