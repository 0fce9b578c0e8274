"""Tell a wide table from a long one, and split the rows by sensor."""

from itertools import pairwise
from unicodedata import normalize

import attrs
import numpy as np
import pandas as pd

from seqcal.logs import limits
from seqcal.logs.clock import TimeReading
from seqcal.logs.frames import UNNAMED_INDEX
from seqcal.logs.headers import TIME, named_quantity, tidy, vocabulary, words
from seqcal.logs.sheet import Indices, Sheet, SheetColumn, distinct, sample

_VALUE = vocabulary("value values state reading val wert messwert valeur waarde valor mean")
_UNIT = vocabulary("unit units uom einheit")
_WHAT = vocabulary("field entity series variable parameter metric quantity point topic property")
_WHERE = vocabulary(
    "source sensor device room zone location site node station logger channel id serial mac "
    "name tag measurement host raum"
)
_REMARK = vocabulary(
    "status quality flag mode state error note notes comment comments remark event weekday day"
)
_COUNTER = vocabulary("no nr num number n index idx row record entry table column unnamed id line")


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
    kinds = [column.kind for column in sheet.columns]
    starts = [place for place, kind in enumerate(kinds) if kind == "date"]
    spans = [slice(*ends) for ends in pairwise([*starts, len(kinds)])]
    titles = {TIME.intersection(words(sheet.columns[place].header)) for place in starts}
    if len(starts) < 2 or len(titles) > 1 or not all(titles) or "text" in kinds:
        return [sheet]
    if not all("number" in kinds[span] for span in spans):
        return [sheet]
    spans[0] = slice(spans[0].stop)
    return [attrs.evolve(sheet, columns=sheet.columns[span]) for span in spans]


def is_plain_value(header: str) -> bool:
    """Tell a header such as "Value", which leaves the naming to other columns."""
    found = words(header.partition("(")[0].partition("[")[0])
    return len(found) == 1 and found[0] in _VALUE


def find_layout(sheet: Sheet, clock: TimeReading) -> TableShape:
    """Sort the columns into readings, labels and the rest."""
    places = np.flatnonzero(clock.stamps.valid)
    wall = clock.stamps.wall[places]
    others = [column for column in sheet.columns if column not in clock.columns]
    long = any(is_plain_value(column.header) and column.kind != "empty" for column in others)
    values = []
    unused = []
    labels: dict[SheetColumn, tuple[list[str], Indices]] = {}
    for column in others:
        found = set(words(column.header))
        plain = is_plain_value(column.header) and (column.kind != "text" or column.kinds["number"])
        identifies = bool(found & _WHERE) and found <= _WHERE | _COUNTER
        if column.kind in ("date", "clock") or _is_counter(column, sheet):
            unused.append(column)
        elif not plain and (column.kind == "text" or (identifies and column.kind == "number")):
            texts, which = distinct(column.cells)
            which = which[places]
            if _is_key(column, which, wall, long):
                labels[column] = _spelled_alike(texts.to_pylist()), which
            elif column.kinds["number"] and "id" not in found:
                values.append(column)
            else:
                unused.append(column)
        else:
            values.append(column)

    def rank(column: SheetColumn) -> tuple[bool, bool, bool]:
        found = set(words(column.header))
        return bool(found & _UNIT), not found & _WHAT, column.kind == "number"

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


def _is_counter(column: SheetColumn, sheet: Sheet) -> bool:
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


def _is_key(column: SheetColumn, which: Indices, wall: Indices, long: bool) -> bool:
    """Tell a column that says whose readings a row holds from a status or a remark."""
    found = set(words(column.header))
    count = np.count_nonzero(np.bincount(which))
    if found & _UNIT and not found & _WHERE:
        return bool(long)
    if count > limits.MOST_SERIES and not found & _WHAT:
        return False
    if column.kind == "number":
        if not all(str(cell).removesuffix(".0").isdigit() for cell in sample(column.cells)):
            return False
        if found & {"id", "serial"} and count < len(which) * (1 if len(found) > 1 else 0.51):
            return True
    elif column.cells.null_count > len(column.cells) / 2 or (found & _REMARK and not found & _WHAT):
        return False
    elif long or found & (_WHAT | _WHERE):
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
