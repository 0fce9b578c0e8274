"""Read a sheet of an Excel or OpenDocument workbook."""

import io
import re
import zipfile
from collections.abc import Sequence
from datetime import datetime, time, timedelta
from itertools import islice, zip_longest

import numpy as np
import pyarrow as pa
from python_calamine import CalamineWorkbook

from seqcal.logs import limits
from seqcal.logs.cells import kind_of
from seqcal.logs.heading import ROWS_SEARCHED, find_heading
from seqcal.logs.options import ReadOptions, setting
from seqcal.logs.remarks import Remarks, quoted
from seqcal.logs.sheet import Cells, Sheet, SheetColumn, trimmed
from seqcal.util.errors import InputError, unknown
from seqcal.util.text import listed

_Grid = Sequence[Sequence[object]]


def read_workbook(data: bytes, source: str, options: ReadOptions, remarks: Remarks) -> Sheet:
    """Read the one sheet that holds readings, or the one that the options name."""
    sheets = _load(data, source, options.sheet)
    scores = {name: _count_readings(grid) for name, grid in sheets.items()}
    logs = [name for name in sheets if scores[name] > 1] or list(sheets)[:1]
    if len(logs) > 1:
        raise InputError(
            f"{source}: the sheets {listed([quoted(name) for name in logs])} all hold readings. "
            f"Choose one with {setting('sheet', logs[0])}."
        )
    grid = sheets[logs[0]] if logs else []
    if others := [quoted(name) for name in sheets if name != logs[0]]:
        remarks.note(source, f"Read sheet {quoted(logs[0])} and left out {listed(others)}.")
    top = [[_as_text(cell) for cell in row] for row in grid[:ROWS_SEARCHED]]
    heading = find_heading(top, source, remarks)
    body = zip_longest(*islice(grid, heading.start, None), fillvalue="")
    columns = [
        SheetColumn(name, _as_cells(cells), unit)
        for name, unit, cells in zip(heading.names, heading.units, body, strict=False)
    ]
    return Sheet(source, columns, np.arange(heading.start + 1, len(grid) + 1, dtype=np.int64))


def _load(data: bytes, source: str, wanted: str | None) -> dict[str, _Grid]:
    try:
        if data.startswith(b"PK"):
            _check_size(data, source)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if wanted is not None and wanted not in book.sheet_names:
            raise unknown("sheet", wanted, book.sheet_names, source)
        sheets = map(book.get_sheet_by_name, [wanted] if wanted else book.sheet_names)
        return {sheet.name: sheet.to_python(skip_empty_area=False) for sheet in sheets}
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in the Rust parser is no Exception
        raise InputError(
            f"{source}: this is not a workbook that can be opened ({quoted(error)}). "
            "Unpack it if it is an archive, or save it again as xlsx or CSV, without a password."
        ) from None


def _check_size(data: bytes, source: str) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_bytes(source, sum(entry.file_size for entry in archive.infolist()))
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                with archive.open(name) as part:
                    corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', part.read(4000))
                if corner:
                    width = sum((code - 64) * 26**n for n, code in enumerate(corner[1][::-1]))
                    remedy = "Delete the stray cells far from the table."
                    limits.check_shape(source, int(corner[2]), width, remedy)


def _count_readings(grid: _Grid) -> int:
    """Count the rows at the top that hold a time and a number, or start with two numbers."""
    rows = [[kind_of(_as_text(cell)) for cell in row[:40]] for row in grid[:ROWS_SEARCHED]]
    return sum(
        "number" in row and ("date" in row or "clock" in row or row[:2] == ["number"] * 2)
        for row in rows
    )


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        # Four decimals or more, so that a stored 1.234 is never taken for a thousand.
        text = repr(cell).removesuffix(".0")
        return text + "0" if re.fullmatch(r"-?\d+\.\d{3}", text) else text
    if isinstance(cell, timedelta):
        return _as_text(cell.total_seconds())
    if isinstance(cell, datetime | time):
        return cell.isoformat()
    return str(cell)


def _as_cells(cells: tuple[object, ...]) -> Cells:
    if all(type(cell) in (float, int) or cell == "" for cell in cells):
        return pa.array([None if cell == "" else cell for cell in cells], pa.float64())
    return trimmed(pa.array(map(_as_text, cells), pa.large_string()))
