"""Parse JSON and JSON Lines."""

import io
import json
import re
from collections.abc import Iterator

from seqcal.logs import limits
from seqcal.logs.json_tables import Record, Tables
from seqcal.logs.records import from_records
from seqcal.logs.remarks import Remarks, name_rows, quoted
from seqcal.logs.sheet import Sheet
from seqcal.util.errors import InputError
from seqcal.util.text import listed

# Whole numbers become floats too, as Python refuses an integer of thousands of digits.
_DECODER = json.JSONDecoder(parse_int=float, strict=False)
_BETWEEN = re.compile(r"[\s,]*")
_FIRST_OF_LINES = re.compile(rb"\s*+(.*)\n\s*+[{\[]")


def is_json(text: bytes) -> bool:
    """Tell JSON from a table whose first line starts with a bracket."""
    opening = rb'\s*(?:\{\s*["}]|\[\s*(?:[{\[]|\]\s*$|"[^"\n]*"\s*,|[\d.]+\s*,))'
    return re.match(opening, text[:1000]) is not None


def read_json(text: bytes, source: str, remarks: Remarks) -> Sheet:
    """Read UTF-8 JSON. A row's number is its line in JSON Lines, else its place among the rest."""
    limits.check_bytes(source, len(text), limits.PER_BYTE_AS_OBJECTS)
    tables = Tables(source)
    try:
        first = _FIRST_OF_LINES.match(text[: 2 * limits.LONGEST_LINE])
        if first and _parsed(first[1]) is not None:
            records = _lines(text, tables, remarks)
        else:
            records = enumerate(_documents(text.decode(), tables), 1)
        sheet = from_records(records, source, tables.titles)
    except RecursionError:
        raise limits.too_deep(source) from None
    if not sheet.columns:
        raise InputError(
            f"{source}: this JSON holds no readings. It needs a list of objects that each have a "
            "time and numbers, or a list of times beside lists of numbers."
        )
    if tables.left_out:
        names = listed([quoted(name) for name in tables.left_out])
        remarks.note(source, f"Left out lists that hold no readings: {names}.")
    return sheet


def _documents(text: str, tables: Tables) -> Iterator[Record]:
    """Read one document, or several that follow each other."""
    documents = []
    position = 0
    while (position := _skip(text, position)) < len(text):
        try:
            document, position = _DECODER.raw_decode(text, position)
        except json.JSONDecodeError as error:
            unfinished = _skip(text, error.pos) == len(text) or "Unterminated" in error.msg
            cause = "breaks off" if unfinished else f"is damaged ({error.msg.removesuffix(' at')})"
            raise InputError(
                f"{tables.source}, line {error.lineno}, column {error.colno}: the JSON {cause}. "
                "Mend it there, or export the log again."
            ) from None
        documents.append(document)
    return tables.records(documents[0] if len(documents) == 1 else documents)


def _skip(text: str, position: int) -> int:
    between = _BETWEEN.match(text, position)
    return between.end() if between else position


def _parsed(line: bytes) -> object:
    try:
        return _DECODER.decode(line.decode().rstrip().removesuffix(","))
    except json.JSONDecodeError:
        return None


def _lines(text: bytes, tables: Tables, remarks: Remarks) -> Iterator[tuple[int, Record]]:
    """Read a document from each line. A damaged line, such as a half-written one, is left out."""
    damaged = []
    header = None
    for row, line in enumerate(io.BytesIO(text), 1):
        limits.check_line(tables.source, len(line))
        if line.isspace():
            continue
        if (document := _parsed(line)) is None:
            damaged.append(row)
            continue
        if header is None and tables.is_header(document):
            header = document
            continue
        for record in tables.records([document] if header is None else [header, document]):
            yield row, record
    if damaged:
        remarks.warn(tables.source, f"Left out {name_rows(damaged)}: not whole JSON.")
