"""Split CSV, TSV and similar text into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from statistics import median_low
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from seqcal.logs import limits
from seqcal.logs.cells import kind_of
from seqcal.logs.heading import ROWS_SEARCHED, find_heading
from seqcal.logs.log import Remarks, name_rows, quoted
from seqcal.logs.options import ReadOptions, setting
from seqcal.logs.sheet import Cells, Indices, Sheet, SheetColumn, mask, trimmed
from seqcal.util.errors import InputError

_LINES_PROBED = 40
_CHARACTERS_PROBED = 1000
_ONE_QUOTED_CELL = re.compile(rb'(?m)^"((?:[^"\n]|"")*+)"[,;\t]*+$')

ROWS_COMPARED = 200
_PLAIN = re.compile(r"([+-]?[0-9]{1,18})(?:[.,]([0-9]*))?")

_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}


def top_lines(text: bytes, source: str) -> list[str]:
    """Return the lines among which the header is looked for."""
    stream = io.BytesIO(text)
    lines = list(islice(iter(lambda: stream.readline(limits.LONGEST_LINE), b""), ROWS_SEARCHED))
    limits.check_line(source, max(map(len, lines), default=0))
    return [line.decode() for line in lines]


def unwrapped(text: bytes, source: str) -> bytes:
    """Undo what a spreadsheet of another locale does: it saves each line as one quoted cell."""
    lines = _later_half(top_lines(text, source))
    if sum(bool(_ONE_QUOTED_CELL.match(line.encode())) for line in lines) <= len(lines) / 2:
        return text
    return _ONE_QUOTED_CELL.sub(lambda cell: cell[1].replace(b'""', b'"'), text)


def find_separator(lines: list[str]) -> str:
    """Return the separator that gives the most times and numbers; a space stands for any blanks."""
    if stated := re.match(r'"?sep=([ -!#-~\t])', lines[0] if lines else ""):
        return stated[1]
    lines = [line[:_CHARACTERS_PROBED] for line in lines]
    probe = lines[:: len(lines) // _LINES_PROBED + 1]

    def score(separator: str) -> int:
        rows = [row for line in probe for row in csv.reader([line], delimiter=separator)]
        kinds = Counter(kind_of(cell) for row in rows if len(row) > 1 for cell in row)
        # A wrong separator leaves the right one inside cells.
        return kinds["number"] + kinds["switch"] + 2 * (kinds["date"] + kinds["clock"])

    best = max("\t;,|", key=score)
    body = _later_half(lines)
    present = sum(best in line for line in body) > len(body) / 3
    # Commas that only ever stand between digits may be decimal marks.
    sure = best != "," or "," in "".join(lines[:1]) or _has_comma_header(lines)
    if present and score(best) and sure:
        return best
    return " " if score(" ") > score(best) else best


def spaces_to_tabs(text: bytes, lines: list[str]) -> bytes:
    """Make a tab of each run of blanks that separates two cells."""
    text = re.sub(rb"(?m)^[ \t]+|(?<![ \t])[ \t]+$", b"", text)
    text = re.sub(rb'("[^"\n]*")|[ \t]+', lambda match: match[1] or b"\t", text)
    text = re.sub(rb"\t(?=[(\[]|[AP]M\b)", b" ", text)
    if not re.search(r"(?i)\bdate\s+time\b", "".join(lines[:20])):
        text = re.sub(rb"([-/.]\d{2,4})\t(?=\d\d?:\d\d)", rb"\1 ", text)
    return text


def _later_half(lines: list[str]) -> list[str]:
    """Return filled lines that are unlikely to be titles."""
    filled = [line for line in lines if line.strip()]
    return filled[len(filled) // 2 :]


def _has_comma_header(lines: list[str]) -> bool:
    """Tell whether a line has about as many commas as the rows, and none between digits."""
    usual = Counter(line.count(",") for line in _later_half(lines)).most_common(1)
    return any(
        line.count(",") >= max(usual[0][0] - 1, 1) and not re.search(r"\d,\d", line)
        for line in lines
    )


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


def read_delimited(data: bytes, source: str, options: ReadOptions, remarks: Remarks) -> Sheet:
    """Read UTF-8 text. Rows are numbered as a spreadsheet would show them."""
    lines = top_lines(data, source)
    separator = _NAMED.get(options.separator or "", options.separator) or find_separator(lines)
    if separator == " ":
        data = spaces_to_tabs(data, lines)
        separator = "\t"
        lines = top_lines(data, source)
    elif re.search(f'{re.escape(separator)} +"', "".join(lines[:50])):
        data = re.sub(re.escape(separator.encode()) + b' +"', separator.encode() + b'"', data)
        lines = top_lines(data, source)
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
        warn_of_cut(heading.start + line_count + 1, data[end:].decode(), source, remarks)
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
    return Sheet(source, columns, rows, separator, heading.titles)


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


def _is_cut(data: bytes, begin: int, separator: str, source: str) -> bool:
    start = max(begin, len(data) - 200_000)
    tail = data[start:].decode(errors="replace").split("\n")[start > begin :][-ROWS_COMPARED:]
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
    except pa.ArrowInvalid:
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
