"""What a file states outside its cells: the names of points, and the time zone."""

import re
import zoneinfo
from collections.abc import Iterator, Sequence
from datetime import datetime, tzinfo
from itertools import pairwise

import attrs

from seqcal.logs.dates import ZONE_HOURS
from seqcal.logs.headers import UNIT, WHAT, is_plain_value, named_quantity, tidy, vocabulary, words
from seqcal.logs.log import Remarks, quoted
from seqcal.logs.options import ReadOptions, setting
from seqcal.logs.sheet import Sheet, SheetColumn, Titles, sample
from seqcal.util.errors import InputError
from seqcal.util.times import HOUR, SECONDS, SPELLINGS, fixed_zone, parse_offset, parse_zone
from seqcal.util.units import canonical_unit

_NAMES_POINT = WHAT | vocabulary("history trend log name tag sensor channel datapoint")
_LONGEST_TITLE = 300  # characters

_REGION = re.compile(
    r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Etc)"
    r"(?:/[A-Za-z_-]+(?:[+-]?\d+)?)+"
)
_OFFSET = re.compile(
    r"(?i)(?<![a-z])(?:GMT|UTC)(?![a-z])(?:\s*[+-]\s*\d{1,2}(?::?\d\d)?)?|[+-]\d\d:?\d\d\b"
)
# A pair such as EST/EDT is a clock that changes.
_ABBREVIATION = re.compile(rf"(?<![\w/])(?:{'|'.join(ZONE_HOURS)})(?![\w/])")
_SENTENCE = re.compile(r"(?i)\b(?:times?|timestamps?|dates?)\b.{0,80}? (?:in|are|is) (\D.*)")
_ZONE_WORDS = vocabulary("timezone tz zeitzone tijdzone fuseau")
_FURTHEST = 14 * HOUR
_WINTER_AND_SUMMER = (datetime(2025, 1, 15), datetime(2025, 7, 15))


def cells_of(titles: Titles) -> list[list[str]]:
    """Return the titles tidied, and without the marks that make a comment of them."""
    return [[tidy(cell[:_LONGEST_TITLE]).lstrip("# ") for cell in row] for row in titles]


def facts(titles: Titles) -> Iterator[tuple[str, str]]:
    """Yield what may be a key and its value: in one cell, side by side, or one over the other."""
    rows = cells_of(titles)
    for row in rows:
        filled = [cell for cell in row if cell]
        for cell in filled:
            if pair := re.fullmatch(r"([^:=]+)[:=](.+)", cell):
                yield pair[1].strip(), pair[2].strip()
        for key, value in pairwise(filled):
            yield key.rstrip(":= "), value
    for keys, values in pairwise(rows):
        if sum(map(bool, keys)) > 2:
            yield from zip(keys, values, strict=False)


def with_point_names(sheet: Sheet) -> Sheet:
    """Name the columns whose headers, such as "Value" or "Point_1", leave that to the titles."""
    if not sheet.titles:
        return sheet
    stated = list(facts(sheet.titles))
    legend = {key.rpartition(".")[2]: value for key, value in reversed(stated)}
    plain = [column for column in sheet.columns if is_plain_value(column.header)]
    columns = []
    for column in sheet.columns:
        if re.fullmatch(r"(?i)(?:point|trend|series|field)[ _]?\d+", column.header):
            column = attrs.evolve(column, point=legend.get(column.header))
        elif plain == [column]:
            units = [canonical_unit(value) for key, value in stated if key.lower() in UNIT]
            unit = column.unit or next(filter(None, units), None)
            column = attrs.evolve(column, point=_only_point(stated, sheet.titles), unit=unit)
        columns.append(column)
    return attrs.evolve(sheet, columns=columns)


def _only_point(stated: list[tuple[str, str]], titles: Titles) -> str | None:
    named = [value for key, value in stated if words(key) and _NAMES_POINT.issuperset(words(key))]
    alone = [row[0] for row in cells_of(titles) if row and not any(row[1:])]
    return next(filter(named_quantity, named + alone), next(iter(named), None))


def header_zone(column: SheetColumn) -> tzinfo | None:
    """Return the zone in the header or the unit of a column of times."""
    return _zone_in(f"{column.header} {column.unit or ''}")


def stated_zone(
    times: Sequence[SheetColumn], sheet: Sheet, options: ReadOptions, remarks: Remarks
) -> tzinfo | None:
    """Look in the headers of the `times`, then in a column of zones, then in the titles."""
    claims = [(key, value) for key, value in _facts(sheet) if _names_zone(key)]
    # An offset in seconds is what a program has added to every row, whatever the region does.
    claims.sort(key=lambda claim: "seconds" not in words(claim[0]))
    candidates = [
        *map(header_zone, times),
        *(_claimed(key, value) for key, value in claims),
        *map(_zone_in, _loose_mentions(sheet)),
    ]
    zone = next((zone for zone in candidates if zone is not None), None)
    if zone is not None:
        remarks.note(sheet.source, f"Times are in {zone}, as the file says.")
        return zone
    unknown = [value for _, value in claims if value and "local" not in words(value)]
    unknown += [match[0] for column in times if (match := _REGION.search(column.header))]
    if unknown and options.timezone is None:
        remarks.warn(
            sheet.source,
            f"The time zone {quoted(unknown[0])} is unknown, so times stay as written. Name it "
            f"with, say, {setting('timezone', 'Europe/Paris')}.",
        )
    return None


def _facts(sheet: Sheet) -> Iterator[tuple[str, str]]:
    for column in sheet.columns:
        if _names_zone(column.header) and len(cells := set(sample(column.cells))) == 1:
            yield column.header, str(cells.pop())
    yield from facts(sheet.titles)


def _names_zone(key: str) -> bool:
    found = set(words(key))
    offset = "offset" in found and bool(found & {"utc", "gmt"})
    return offset or bool(found & _ZONE_WORDS) or found >= {"time", "zone"}


def _claimed(key: str, value: str) -> tzinfo | None:
    if not re.fullmatch(r"[+-]?\d{1,5}(?:[.,]\d{1,9})?", value) or re.match(r"[+-]0\d{3}$", value):
        return _zone_in(value)
    unit = next((SPELLINGS[word] for word in words(key) if word in SPELLINGS), "h")
    seconds = float(value.replace(",", ".")) * SECONDS[unit]
    return fixed_zone(round(seconds)) if abs(seconds) <= _FURTHEST else _zone_in(value)


def _loose_mentions(sheet: Sheet) -> Iterator[str]:
    """Yield what follows "times are in" or "time zone", and cells that are nothing but a zone.

    The zone of the time of export is not among them.
    """
    for cell in (cell for row in cells_of(sheet.titles) for cell in row):
        if sentence := _SENTENCE.search(cell) or re.search(r"(?i)\btime ?zone\b(.+)", cell):
            yield sentence[1]
        elif re.fullmatch(rf"(?:UTC|GMT) ?(?:[+-][\d:]+)?|{_REGION.pattern}", cell.strip("()[]")):
            yield cell


def _zone_in(text: str) -> tzinfo | None:
    text = text.replace("−", "-")
    if region := _REGION.search(text):
        try:
            return parse_zone(region[0])
        except InputError:
            pass
    if (written := _OFFSET.search(text)) and (offset := parse_offset(written[0])) is not None:
        # In "(UTC+01:00) Amsterdam, Berlin", Windows gives the offset of winter only.
        windows = re.fullmatch(r"\s*\((?:UTC|GMT)[^)]*\) (\w.+)", text)
        if windows and "Universal" not in text:
            return _place_with_offset(windows[1], offset)
        return fixed_zone(offset)
    abbreviation = _ABBREVIATION.search(text)
    return fixed_zone(round(ZONE_HOURS[abbreviation[0]] * HOUR)) if abbreviation else None


def _place_with_offset(places: str, offset: int) -> tzinfo | None:
    for name in sorted(zoneinfo.available_timezones(), reverse=True):
        place = name.rpartition("/")[2].replace("_", " ")
        if "/" in name and re.search(rf"\b{re.escape(place)}\b", places):
            zone = zoneinfo.ZoneInfo(name)
            shifts = [zone.utcoffset(day) for day in _WINTER_AND_SUMMER]
            if min(shift.total_seconds() for shift in shifts if shift is not None) == offset:
                return zone
    return None
