"""Read lines whose cells name themselves, as in `co2:612` or `temp=20.4`."""

import io
import re
from collections import deque
from collections.abc import Iterator, Sequence

from seqcal.logs import limits
from seqcal.logs.cells import kind_of
from seqcal.logs.delimited import ROWS_COMPARED, looks_cut, warn_of_cut
from seqcal.logs.headers import names_time
from seqcal.logs.log import Remarks, name_rows
from seqcal.logs.sheet import Sheet, from_records

_WRAPPING = str.maketrans("{}", "\t\t", "\"'")
_FIRM_BREAK = re.compile(r"[\t;|]|, (?!\d{4}\b)")
_COMMA = re.compile(r",(?! \d{4}\b)")  # not that of "Feb 18, 2025"
_SPACE_BEFORE_NAME = re.compile(r" (?=[^\W\d][^\s:=]{0,60}(?: [(\[][^)\]]{1,12}[)\]])? ?[:=])")
_PAIR = re.compile(r"([^\W\d][^:=]{0,80})[:=](.*)")
_UNNAMED = "column "
_LINES_PROBED = 20
_CHARACTERS_PROBED = 2000


def has_pairs(lines: Sequence[str]) -> bool:
    """Tell whether most of these lines, from the top of a file, hold a time and named numbers."""
    probe = [line[:_CHARACTERS_PROBED] for line in lines if line.strip()][-_LINES_PROBED:]
    return sum(_is_reading(_fields(line)) for line in probe) > len(probe) / 2


def read_pairs(text: bytes, source: str, remarks: Remarks) -> Sheet:
    """Read UTF-8 lines into a column for each name, wherever in its line a cell stands."""
    limits.check_bytes(source, len(text), limits.PER_BYTE_AS_OBJECTS)
    titles: list[list[str]] = []
    earlier: deque[list[str]] = deque(maxlen=ROWS_COMPARED)

    def records() -> Iterator[tuple[int, dict[str, str]]]:
        for row, raw in enumerate(io.BytesIO(text), 1):
            limits.check_line(source, len(raw))
            line = raw.decode()
            fields = _fields(line)
            cells = list(fields.values())
            if not earlier and not _is_reading(fields):
                titles.append([line.strip()])
            elif cells and not line.endswith("\n") and looks_cut(line, cells, earlier):
                warn_of_cut(row, line, source, remarks)
            elif cells:
                earlier.append(cells)
                yield row, fields

    sheet = from_records(records(), source, titles)
    if skipped := [row for row, (title,) in enumerate(titles, 1) if title]:
        remarks.note(source, f"Left out titles and annotations in {name_rows(skipped)}.")
    return sheet


def _cells(line: str) -> Iterator[str]:
    line = line.strip().translate(_WRAPPING)
    breaks = _FIRM_BREAK if re.search(r"[\t;|]|, \D", line.strip()) else _COMMA
    for cell in breaks.split(line):
        head, *rest = _SPACE_BEFORE_NAME.split(cell.strip())
        # A space ends a time or a value, but a name may have one: "Relative humidity: 40".
        if rest and head[:1].isalpha() and not _PAIR.match(head):
            head = f"{head} {rest.pop(0)}"
        yield from filter(None, (head, *rest))


def _fields(line: str) -> dict[str, str]:
    fields: dict[str, str] = {}
    unnamed = 0
    for cell in _cells(line):
        pair = _PAIR.match(cell)
        bare = cell.rstrip(" -:>").strip("[] ")
        if pair and not (" " in cell and kind_of(bare) == "date"):
            name = pair[1].strip()
            fields[f"{name} ({len(fields) + 1})" if name in fields else name] = pair[2].strip(" ,")
        else:
            unnamed += 1
            fields[f"{_UNNAMED}{unnamed}"] = bare
    return fields


def _is_reading(fields: dict[str, str]) -> bool:
    """Tell a row from one of an ordinary table, in which a label may look like `ch:1`."""
    named = {name: kind_of(cell) for name, cell in fields.items() if not name.startswith(_UNNAMED)}
    unnamed = [kind_of(cell) for name, cell in fields.items() if name not in named]
    timed = unnamed[:1] == ["number"] or {"date", "clock"} & {*unnamed, *named.values()}
    if not (timed or any(map(names_time, named))):
        return False
    plain = sum(kind in ("number", "switch") for kind in unnamed[1:])
    return list(named.values()).count("number") > plain
