"""Blank the readings that a column of statuses or flags marks as bad."""

import re
from collections.abc import Container

import attrs
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from seqcal.logs.cells import STATES
from seqcal.logs.headers import is_plain_value, names_time, vocabulary, words
from seqcal.logs.log import Remarks, name_rows, quoted
from seqcal.logs.numbers import Notation, parse_numbers
from seqcal.logs.options import unit_setting
from seqcal.logs.sheet import Mask, Sheet, SheetColumn, distinct, is_text
from seqcal.util.text import listed
from seqcal.util.units import AS_LOGGED, without_units

# Words in headers.
_GOOD_IF_SET = vocabulary("valid validity reliable good ok")
_BAD_IF_SET = vocabulary("flag flags error errors err fault invalid bad")
_STATUS = vocabulary("status quality qc qa reliability health state statut qualität zustand")
_FLAG = _GOOD_IF_SET | _BAD_IF_SET | _STATUS
_OF_ALL = vocabulary(
    "trend data sensor point object value reading is code device record measurement sample opc"
)
# Words in cells. An alarm or an override leaves a reading true.
_BAD = vocabulary(
    "down fault faulty stale disabled bad invalid error err unreliable offline fail failed failure "
    "null missing hidden uncertain suspect questionable overrange underrange timeout disconnected "
    "unavailable lost loss shorted warmup warming calibrating fehler störung ungültig"
)
_BAD_PHRASE = re.compile(
    r"\b(?:not (?:ok|valid|reliable|good|connected)|no (?:data|sensor|response|signal)"
    r"|out of (?:service|range)|(?:over|under) range|open loop|warm up)\b"
)
_DENIED = re.compile(r"\b(?:no|not|kein) (?:fault|errors?|failure|fehler)\b")
_FINE = vocabulary(
    "ok okay good normal valid reliable online none no start alarm unacked overridden in service "
    "fault error errors detected success connected gut"
)
_RATING = vocabulary("moderate poor fair excellent unhealthy medium average green yellow red high")
_OPC_GOOD = 192
_MOST_CODES = 16


def is_flag(header: str) -> bool:
    """Tell a header that may say how good other columns are."""
    return not _FLAG.isdisjoint(words(header))


def without_flagged(sheet: Sheet, exempt: Container[str], remarks: Remarks) -> Sheet:
    """Put a mark for no value in place of each bad reading. `exempt` headers are no flags."""
    flags = [column for column in sheet.columns if is_flag(column.header)]
    flags = [flag for flag in flags if not (is_plain_value(flag.header) and flag.kinds["number"])]
    readings = [
        column
        for column in sheet.columns
        if column.kind in ("number", "switch")
        and column not in flags
        and not names_time(column.header)
        and not {"id", "room", "serial"}.issuperset(words(column.header))
    ]
    blanked: dict[SheetColumn, Mask] = {}
    for flag in flags:
        targets = _targets(flag, flags, readings)
        if not targets or flag.header in exempt:
            continue
        coded = flag.kind in ("number", "switch")
        bad = _bad_codes(flag, sheet, remarks) if coded else _bad_words(flag, sheet, remarks)
        if not bad.any():
            continue
        marks = listed([quoted(cell) for cell in flag.cells.filter(bad).unique().to_pylist()], 3)
        names = listed([quoted(column.point or column.header) for column in targets], 3)
        remedy = f" If it is no flag, set {unit_setting(flag.header, AS_LOGGED)}." if coded else ""
        remarks.warn(
            sheet.source,
            f"{quoted(flag.header)} is {marks} in {name_rows(sheet.rows[bad])}, so those readings "
            f"of {names} are left blank.{remedy}",
        )
        for column in targets:
            blanked[column] = bad | blanked.get(column, False)
    columns = [_blanked(c, blanked[c]) if c in blanked else c for c in sheet.columns]
    return attrs.evolve(sheet, columns=columns)


def _stem(header: str) -> str:
    return re.sub(r" \(\d+\)$", "", header)


def _subject(header: str) -> set[str]:
    return set(words(without_units(_stem(header)))) - _FLAG - _OF_ALL


def _targets(
    flag: SheetColumn, flags: list[SheetColumn], readings: list[SheetColumn]
) -> list[SheetColumn]:
    """Return the columns that a flag is named after; with no name, all, or the one beside it."""
    if subject := _subject(flag.header):
        same = [column for column in readings if _subject(column.header) == subject]
        if same or flag.kind in ("number", "switch"):  # "window status" is not of "window temp"
            return same
        return [column for column in readings if _subject(column.header) > subject]
    namesakes = [other for other in flags if _stem(other.header) == _stem(flag.header)]
    if len(namesakes) > 1 and len(namesakes) == len(readings):
        return [readings[namesakes.index(flag)]]
    return readings


def _bad_words(flag: SheetColumn, sheet: Sheet, remarks: Remarks) -> Mask:
    if not is_text(flag.cells) or flag.kind in ("date", "clock"):
        return np.zeros(len(sheet.rows), bool)
    texts, which = distinct(flag.cells)
    phrases = [" ".join(words(text)) for text in texts.to_pylist()]
    # Beside "moderate", "bad" is said of the air and not of the reading.
    if any(_RATING.intersection(phrase.split()) == {phrase} for phrase in phrases):
        return np.zeros(len(which), bool)
    bad = np.array([_says_bad(phrase) for phrase in phrases])
    known = _FINE.union(STATES)
    strange = ~bad & np.array([not known.issuperset(phrase.split()) for phrase in phrases])
    if "state" not in words(flag.header):
        _doubt(flag, strange[which] & (which != np.bincount(which).argmax()), sheet, remarks)
    return np.asarray(bad[which])


def _says_bad(phrase: str) -> bool:
    return bool(_BAD.intersection(_DENIED.sub("", phrase).split()) or _BAD_PHRASE.search(phrase))


def _bad_codes(flag: SheetColumn, sheet: Sheet, remarks: Remarks) -> Mask:
    codes = parse_numbers(flag.cells, sheet.rows, Notation("."), sheet.source).values
    seen, counts = np.unique(codes[np.isfinite(codes)], return_counts=True)
    none = np.zeros(len(codes), bool)
    found = set(words(flag.header))
    if not 0 < len(seen) <= _MOST_CODES or (seen != np.round(seen)).any():
        return none  # a measurement, such as the size of an error
    if found & _GOOD_IF_SET:
        return np.asarray(codes == 0)
    if "quality" in found and _OPC_GOOD in seen:
        return np.asarray(codes < _OPC_GOOD)
    usual = seen[counts.argmax()]
    unusual = np.isfinite(codes) & (codes != usual)
    if found & _BAD_IF_SET and usual == 0:
        return np.asarray(unusual)
    if flag.kind == "number" and "state" not in found:
        _doubt(flag, unusual, sheet, remarks)
    return none


def _doubt(flag: SheetColumn, unusual: Mask, sheet: Sheet, remarks: Remarks) -> None:
    if unusual.any():
        first = flag.cells[int(unusual.argmax())].as_py()
        remarks.warn(
            sheet.source,
            f"{quoted(flag.header)} has a mark of unknown meaning ({quoted(first)}) in "
            f"{name_rows(sheet.rows[unusual])}. Those readings are kept, good or not.",
        )


def _blanked(column: SheetColumn, bad: Mask) -> SheetColumn:
    """A mark, unlike an empty cell, also ends a value that was logged on change."""
    mark = pa.scalar("nan" if is_text(column.cells) else np.nan, column.cells.type)
    filled = pc.and_(pa.array(bad), column.cells.is_valid())
    return attrs.evolve(column, cells=pc.if_else(filled, mark, column.cells))
