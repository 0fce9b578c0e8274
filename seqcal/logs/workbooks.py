"""Read a sheet of an Excel or OpenDocument workbook."""

import io
import re
import zipfile
from collections.abc import Sequence
from itertools import islice, zip_longest

import numpy as np
from python_calamine import CalamineWorkbook

from seqcal.logs import limits
from seqcal.logs.headers import named_quantity
from seqcal.logs.heading import ROWS_SEARCHED, find_heading
from seqcal.logs.layout import is_counter
from seqcal.logs.log import Remarks, quoted
from seqcal.logs.options import ReadOptions, setting
from seqcal.logs.sheet import Sheet, SheetColumn, as_cells, cell_text
from seqcal.logs.text import read_text
from seqcal.logs.time_columns import time_columns
from seqcal.util.errors import InputError, unknown
from seqcal.util.text import listed
from seqcal.util.units import header_unit

_Grid = Sequence[Sequence[object]]


def read_workbook(data: bytes, source: str, options: ReadOptions, remarks: Remarks) -> Sheet:
    """Read the one sheet that holds readings, or the one that the options name."""
    grids = load_grids(data, source, options.sheet)
    name = _choose(grids, source, options)
    if others := [quoted(other) for other in grids if other != name]:
        remarks.note(source, f"Read sheet {quoted(name)} and left out {listed(others)}.")
    return _sheet(grids.get(name, []), source, options, remarks)


def _choose(grids: dict[str, _Grid], source: str, options: ReadOptions) -> str:
    if len(grids) < 2:
        return next(iter(grids), "")
    merits = {name: _merit(grid[:ROWS_SEARCHED], options) for name, grid in grids.items()}
    best = max(merits.values())
    logs = [name for name in grids if merits[name] == best]
    if not any(best):  # reading the fullest one says what it lacks
        return max(grids, key=lambda name: len(grids[name]))
    if len(logs) > 1:
        raise InputError(
            f"{source}: the sheets {listed([quoted(name) for name in logs])} all hold readings. "
            f"Choose one with {setting('sheet', logs[0])}."
        )
    return logs[0]


def _merit(grid: _Grid, options: ReadOptions) -> tuple[bool, bool]:
    """Tell whether a sheet has readings beside its times, and whether any is of the room's air."""
    try:
        sheet = _sheet(grid, "", options, Remarks())
        times = time_columns(sheet, options)
    except InputError:
        return False, False
    values = [
        column
        for column in sheet.columns
        if column.kinds["number"] > 1 and column not in times and not is_counter(column, sheet)
    ]
    if times[0].kind == "text" and options.time_format is None:
        return False, False
    labels = [column.header for column in values]
    labels += [f"({column.unit})" for column in values]
    labels += [str(cell) for row in grid[-20:] for cell in row if isinstance(cell, str)]
    of_air = any(
        named_quantity(text) or header_unit(text) in ("°C", "°F", "ppm") for text in labels
    )
    return bool(values), bool(values) and of_air


def _sheet(grid: _Grid, source: str, options: ReadOptions, remarks: Remarks) -> Sheet:
    if grid and len(grid[0]) == 1:  # a CSV file that was opened with the wrong separator
        lines = "".join(f"{cell_text(cell)}\n" for (cell,) in grid)
        return read_text(lines.replace("\r", "").encode(), source, options, remarks)
    top = [[cell_text(cell) for cell in row] for row in grid[:ROWS_SEARCHED]]
    heading = find_heading(top, source, remarks)
    body = zip_longest(*islice(grid, heading.start, None), fillvalue="")
    columns = [
        SheetColumn(name, as_cells(cells), unit)
        for name, unit, cells in zip(heading.names, heading.units, body, strict=False)
    ]
    rows = np.arange(heading.start + 1, len(grid) + 1, dtype=np.int64)
    return Sheet(source, columns, rows, titles=heading.titles)


def load_grids(data: bytes, source: str, wanted: str | None) -> dict[str, _Grid]:
    """Return the cells of each sheet by its name, or of the one that is `wanted`."""
    try:
        if data.startswith(b"PK"):
            _check_size(data, source)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if wanted is not None and wanted not in book.sheet_names:
            raise unknown("sheet", wanted, book.sheet_names, source)
        sheets = map(book.get_sheet_by_name, [wanted] if wanted else book.sheet_names)
        return {sheet.name: sheet.to_python(skip_empty_area=False) for sheet in sheets}
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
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
                    cost = limits.PER_CELL_AS_OBJECTS
                    limits.check_shape(source, int(corner[2]), width, remedy, cost)
