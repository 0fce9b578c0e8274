"""Tell whether a last line without a line end is still being written."""

import re
from collections.abc import Sequence
from statistics import median_low

from seqcal.logs.cells import kind_of
from seqcal.logs.remarks import Remarks, quoted

ROWS_COMPARED = 200
_PLAIN = re.compile(r"([+-]?[0-9]{1,18})(?:[.,]([0-9]*))?")


def looks_cut(line: str, cells: Sequence[str], earlier: Sequence[Sequence[str]]) -> bool:
    """Compare the last `line`, split into `cells`, with the rows just before it.

    Many finished files lack the final line end, so that alone proves nothing.
    """
    if line.count('"') % 2:
        return True
    if not earlier:
        return False
    if len(cells) < median_low(map(len, earlier)):
        return True
    if line.endswith('"'):
        return False
    last = len(cells) - 1
    peers = [row for row in earlier if len(row) > last]
    labels = [place for place in range(last) if kind_of(cells[place]) == "text"]
    same_series = [row for row in peers if all(row[place] == cells[place] for place in labels)]
    before = [row[last].strip() for row in same_series or peers]
    cell = cells[last].strip()
    if not before or cell == before[-1]:
        return False
    if not cell:
        return all(before)
    if number := _PLAIN.fullmatch(cell):
        numbers = [match for match in map(_PLAIN.fullmatch, before) if match]
        if numbers:
            return _lost_digits(number, numbers)
    shape, usual = (re.sub(r"[0-9]+", "0", text) for text in (cell, before[-1]))
    if shape != usual:
        return usual.startswith(shape)
    ends = [len(re.split(r"[^0-9]", text)[-1]) for text in (cell, *before)]
    return ends[0] < min(ends[1:])


def warn_of_cut(row: int, line: str, source: str, remarks: Remarks) -> None:
    """Say that the last line was left out."""
    remarks.warn(
        source,
        f"Left out row {row}, {quoted(line)}: it has no line end and looks half written. If it is "
        "whole, add a line end.",
    )


def _lost_digits(number: re.Match[str], before: list[re.Match[str]]) -> bool:
    if number[2] == "":
        return True
    if len(number[2] or "") < min(median_low(len(match[2] or "") for match in before), 6):
        return True
    # An integer that lost a digit is a tenth of what it should be.
    return number[2] is None and 0 < 3 * abs(int(number[1])) < abs(int(before[-1][1]))
