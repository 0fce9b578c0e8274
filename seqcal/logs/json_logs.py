"""Parse JSON and JSON Lines, and find the readings however a program has wrapped them."""

import io
import json
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import Any, TypeAlias

import attrs

from seqcal.logs import limits
from seqcal.logs.cells import kind_of
from seqcal.logs.headers import UNIT, WHAT, WHERE, named_quantity, names_time, vocabulary, words
from seqcal.logs.log import Remarks, name_rows, quoted
from seqcal.logs.sheet import Sheet, cell_text, from_records
from seqcal.util.errors import InputError
from seqcal.util.text import listed
from seqcal.util.units import header_unit

Record: TypeAlias = dict[str, object]

_SERIES = "series"  # the field for the key under which a table stood
_WRAPPERS = vocabulary("data items values value results result rows records readings samples")
_ROWS = ("data", "values", "rows")
_EPOCH_DIGITS = range(9, 20)
_SHORTEST_ID = 16  # characters
_PROBED = 5  # keys or items that show what all are like

# Whole numbers become floats too, as Python refuses an integer of thousands of digits.
_DECODER = json.JSONDecoder(parse_int=float, strict=False)
_BETWEEN = re.compile(r"[\s,]*")
_FIRST_OF_LINES = re.compile(rb"\s*+(.*)\n\s*+[{\[]")


@attrs.define
class JsonTables:
    """Turns documents into flat records.

    Attributes
    ----------
    titles
        The names and values that stood around the readings, and may state their time zone.
    left_out
        The names of lists that were not read.
    """

    source: str
    titles: list[list[str]] = attrs.Factory(list)
    left_out: dict[str, None] = attrs.Factory(dict)

    def records(self, document: Any) -> Iterator[Record]:
        """Yield each record in a document, with nested names joined by dots."""
        return self._walk(document, {}, 1)

    @staticmethod
    def is_header(row: Any) -> bool:
        """Tell a list of names that stands above lists of values."""
        return _is_row(row) and all(kind_of(cell_text(cell)) in ("text", "empty") for cell in row)

    def _walk(self, node: Any, labels: Record, level: int) -> Iterator[Record]:
        if level > limits.MOST_LEVELS:
            raise limits.too_deep(self.source)
        if isinstance(node, list):
            yield from self._list(node, labels, level)
        elif isinstance(node, dict):
            yield from self._object(node, labels, level)

    def _list(self, items: list[Any], labels: Record, level: int) -> Iterator[Record]:
        if items and _is_row(items[0]):
            headed = self.is_header(items[0])
            names = items[0] if headed else ["time", "value"] if len(items[0]) == 2 else []
            for row in items[headed:]:
                if isinstance(row, list):
                    yield labels | self._flat(_named(names, row), level + 1)
            return
        # Home Assistant may name the entity in the first of its states only.
        if items and isinstance(items[0], dict) and "entity_id" in items[0]:
            labels = labels | self._flat({"entity_id": items[0]["entity_id"]}, level)
        for item in items:
            if isinstance(item, dict) and (record := self._reading(item, level + 1)):
                yield labels | record
            else:
                yield from self._walk(item, labels, level + 1)

    def _reading(self, item: dict[str, Any], level: int) -> Record | None:
        """Flatten an item of a list, unless it is only a wrapper around further lists."""
        wraps = _holds_table(item, level)
        record = self._flat(item, level, report=not wraps)
        if wraps and not (any(map(_is_time, record)) and any(map(_is_level, record))):
            return None
        return self._flat(item, level) if wraps else record

    def _object(self, node: dict[str, Any], labels: Record, level: int) -> Iterator[Record]:
        if level == 1 and _is_keyed_by_id(node):
            yield from self._list(list(node.values()), labels, level)
            return
        if not _holds_table(node, level):
            yield labels | self._flat(node, level)
            return
        if _is_keyed_by_time(node):
            for time, values in node.items():
                fields = values if isinstance(values, dict) else {"value": values}
                yield labels | {"time": time} | self._flat(fields, level + 1)
            return
        children = {key: child for key, child in node.items() if _holds_table(child, level + 1)}
        facts = self._flat({k: v for k, v in node.items() if k not in children}, level, False)
        if level <= 2:
            self.titles += [[name, cell_text(value)] for name, value in facts.items()]
        labels = labels | {name: value for name, value in facts.items() if _is_label(name)}
        if rows := _rows_under_columns(node):
            yield from self._list(rows, labels, level)
        elif columns := _parallel_lists(node):
            if len(set(map(len, columns.values()))) > 1:
                raise InputError(
                    f"{self.source}: its lists of times and of values differ in length, so they "
                    "cannot be lined up. Export the log again."
                )
            for row in zip(*columns.values(), strict=True):
                yield labels | self._flat(dict(zip(columns, row, strict=True)), level + 1)
        else:
            for key, child in children.items():
                own = dict(labels)
                if len(children) > 1 or not (labels or _WRAPPERS.issuperset(words(key))):
                    own[_SERIES] = f"{labels[_SERIES]}.{key}" if _SERIES in labels else key
                yield from self._walk(_with_units(child, node.get(f"{key}_units")), own, level + 1)

    def _flat(
        self, node: dict[str, Any], level: int, report: bool = True, prefix: str = ""
    ) -> Record:
        if level > limits.MOST_LEVELS:
            raise limits.too_deep(self.source)
        record: Record = {}
        for key, value in node.items():
            name = prefix + key
            if isinstance(value, list):
                value = _named_values(value)
                if not value and report:
                    self.left_out[name] = None
            if not isinstance(value, dict):
                record[name] = value
                continue
            if "value" in value and not isinstance(value["value"], dict | list):
                value = dict(value)
                unit = value.pop("unit", None) or value.pop("units", None)
                header = f"{name} ({header_unit(unit) or unit})" if isinstance(unit, str) else name
                record[header] = value.pop("value")
            record |= self._flat(value, level + 1, report, f"{name}.")
        return record


@lru_cache(maxsize=4096)
def _is_time(name: str) -> bool:
    return names_time(name) or words(name)[-1:] in (["at"], ["dt"], ["when"])


@lru_cache(maxsize=4096)
def _is_level(name: str) -> bool:
    return named_quantity(name) is not None


def _is_label(name: str) -> bool:
    return not (WHAT | WHERE | UNIT).isdisjoint(words(name)) and not (
        "_units." in name or _is_time(name) or "timezone" in name
    )


def _is_row(node: Any) -> bool:
    """Tell a list of plain values."""
    return (
        isinstance(node, list)
        and bool(node)
        and not any(isinstance(cell, dict | list) for cell in node[:_PROBED])
    )


def _is_stamp(cell: Any) -> bool:
    text = cell_text(cell).partition(".")[0] if isinstance(cell, float) else cell
    if not isinstance(text, str):
        return False
    return len(text) in _EPOCH_DIGITS if text.isdigit() else kind_of(text) == "date"


def _is_keyed_by_time(node: dict[str, Any]) -> bool:
    return bool(node) and all(key[:1].isdigit() and _is_stamp(key) for key in islice(node, _PROBED))


def _is_keyed_by_id(node: dict[str, Any]) -> bool:
    """Tell records that stand under keys of no meaning, as Firebase stores them."""
    probe = list(islice(node.items(), _PROBED))
    return (
        len(probe) > 1
        and all(
            len(key) >= _SHORTEST_ID and isinstance(item, dict) and any(map(_is_time, item))
            for key, item in probe
        )
        and not any(_holds_table(item, 2) or _is_level(key) for key, item in probe)
    )


def _holds_table(node: Any, level: int) -> bool:
    """Tell whether there are rows with times of their own in here."""
    if level > limits.MOST_LEVELS:
        return False  # flattening it raises the error
    if isinstance(node, dict):
        nested = [child for child in node.values() if isinstance(child, dict | list)]
        if _is_keyed_by_time(node):
            return True
        return bool(nested) and bool(
            _rows_under_columns(node)
            or _parallel_lists(node)
            or any(_holds_table(child, level + 1) for child in nested)
        )
    for item in node[:_PROBED] if isinstance(node, list) else ():
        if _is_row(item) and any(map(_is_stamp, item[:_PROBED])):
            return True
        if isinstance(item, dict) and any(_is_time(k) or _is_stamp(v) for k, v in item.items()):
            return True
        if _holds_table(item, level + 1):
            return True
    return False


def _rows_under_columns(node: dict[str, Any]) -> list[Any]:
    """Return the header and the rows of a table that is written as pandas and InfluxDB do."""
    names = node.get("columns")
    rows = next((node[key] for key in _ROWS if isinstance(node.get(key), list)), None)
    if not (isinstance(names, list) and _is_row(names) and rows and _is_row(rows[0])):
        return []
    index = node.get("index")
    if isinstance(index, list) and index and _is_stamp(index[0]):
        timed = zip(index, rows, strict=False)
        return [["time", *names], *([time, *row] for time, row in timed if isinstance(row, list))]
    return [names, *rows]


def _parallel_lists(node: dict[str, Any]) -> dict[str, list[Any]]:
    """Return the columns of a table that is written as a list of times and lists of values."""
    lists = {key: value for key, value in node.items() if _is_row(value)}
    timed = any(_is_time(key) or _is_stamp(value[0]) for key, value in lists.items())
    return lists if timed and len(lists) > 1 else {}


def _with_units(node: Any, units: Any) -> Any:
    if not (isinstance(node, dict) and isinstance(units, dict)):
        return node
    stated = {key: unit for key, unit in units.items() if unit and isinstance(unit, str)}
    return {f"{key} ({stated[key]})" if key in stated else key: node[key] for key in node}


def _named(names: list[Any], row: list[Any]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for place, cell in enumerate(row):
        name = cell_text(names[place]) if place < len(names) else ""
        fields[name if name and name not in fields else f"column {place + 1}"] = cell
    return fields


def _named_values(items: list[Any]) -> dict[str, Any]:
    """Turn `[{"name": "co2", "value": 600}]` into `{"co2": {"value": 600}}`."""
    fields = {}
    for item in items:
        if isinstance(item, dict) and "value" in item:
            texts = [key for key, cell in item.items() if isinstance(cell, str)]
            if names := [key for key in texts if key != "value" and key not in UNIT]:
                fields[item[names[0]]] = {key: item[key] for key in item if key != names[0]}
    return fields


def is_json(text: bytes) -> bool:
    """Tell JSON from a table whose first line starts with a bracket."""
    opening = rb'\s*(?:\{\s*["}]|\[\s*(?:[{\[]|\]\s*$|"[^"\n]*"\s*,|[\d.]+\s*,))'
    return re.match(opening, text[:1000]) is not None


def read_json(text: bytes, source: str, remarks: Remarks) -> Sheet:
    """Read UTF-8 JSON. A row's number is its line in JSON Lines, else its place among the rest."""
    limits.check_bytes(source, len(text), limits.PER_BYTE_AS_OBJECTS)
    tables = JsonTables(source)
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


def _documents(text: str, tables: JsonTables) -> Iterator[Record]:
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


def _lines(text: bytes, tables: JsonTables, remarks: Remarks) -> Iterator[tuple[int, Record]]:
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
