"""Tell how the cells of a text file are set apart."""

import csv
import io
import re
from collections import Counter
from itertools import islice

from seqcal.logs import limits
from seqcal.logs.cells import kind_of
from seqcal.logs.heading import ROWS_SEARCHED

_LINES_PROBED = 40
_CHARACTERS_PROBED = 1000
_ONE_QUOTED_CELL = re.compile(rb'(?m)^"((?:[^"\n]|"")*+)"[,;\t]*+$')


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
