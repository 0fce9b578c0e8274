"""Parse written dates and times, and tell the order of day and month."""

import re
import warnings
from collections.abc import Callable

import attrs
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from seqcal.logs.cells import COMPACT_STAMP, STAMP, TIME_OF_DAY
from seqcal.logs.log import Remarks, quoted
from seqcal.logs.options import ReadOptions, setting
from seqcal.logs.sheet import Cells, Indices, Mask, Values, distinct, mask
from seqcal.util.errors import InputError
from seqcal.util.times import parse_offset

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR

_MONTHS = "jan|jän feb|fév mar|mär|mrt apr|avr|abr may|mai|mei|maj jun|juin jul|juil aug|aoû|ago"
_MONTHS += " sep oct|okt nov dec|dez|déc|dic"
# Only the abbreviations that mean one thing: CST, IST and BST each have several.
ZONE_HOURS = {"WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2}
ZONE_HOURS |= {"EEST": 3, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
ZONE_HOURS |= {"JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_CONVINCING_MIDNIGHTS = 3


@attrs.frozen(eq=False)
class Stamps:
    """Microseconds since 1970 on the wall clock, and its offset in seconds (NaN if unknown)."""

    wall: Indices
    offsets: Values
    valid: Mask


def parse_stamps(
    cells: Cells, rows: Indices, header: str, source: str, options: ReadOptions, remarks: Remarks
) -> Stamps:
    """Parse a column of dates, with or without the time of day."""
    texts, which = distinct(cells)
    if options.time_format is not None:
        stamps = _with_format(texts, options.time_format, source)
        if stamps.valid.any():  # otherwise the pattern was meant for another file
            return Stamps(stamps.wall[which], stamps.offsets[which], stamps.valid[which])
    texts = pc.replace_substring_regex(texts, "[ \xa0\u202f]{2,}|[\xa0\u202f]", " ")
    texts = pc.replace_substring_regex(texts, f"^{COMPACT_STAMP}", r"\1-\2-\3 \4:\5:\6")
    parts = pc.extract_regex(texts, f"^{STAMP}$")
    a, b, c = (pc.struct_field(parts, name) for name in "abc")
    first = _integers(a)
    second = _integers(b)
    third = _integers(c)
    first_month = _months(a)
    second_month = _months(b)
    clock, valid = _time_of_day(parts)
    valid &= clock <= DAY

    # A year of four digits in front, or a month by name, leaves nothing to decide.
    year_leads = mask(pc.equal(pc.utf8_length(a), 4)) & (first_month < 0)
    settled = year_leads | (first_month > 0) | (second_month > 0)
    month = np.where(first_month > 0, first_month, np.maximum(second_month, second))
    day = np.where(year_leads, third, np.where(first_month > 0, second, first))
    days, exists = _days(np.where(year_leads, first, third), month, day)
    undecided = valid & ~settled
    if undecided.any():
        readings = {
            "dmy": _days(third, second, first),
            "mdy": _days(third, first, second),
            "ymd": _days(first, second, third),
        }
        whole = {
            key: (each * DAY + clock, real & undecided) for key, (each, real) in readings.items()
        }

        def example(where: Mask) -> str:
            place = int(np.argmax(where[which]))
            return f"{quoted(cells[place].as_py())} in row {rows[place]}"

        order = _choose_order(whole, example, header, source, options, remarks)
        days = np.where(settled, days, readings[order][0])
        exists = np.where(settled, exists, readings[order][1])
    return Stamps((days * DAY + clock)[which], _offsets(parts)[which], (valid & exists)[which])


def parse_times_of_day(cells: Cells) -> tuple[Indices, Mask]:
    """Return the microseconds since midnight, and which cells hold a time."""
    texts, which = distinct(cells)
    clock, valid = _time_of_day(pc.extract_regex(texts, f"^{TIME_OF_DAY}$"))
    return clock[which], valid[which]


def _integers(texts: Cells) -> Indices:
    """Parse digits, with -1 for anything else."""
    digits = pc.if_else(pc.ascii_is_decimal(texts), texts, None)
    return np.array(digits.cast(pa.int64()).fill_null(-1), dtype=np.int64)


def _months(texts: Cells) -> Indices:
    names, which = distinct(texts)
    rules = list(enumerate(_MONTHS.split(), 1))
    numbers = [
        next((number for number, rule in rules if re.match(rule, name.lower())), -1)
        for name in names.to_pylist()
    ]
    return np.array(numbers, dtype=np.int64)[which]


def _time_of_day(parts: Cells) -> tuple[Indices, Mask]:
    hour, minute, second = (
        np.maximum(_integers(pc.struct_field(parts, name)), 0)
        for name in ("hour", "minute", "second")
    )
    fraction = _integers(pc.utf8_rpad(pc.struct_field(parts, "fraction"), 9, "0")) // 1000
    half = pc.utf8_lower(pc.struct_field(parts, "half"))
    hour = np.where(mask(pc.starts_with(half, "a")) & (hour == 12), 0, hour)
    hour = np.where(mask(pc.starts_with(half, "p")) & (hour < 12), hour + 12, hour)
    clock = ((hour * 60 + minute) * 60 + second) * SECOND + np.maximum(fraction, 0)
    return clock, mask(parts.is_valid()) & (minute < 60) & (second <= 60)


def _offsets(parts: Cells) -> Values:
    names, which = distinct(pc.struct_field(parts, "zone"))
    seconds = [
        ZONE_HOURS[name] * 3600 if name in ZONE_HOURS else parse_offset(name)
        for name in names.to_pylist()
    ]
    return np.array(seconds, dtype=np.float64)[which]


def _days(year: Indices, month: Indices, day: Indices) -> tuple[Indices, Mask]:
    """Return the days since 1970, and which of the dates exist."""
    year = np.where((year >= 0) & (year < 100), year + np.where(year < 70, 2000, 1900), year)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    start, end = (
        first.astype("datetime64[D]").astype(np.int64)
        for first in (months, months + np.timedelta64(1, "M"))
    )
    exists = (year >= 1900) & (year < 2200) & (month >= 1) & (month <= 12)
    return start + day - 1, exists & (day >= 1) & (day <= end - start)


def _smooth_midnights(wall: Indices) -> int:
    """Count the midnights that the log passes at its usual pace."""
    times = np.unique(wall)
    steps = np.diff(times)
    passes = np.diff(times // DAY) > 0
    if passes.all():
        return 0
    return int((steps[passes] <= min(3 * np.median(steps[~passes]), 12 * HOUR)).sum())


def _choose_order(
    readings: dict[str, tuple[Indices, Mask]],
    example: Callable[[Mask], str],
    header: str,
    source: str,
    options: ReadOptions,
    remarks: Remarks,
) -> str:
    """Choose among `readings`: for each order, the times it gives and which of them exist."""
    real = {order: exists for order, (_, exists) in readings.items()}
    smooth = {order: _smooth_midnights(wall[exists]) for order, (wall, exists) in readings.items()}
    only_day = real["dmy"] & ~real["mdy"]
    only_month = real["mdy"] & ~real["dmy"]
    given = {None: None, True: "dmy", False: "mdy"}[options.dayfirst]
    spelled = re.search(r"\b([dmy])\1*[-/.]([dmy])\2*[-/.]([dmy])\3*\b", header.lower())
    stated = "".join(spelled.groups()) if spelled else ""
    either = real["dmy"] | real["mdy"]

    if stated in real and real[stated].sum() >= either.sum():
        order = stated
        reason = "as the header says"
    elif not either.any() or (
        real["ymd"].sum() >= either.sum() and smooth["ymd"] > max(smooth["dmy"], smooth["mdy"])
    ):
        order = "ymd"
        reason = "since no other order runs on from day to day"
    elif only_day.any() and only_month.any():
        raise InputError(
            f"{source}: {example(only_day)} has the day first, but {example(only_month)} the "
            "month. A spreadsheet may have rewritten some dates: export the log again."
        )
    elif only_day.any() or only_month.any():
        order = "dmy" if only_day.any() else "mdy"
        reason = f"as {example(only_day | only_month)} shows"
    elif given is not None:
        order = given
        reason = "as set"
    elif np.array_equal(readings["dmy"][0][either], readings["mdy"][0][either]):
        order = "dmy"
        reason = "though day and month are equal"
    elif max(smooth["dmy"], smooth["mdy"]) >= _CONVINCING_MIDNIGHTS and 0 in (
        smooth["dmy"],
        smooth["mdy"],
    ):
        order = "dmy" if smooth["dmy"] else "mdy"
        reason = "since the log would otherwise skip a month at every midnight"
    else:
        differs = either & (readings["dmy"][0] != readings["mdy"][0])
        raise InputError(
            f"{source}: does {example(differs)} have the day or the month first? Say which with "
            "--dayfirst or --monthfirst (under [data]: dayfirst = true or false)."
        )
    if given not in (None, order):
        remarks.warn(source, f"Dates are {_ORDERS[order]}, against the setting, {reason}.")
    else:
        remarks.note(source, f"Dates are {_ORDERS[order]}, {reason}.")
    return order


def _with_format(texts: Cells, pattern: str, source: str) -> Stamps:
    zoned = "%z" in pattern.lower()
    try:
        with warnings.catch_warnings(action="ignore"):
            times = pd.to_datetime(texts.to_pylist(), format=pattern, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(
            f"{source}: {quoted(pattern)} is not a time format ({error}). "
            f"Write it like {setting('time_format', '%d.%m.%Y %H:%M')}."
        ) from None
    index = pd.DatetimeIndex(times).tz_localize(None).as_unit("us")
    valid = np.asarray((index.year >= 1900) & (index.year < 2200))
    wall = np.where(valid, index.to_numpy().view(np.int64), 0)
    return Stamps(wall, np.full(len(index), 0.0 if zoned else np.nan), valid)
