"""What the rows above a header say: the names of points, and the time zone."""

import re
from collections.abc import Iterator
from itertools import pairwise

import attrs

from seqcal.logs.headers import UNIT, WHAT, is_plain_value, named_quantity, tidy, vocabulary, words
from seqcal.logs.sheet import Sheet, Titles
from seqcal.util.units import canonical_unit

_NAMES_POINT = WHAT | vocabulary("history trend log name tag sensor channel datapoint")
_LONGEST_TITLE = 300  # characters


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
