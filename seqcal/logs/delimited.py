"""Split CSV, TSV and similar text into cells."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from seqcal.logs import limits
from seqcal.logs.cells import kind_of
from seqcal.logs.decoding import to_utf8
from seqcal.logs.heading import ROWS_SEARCHED, find_heading
from seqcal.logs.last_line import looks_cut
from seqcal.logs.options import ReadOptions, setting
from seqcal.logs.remarks import Remarks, name_rows, quoted
from seqcal.logs.sheet import Cells, Indices, Sheet, SheetColumn, mask, trimmed
from seqcal.util.errors import InputError

_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}


def read_delimited(data: bytes, source: str, options: ReadOptions, remarks: Remarks) -> Sheet:
    """Read the bytes of a text file. Rows are numbered as a spreadsheet would show them."""
    data = to_utf8(data, source, options.encoding, remarks)
    lines = _top_lines(data, source)
    separator = _NAMED.get(options.separator or "", options.separator) or _separator(lines, source)
    if separator == " ":
        data = _spaces_to_tabs(data, lines)
        separator = "\t"
        lines = _top_lines(data, source)
    elif re.search(f'{re.escape(separator)} +"', "".join(lines[:50])):
        data = re.sub(re.escape(separator.encode()) + b' +"', separator.encode() + b'"', data)
        lines = _top_lines(data, source)
    top, ends = _records(lines, separator, source)
    heading = find_heading(top, source, remarks)
    begin = len("".join(lines[: ends[heading.start]]).encode())
    named = len(heading.names)
    line_count = data.count(b"\n", begin)
    limits.check_shape(source, line_count, named)

    end = data.rfind(b"\n") + 1
    if end < len(data) and not _is_cut(data, begin, separator, source):
        end = len(data)
        line_count = line_count + 1
    elif data[end:].strip():
        remarks.warn(
            source,
            f"Left out row {heading.start + line_count + 1}, {quoted(data[end:].decode())}: it has "
            "no line end and looks half written. If it is whole, add a line end.",
        )
    widths = Counter(len(row) for row in top[heading.start :] if len(row) > 1)
    width = max(widths, key=widths.__getitem__, default=named)
    if end <= begin:
        raise InputError(f"{source}: there is no whole row of readings yet. Let the log grow.")
    cells, rows, short = _split(pa.py_buffer(data)[begin:end], separator, width, named, source)
    rows += heading.start
    if 0 < len(short) <= max(1, len(rows) / 20):  # if they are many, it is the logger's habit
        where = name_rows([row + heading.start for row in short])
        remarks.warn(source, f"There are too few cells in {where}; the last are taken as empty.")
    if len(rows) < line_count:
        _check_quotes(cells, rows, separator, source)
    for place in range(len(cells)):  # in place, so that only one column is ever held twice
        cells[place] = trimmed(cells[place])
    cells, rows = _drop_overlong(cells, rows, named, source, remarks)
    columns = [
        SheetColumn(*parts) for parts in zip(heading.names, cells, heading.units, strict=True)
    ]
    return Sheet(source, columns, rows, separator)


def _top_lines(data: bytes, source: str) -> list[str]:
    stream = io.BytesIO(data)
    lines = list(islice(iter(lambda: stream.readline(limits.LONGEST_LINE), b""), ROWS_SEARCHED))
    if any(len(line) >= limits.LONGEST_LINE for line in lines):
        raise InputError(
            f"{source}: a line is above the limit of {limits.LONGEST_LINE:,} bytes. "
            "Export the log as a table with one row for each time."
        )
    if re.match(rb'\s*(?:\{\s*"|\[\s*[{\[]|<[?!a-zA-Z]|%PDF)', data[:200]):
        raise InputError(
            f"{source}: this is JSON, HTML, XML or PDF, not a table. "
            "Export the log as CSV, TSV, xlsx or Parquet."
        )
    return [line.decode() for line in lines]


def _records(lines: list[str], separator: str, source: str) -> tuple[list[list[str]], list[int]]:
    """Return the rows in `lines`, and the number of lines before each."""
    reader = csv.reader(lines, delimiter=separator)
    rows = []
    ends = [0]
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:
        raise InputError(
            f"{source}: a cell has no end, near {quoted(lines[ends[-1]])}. "
            "Close or remove its quotation mark."
        ) from None
    return rows, ends


def _separator(lines: list[str], source: str) -> str:
    if stated := re.match(r'"?sep=([ -!#-~\t])', lines[0] if lines else ""):
        return stated[1]
    probe = [line[:1000] for line in lines[:: len(lines) // 40 + 1]]

    def score(separator: str) -> int:
        rows = [row for line in probe for row in csv.reader([line], delimiter=separator)]
        kinds = Counter(kind_of(cell) for row in rows if len(row) > 1 for cell in row)
        # A wrong separator leaves the right one inside cells.
        return kinds["number"] + kinds["switch"] + 2 * (kinds["date"] + kinds["clock"])

    best = max("\t;,|", key=score)
    present = sum(best in line for line in probe) > sum(bool(line.strip()) for line in probe) / 3
    if present and score(best) and (best != "," or "," in lines[0] or score(" ") <= score(",")):
        return best
    return " " if score(" ") > score(best) else best


def _spaces_to_tabs(data: bytes, lines: list[str]) -> bytes:
    data = re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", data)
    data = re.sub(rb'("[^"\n]*")|[ \t]+', lambda match: match[1] or b"\t", data)
    data = re.sub(rb"\t(?=[(\[]|[AP]M\b)", b" ", data)
    if not re.search(r"(?i)\bdate\s+time\b", "".join(lines[:20])):
        data = re.sub(rb"([-/.]\d{2,4})\t(?=\d\d?:\d\d)", rb"\1 ", data)
    return data


def _is_cut(data: bytes, begin: int, separator: str, source: str) -> bool:
    start = max(begin, len(data) - 200_000)
    tail = data[start:].decode(errors="replace").split("\n")[start > begin :][-200:]
    if not tail or not tail[-1].strip():
        return True
    rows = [_records([line], separator, source)[0][0] for line in tail if line.strip()]
    return looks_cut(tail[-1], rows[-1], rows[:-1])


def _split(
    body: Any, separator: str, width: int, named: int, source: str
) -> tuple[list[Cells], Indices, list[int]]:
    """Let Arrow split the rows of the usual `width`, and fit the others in afterwards.

    Returns the columns, the rows' numbers from 1, and those of readings with cells missing.
    """
    ragged: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        ragged[row.number] = row.text
        return "skip"

    names = [str(place) for place in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            # Arrow numbers the rows only on one thread.
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowException:
        raise InputError(
            f"{source}: a row has no end. Look for a quotation mark that is never closed."
        ) from None
    rows = np.arange(1, table.num_rows + len(ragged) + 1, dtype=np.int64)
    # One column beyond the named ones gathers whatever has no header.
    empty = pa.chunked_array([pa.repeat("", table.num_rows)])
    cells = table.columns[:named] + [empty] * max(0, named - width)
    beyond = table.columns[named:]
    cells.append(pc.binary_join_element_wise(*beyond, "") if beyond else empty)
    short = []
    if ragged:
        extra = [_records([text], separator, source)[0][0] for text in ragged.values()]
        short = [
            number
            for number, row in zip(ragged, extra, strict=True)
            if 1 < len(row) < min(width, named) and kind_of(row[-1]) == "number"
        ]
        extra = [[*(row + [""] * named)[:named], "".join(row[named:])] for row in extra]
        places = np.array(list(ragged)) - 1
        order = np.argsort(np.concatenate([np.delete(rows - 1, places), places]), kind="stable")
        for place, added in enumerate(zip(*extra, strict=True)):
            chunks = [*cells[place].chunks, pa.array(added, pa.string())]
            cells[place] = pa.chunked_array(chunks).cast(pa.large_string()).take(order)
    return cells, rows, short


def _check_quotes(cells: list[Cells], rows: Indices, separator: str, source: str) -> None:
    """Refuse a stray quotation mark that has swallowed the rows after it."""
    for column in cells:
        swallowed = mask(
            pc.match_substring_regex(column, rf"\n[^\n]*[0-9]\"?\x{{{ord(separator):x}}}\"?[-0-9]")
        )
        if swallowed.any():
            raise InputError(
                f"{source}, row {rows[swallowed][0]}: a quotation mark is not closed, so the rows "
                "after it run together. Close or remove it."
            )


def _drop_overlong(
    cells: list[Cells], rows: Indices, named: int, source: str, remarks: Remarks
) -> tuple[list[Cells], Indices]:
    """Leave out rows with more cells than headers, in which any value may have slipped."""
    overlong = mask(cells[named].is_valid())
    if not overlong.any():
        return cells[:named], rows
    if overlong.mean() > 0.5:
        raise InputError(
            f"{source}, row {rows[overlong][0]}: there are more cells than the {named} headers. "
            "Give every column a header and put numbers with a decimal comma in quotes, or name "
            f"the separator with, say, {setting('separator', ';')}."
        )
    remarks.warn(source, f"Left out {name_rows(rows[overlong])}: more cells than headers.")
    return [column.filter(~overlong) for column in cells[:named]], rows[~overlong]
