"""A table of cells under their headers, whatever kind of file it came from."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, time, timedelta
from typing import Any, TypeAlias

import attrs
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from seqcal.logs import limits
from seqcal.logs.cells import kind_of
from seqcal.logs.headers import tidy

# An Arrow array of text, numbers or times, in which an empty cell is null.
Cells: TypeAlias = Any
Indices: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Values: TypeAlias = NDArray[np.float64]
Titles: TypeAlias = Sequence[Sequence[str]]  # the cells of the rows above a header

_ROWS_BETWEEN_CHECKS = 100_000


@attrs.frozen(eq=False)
class SheetColumn:
    """A header, the unit from a row of units if there is one, and the cells below.

    `point` is the name that the titles give it.
    """

    header: str
    cells: Cells
    unit: str | None = None
    point: str | None = None
    kinds: Counter[str] = attrs.field(init=False)

    @kinds.default
    def _sample_kinds(self) -> Counter[str]:
        if pa.types.is_timestamp(self.cells.type):
            return Counter(date=1)
        if not is_text(self.cells):
            return Counter(number=int(self.cells.null_count < len(self.cells)))
        return Counter(kind for kind in map(kind_of, sample(self.cells)) if kind != "empty")

    @property
    def kind(self) -> str:
        """What most of the cells are, in the terms of `kind_of`."""
        return self.kinds.most_common(1)[0][0] if self.kinds.total() else "empty"


@attrs.frozen(eq=False)
class Sheet:
    """Columns of equal length, with the number that each row has in its file."""

    source: str
    columns: list[SheetColumn]
    rows: Indices
    separator: str | None = None
    titles: Titles = ()


def is_text(cells: Cells) -> bool:
    """Tell whether cells are still to be parsed."""
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def sample(cells: Cells, size: int = 120) -> list[Any]:
    """Return filled cells from all over a column."""
    filled = cells.drop_null() if cells.null_count else cells
    if len(filled) > size:
        # Not evenly spaced, which could meet the same sensor of a long table every time.
        places = np.sort(np.arange(size) * 0.6180339887 % 1)
        return [filled[int(place * len(filled))].as_py() for place in places]
    return list(filled.to_pylist())


def trimmed(cells: Cells) -> Cells:
    """Strip the padding from text, and make empty cells null."""
    cells = pc.utf8_trim(cells, " \t\n\xa0\u202f\u200b\ufeff\"'")
    empty = pc.equal(cells, "")
    return pc.if_else(empty, None, cells) if pc.any(empty).as_py() else cells


def distinct(cells: Cells) -> tuple[Cells, Indices]:
    """Return the different texts in a column, and which one each row has. Empty is ""."""
    encoded = cells.cast(pa.large_string()).fill_null("").dictionary_encode()
    if isinstance(encoded, pa.ChunkedArray):
        encoded = encoded.combine_chunks()
    return encoded.dictionary, encoded.indices.to_numpy()


def mask(flags: Cells) -> Mask:
    """Convert Arrow's booleans, with null as false."""
    return np.asarray(flags.fill_null(False), dtype=bool)


def numbered(headers: Iterable[str]) -> list[str]:
    """Make headers unique: a second "Temp" becomes "Temp (2)", and none "column 3"."""
    names = [header or f"column {place}" for place, header in enumerate(headers, 1)]
    taken = set(names)
    seen = Counter[str]()
    for place, name in enumerate(names):
        seen[name] += 1
        if seen[name] > 1:
            while f"{name} ({seen[name]})" in taken:
                seen[name] += 1
            names[place] = f"{name} ({seen[name]})"
    return names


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
