"""Gather Python values into cells: those of a workbook, or records with named fields."""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, time, timedelta

import numpy as np
import pyarrow as pa

from seqcal.logs import limits
from seqcal.logs.headers import tidy
from seqcal.logs.sheet import Cells, Sheet, SheetColumn, Titles, numbered, trimmed

_ROWS_BETWEEN_CHECKS = 100_000


def from_records(
    records: Iterable[tuple[int, Mapping[str, object]]], source: str, titles: Titles = ()
) -> Sheet:
    """Make a column of each field. Records come with the number of their row in the file."""
    fields: dict[str, list[object]] = {}
    rows: list[int] = []
    for row, record in records:
        width = len(fields)
        if not record.keys() <= fields.keys() or len(rows) % _ROWS_BETWEEN_CHECKS == 0:
            width += sum(name not in fields for name in record)
            limits.check_shape(source, len(rows) + 1, width)
        for name, value in record.items():
            cells = fields.setdefault(name, [])
            if len(cells) < len(rows):
                cells += [""] * (len(rows) - len(cells))
            cells.append(value)
        rows.append(row)
    limits.check_shape(source, len(rows), len(fields))
    headers = numbered(tidy(cell_text(name)) for name in fields)
    columns = [
        SheetColumn(header, as_cells(cells + [""] * (len(rows) - len(cells))))
        for header, cells in zip(headers, fields.values(), strict=True)
    ]
    return Sheet(source, columns, np.array(rows, dtype=np.int64), titles=titles)


def cell_text(cell: object) -> str:
    """Write a value as a text file would hold it."""
    if isinstance(cell, str):
        return cell if cell.isascii() else cell.encode(errors="replace").decode()
    if isinstance(cell, float):
        # Four decimals or more, so that a stored 1.234 is never taken for a thousand.
        text = repr(cell).removesuffix(".0")
        return text + "0" if re.fullmatch(r"-?\d+\.\d{3}", text) else text
    if isinstance(cell, timedelta):
        return cell_text(cell.total_seconds())
    if isinstance(cell, datetime | time):
        return cell.isoformat()
    return "" if cell is None else str(cell)


def as_cells(cells: Sequence[object]) -> Cells:
    """Keep a column of numbers as numbers, and turn any other into text."""
    if all(type(cell) in (float, int) or cell in ("", None) for cell in cells):
        return pa.array([None if cell == "" else cell for cell in cells], pa.float64())
    return trimmed(pa.array(map(cell_text, cells), pa.large_string()))
