"""Tell a wide table from a long one, and split the rows by sensor."""

import re
from itertools import pairwise
from unicodedata import normalize

import attrs
import numpy as np
import pandas as pd

from seqcal.logs import limits
from seqcal.logs.cells import NO_VALUE, STATES
from seqcal.logs.clock import TimeReading
from seqcal.logs.flags import is_flag
from seqcal.logs.frames import UNNAMED_INDEX
from seqcal.logs.headers import (
    TIME,
    UNIT,
    WHAT,
    WHERE,
    is_plain_value,
    named_quantity,
    tidy,
    vocabulary,
    words,
)
from seqcal.logs.sheet import Indices, Sheet, SheetColumn, distinct, sample

# Words for what changes while the sensor stays the same.
_REMARK = vocabulary(
    "mode action preset note notes comment comments remark event weekday day alarm condition "
    "session gateway firmware oid"
)
_COUNTER = vocabulary("no nr num number n index idx row record entry table column unnamed id line")
_FEW_SENSORS = 5


@attrs.frozen(eq=False)
class Group:
    """The rows of one sensor: all its labels, those that name it, and its unit if stated."""

    labels: tuple[str, ...]
    name: tuple[str, ...]
    unit: str | None
    places: Indices
    device: str | None


@attrs.frozen(eq=False)
class TableShape:
    """Which columns hold readings, which label them, and the groups of rows that result."""

    values: list[SheetColumn]
    keys: list[SheetColumn]
    unused: list[SheetColumn]
    groups: list[Group]


def side_by_side(sheet: Sheet) -> list[Sheet]:
    """Cut apart logs that stand next to each other, each with its own column of times."""
    kinds = [
        "flag" if column.kind == "text" and is_flag(column.header) else column.kind
        for column in sheet.columns
    ]
    starts = [place for place, kind in enumerate(kinds) if kind == "date"]
    spans = [slice(*ends) for ends in pairwise([*starts, len(kinds)])]
    titles = {TIME.intersection(words(sheet.columns[place].header)) for place in starts}
    if len(starts) < 2 or len(titles) > 1 or not all(titles) or "text" in kinds:
        return [sheet]
    if not all("number" in kinds[span] for span in spans):
        return [sheet]
    spans[0] = slice(spans[0].stop)
    return [attrs.evolve(sheet, columns=sheet.columns[span]) for span in spans]


def with_units_beside(sheet: Sheet) -> Sheet:
    """Where each column of readings is followed by one with its unit, give it that unit."""
    columns = list(sheet.columns)
    places = [n for n, column in enumerate(columns) if n and UNIT & set(words(column.header)[:1])]
    for place in places if len(places) > 1 else ():
        units = columns[place].cells.drop_null().unique().to_pylist()
        if len(units) == 1 and isinstance(units[0], str):
            columns[place - 1] = attrs.evolve(columns[place - 1], unit=units[0])
    return attrs.evolve(sheet, columns=columns)


def find_layout(sheet: Sheet, clock: TimeReading) -> TableShape:
    """Sort the columns into readings, labels and the rest."""
    places = np.flatnonzero(clock.stamps.valid)
    wall = clock.stamps.wall[places]
    others = [column for column in sheet.columns if column not in clock.columns]
    numeric = [column for column in others if column.kinds["number"] or column.kind == "switch"]
    long = any(is_plain_value(column.header) for column in numeric)
    # A column of units speaks of the values only where it is plain which those are.
    has_units = long or len(numeric) == 1
    # "temp_source" says where each value of "temp" came from, and names no sensor.
    sourced = {f"{column.header}_source" for column in numeric}
    values = []
    unused = []
    labels: dict[SheetColumn, tuple[list[str], Indices]] = {}
    for column in others:
        found = set(words(column.header))
        plain = is_plain_value(column.header) and (column.kind != "text" or column.kinds["number"])
        identifies = bool(found & WHERE) and found <= WHERE | _COUNTER
        is_time = column.kind in ("date", "clock")
        if is_time or column.header in sourced or is_counter(column, sheet):
            unused.append(column)
        elif column.kind == "text" and _holds_states(column):
            values.append(column)
        elif not plain and (column.kind == "text" or (identifies and column.kind == "number")):
            texts, which = distinct(column.cells)
            which = which[places]
            states_unit = bool(found & UNIT) and not found & WHERE
            if has_units if states_unit else _is_key(column, which, wall, long):
                labels[column] = _spelled_alike(texts.to_pylist()), which
            elif column.kinds["number"] and "id" not in found:
                values.append(column)
            else:
                unused.append(column)
        else:
            values.append(column)

    def rank(column: SheetColumn) -> tuple[bool, bool, bool]:
        found = set(words(column.header))
        return bool(found & UNIT), not found & WHAT, column.kind == "number"

    # A label is part of the name only if it tells apart rows that those before it do not.
    codes = np.zeros(len(places), np.int64)
    count = 1
    naming = []
    ranked = sorted(labels, key=rank)
    for column in ranked:
        texts, which = labels[column]
        tidied = np.unique(texts, return_inverse=True)[1]
        codes, combinations = pd.factorize(codes * len(texts) + tidied[which])
        if len(combinations) > count or (long and column is ranked[0] and not rank(column)[0]):
            naming.append(column)
        count = len(combinations)
    limits.check_shape(sheet.source, 1, count)
    units = [column for column in labels if rank(column)[0]]
    # Sources under one constant label, such as a room's id, are instruments in the same place.
    sources = [column for column in naming if words(column.header) == ["source"]]
    one_place = len(naming) == 1 and len(labels) > 1 and not long
    groups = []
    order = np.argsort(codes.astype(np.int16), kind="stable")
    for members in np.split(order, np.cumsum(np.bincount(codes))[:-1]):
        own = {column: texts[which[members[0]]] for column, (texts, which) in labels.items()}
        groups.append(
            Group(
                tuple(filter(None, own.values())),
                tuple(text for column, text in own.items() if column in naming and text),
                (own[units[0]] or None) if units else None,
                places[members],
                own[sources[0]] if sources and one_place else None,
            )
        )
    return TableShape(values, list(labels), unused, groups)


def _spelled_alike(texts: list[str]) -> list[str]:
    """Give labels that differ only in case or width the spelling that came first."""
    spellings: dict[str, str] = {}
    return [
        spellings.setdefault(normalize("NFKC", text).casefold(), text) for text in map(tidy, texts)
    ]


def is_counter(column: SheetColumn, sheet: Sheet) -> bool:
    """Tell a column that only numbers the rows, or the tables of a database's answer."""
    found = words(column.header)
    if column.header == UNNAMED_INDEX or found == ["table"] or column.header == "#":
        return column.kind == "number"
    # Elsewhere than in front, "n" may well count people.
    named = bool(found) and found[0] in _COUNTER and set(found) <= _COUNTER | {"0", "1"}
    if column.kind != "number" or not named or column is not sheet.columns[0]:
        return False
    head = pd.to_numeric(pd.Series(column.cells[:50].to_pylist(), dtype=object), errors="coerce")
    return len(head) > 1 and bool((head.diff().abs() == 1).sum() >= 0.8 * (len(head) - 1))


def _sampled_words(column: SheetColumn) -> set[str]:
    return {str(cell).lower() for cell in sample(column.cells)} - NO_VALUE


def _holds_states(column: SheetColumn) -> bool:
    """Tell a column of words such as heating and idle, which are read as 1 and 0."""
    found = set(words(column.header))
    cells = _sampled_words(column)
    if "action" in found:
        return len(cells & STATES.keys()) > len(cells) / 2
    if not cells <= STATES.keys() or (found & (WHAT | WHERE) and "state" not in found):
        return False
    return any(STATES[cell] == 0 for cell in cells - {"fan"})


def _are_statuses(column: SheetColumn) -> bool:
    """Tell a column of statuses by its cells, whatever its header."""
    return any(re.fullmatch(r"ok|\{[a-z, ]*\}", cell) for cell in _sampled_words(column))


def _is_key(column: SheetColumn, which: Indices, wall: Indices, long: bool) -> bool:
    """Tell a column that says whose readings a row holds from a status or a remark."""
    found = set(words(column.header))
    count = np.count_nonzero(np.bincount(which))
    *_, last = words(column.header) or [""]
    is_remark = is_flag(column.header) or bool(found & _REMARK)
    if is_remark and not (found & WHAT and last in WHAT | WHERE):
        return False
    # The number of a message differs in every row.
    own_to_each_row = count == len(which) > _FEW_SENSORS and len(pd.unique(wall)) == count
    if (count > limits.MOST_SERIES or own_to_each_row) and not found & WHAT:
        return False
    if column.kind == "number":
        if not all(str(cell).removesuffix(".0").isdigit() for cell in sample(column.cells)):
            return False
        if found & {"id", "serial"} and count < len(which) * (1 if len(found) > 1 else 0.51):
            return True
    elif column.cells.null_count > len(column.cells) / 2 or _are_statuses(column):
        return False
    elif long or found & (WHAT | WHERE):
        return long or not named_quantity(column.header)
    if count == 1:
        return False
    # Nothing in the header helps: sensors share times, take turns, or each start afresh.
    times = pd.factorize(wall)[0]
    repeats = len(wall) - (times.max() + 1)
    left = len(wall) - len(pd.unique(times * (which.max() + 1) + which))
    if repeats - left >= 0.2 * len(wall):
        return True
    if count > len(which) / 2:
        return False
    changes = np.diff(which) != 0
    steps = np.diff(wall)
    against = steps * np.sign(np.median(steps)) < 0
    restarts = changes.sum() < 2 * count and against[changes].mean() > 0.5
    return bool(restarts or (column.kind == "text" and changes.mean() > 0.8))
