"""Find the header among the titles, annotations and units at the top of a file."""

import re
from collections import Counter
from collections.abc import Sequence

import attrs
import pandas as pd

from seqcal.logs import limits
from seqcal.logs.cells import kind_of
from seqcal.logs.headers import names_time, tidy
from seqcal.logs.log import Remarks, name_rows
from seqcal.logs.sheet import Titles, numbered
from seqcal.util.errors import InputError
from seqcal.util.units import canonical_unit

ROWS_SEARCHED = 300
_WIDEST_SEARCHED = 40


@attrs.frozen
class Heading:
    """Each column's name and unit, the index of the first row below them, and the titles."""

    names: list[str]
    units: list[str | None]
    start: int
    titles: Titles


def find_heading(top: Sequence[Sequence[str]], source: str, remarks: Remarks) -> Heading:
    """Work upwards from the first row of readings to the row that names them."""
    limits.check_shape(source, 1, max(map(len, top), default=0))
    kinds = [[kind_of(cell) for cell in row[:_WIDEST_SEARCHED]] for row in top]
    anchor, readings = _readings(top, kinds)
    if not readings:
        raise InputError(
            f"{source}: there are no readings"
            f"{f' in the first {ROWS_SEARCHED} rows' if len(top) >= ROWS_SEARCHED else ''}. "
            "A log needs a row of headers, then rows that each hold a time and numbers."
        )
    first = readings[0]
    width = Counter(_filled_width(top[row]) for row in readings).most_common(1)[0][0]
    above = [row for row in range(first) if _filled_width(top[row])]

    def fitness(row: int) -> tuple[bool, ...]:
        cells = [cell.strip() for cell in top[row]]
        return (
            not re.match(r"#\w", cells[0]) or names_time(cells[0]),
            _filled_width(cells) >= width,
            not _is_units(cells, anchor, top[row - 1] if row else []),
            anchor < len(cells) and _heads_times(cells[anchor]),
            sum(map(bool, cells)) >= width - 1,
        )

    header = max(reversed(above), key=fitness, default=None)
    if header is None or _filled_width(top[header]) < min(width, 2):
        remarks.note(source, "There is no header, so the columns are named by position.")
        width = max(_filled_width(top[row]) for row in readings)
        return Heading(numbered([""] * width), [None] * width, first, [top[row] for row in above])

    names = [tidy(cell) for cell in top[header]]
    if re.match(r"#\s*\w", names[0]) and names_time(names[0]):
        names[0] = names[0].lstrip("# ")
    if _filled_width(names) == width - 1:
        names[:0] = _name_of_extra_first_cell(names, [top[row] for row in readings], anchor)
    units: list[str | None] = [None] * len(names)
    start = header + 1
    used = {header}
    for row in (row for row in above if row > header):
        below = [tidy(cell) for cell in top[row]][: len(names)]
        below += [""] * (len(names) - len(below))
        if _is_units(below, anchor, top[header]):
            units = [cell.strip("()[] ") or None for cell in below]
        elif row == header + 1 and _repeats(names) and sum(map(bool, below)) >= width - 1:
            names = _stacked(names, below, anchor)
        else:
            continue
        start = row + 1
        used.add(row)
    if _repeats(names) and header - 1 in above and _filled_width(top[header - 1]) > 2:
        stacked = _stacked([tidy(cell) for cell in top[header - 1]], names, anchor)
        if not _repeats(stacked) and not top[header - 1][0].startswith("#"):
            names = stacked
            used.add(header - 1)
    titles = [row for row in above if row not in used]
    if skipped := [row + 1 for row in titles if row < start]:
        remarks.note(source, f"Left out titles and annotations in {name_rows(skipped)}.")
    names = names[: _filled_width(names)]
    if len(set(filter(None, names))) < sum(map(bool, names)):
        remarks.note(source, "Columns that share a header are told apart by (2), (3) and so on.")
    return Heading(numbered(names), units[: len(names)], start, [top[row] for row in titles])


def _name_of_extra_first_cell(
    names: list[str], rows: list[Sequence[str]], anchor: int
) -> list[str]:
    """Where rows have one cell more than the header, name the first if that is the odd one.

    R writes the names of its rows so. The cell could also come from a decimal comma.
    """
    titled = [place for place, name in enumerate(names) if names_time(name)]
    dated = kind_of(rows[0][anchor]) != "number"
    if dated and anchor == 0:
        return [] if titled else ["time"]
    if dated:
        return [] if anchor in titled and anchor - 1 not in titled else ["#"]
    counts = [row[0].strip() for row in rows] == [str(n + 1) for n in range(len(rows))]
    # Seconds that count from 1 look the same, but then the next cell does not rise throughout.
    shifted = [row[titled[0] + 1] for row in rows if titled and len(row) > titled[0] + 1]
    times = pd.to_numeric(pd.Series(shifted, dtype=object), errors="coerce")
    return ["#"] if counts and len(times) > 2 and (times.diff()[1:] > 0).all() else []


def _heads_times(cell: str) -> bool:
    """Tell a header of times from a time in UTC, whole or damaged."""
    return names_time(cell) and not re.search(r"\d:\d\d:\d|\d{4}-\d\d", cell)


def _filled_width(row: Sequence[str]) -> int:
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell.strip()), 0)


def _readings(top: Sequence[Sequence[str]], kinds: list[list[str]]) -> tuple[int, list[int]]:
    """Return the column that most likely holds the times, and the rows that have one."""
    counts = Counter(
        (place, kind)
        for row in kinds
        for place, kind in enumerate(row)
        if kind in ("date", "clock", "number")
    )
    if not counts:
        return 0, []
    titled = {
        place
        for row, own in zip(top[:30], kinds, strict=False)
        for place, kind in enumerate(own)
        if kind == "text" and names_time(row[place])
    }

    def weight(key: tuple[int, str]) -> tuple[float, int]:
        # A header of time breaks the tie with columns whose headers are room numbers.
        return counts[key] * (1 + (key[1] != "number")) + 1.5 * (key[0] in titled), -key[0]

    anchor, kind = max(counts, key=weight)
    # "Exported,2024-03-01" has a word where the readings have a number, and no number itself.
    leads_with_number = counts[0, "number"] > counts[anchor, kind] / 2
    rows = [
        index
        for index, row in enumerate(kinds)
        if row[anchor : anchor + 1] == [kind]
        and not (row[0] == "text" and top[index][0].lstrip().startswith("#"))
        and not (leads_with_number and row[0] == "text" and "number" not in row)
    ]
    # Numbers above the first header of times describe the export, as a station's position does.
    for index, row in enumerate(kinds[: rows[-1] if rows else 0]):
        if anchor < len(row) and _heads_times(top[index][anchor]):
            if sum(each < index for each in rows) <= len(rows) / 2 and row.count("text") > 1:
                rows = [each for each in rows if each > index]
            break
    # A title can be a date or a number too, but it stands alone, above a row of words.
    while len(rows) > 1 and rows[1] > rows[0] + 1 and "number" not in kinds[rows[0]][anchor + 1 :]:
        if not any(row.count("text") > 1 for row in kinds[rows[0] + 1 : rows[1]]):
            break
        if any(row.count("text") > 1 for row in kinds[: rows[0]]):
            break
        del rows[0]
    return anchor, rows


def _is_units(cells: Sequence[str], anchor: int, above: Sequence[str]) -> bool:
    filled = [cell for place, cell in enumerate(cells) if cell and place != anchor]
    lead = cells[anchor] if anchor < len(cells) else ""
    known = [cell for cell in filled if canonical_unit(cell) or re.fullmatch(r"[(\[].*[)\]]", cell)]
    if all(len(cell) == 1 and cell.isalpha() for cell in known) and len(known) < len(filled):
        return False  # rooms A, B and C
    under_header = _filled_width(above) >= max(_filled_width(cells), anchor + 1) and names_time(
        above[anchor]
    )
    return bool(known) and (under_header or not names_time(lead) or len(known) == len(filled))


def _repeats(names: Sequence[str]) -> bool:
    inner = names[1 : _filled_width(names)]
    return len(set(inner)) < len(inner) or "" in inner


def _stacked(groups: Sequence[str], names: Sequence[str], anchor: int) -> list[str]:
    """Join two rows of headers, in which a merged cell covers the empty ones to its right."""
    joined = []
    group = ""
    for place, name in enumerate(names):
        own = groups[place] if place < len(groups) else ""
        group = "" if place <= anchor else own or group
        joined.append(f"{group}:{name}" if group and name else name or own)
    return joined
