"""Read a spreadsheet of rooms, as people save one, and turn each row into a job."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from attrs import evolve, frozen
from dateutil import parser

from seqcal.app.target import Room, RoomLogs, Target
from seqcal.logs.decoding import to_utf8
from seqcal.logs.files import is_workbook
from seqcal.logs.log import Remarks, quoted
from seqcal.logs.sheet import cell_text
from seqcal.logs.workbooks import load_grids
from seqcal.util.errors import InputError
from seqcal.util.text import from_text, listed

# The columns of numbers, each with the spellings of the one unit that it may state.
_UNITS = {
    "volume": ("m3",),
    "area": ("m2",),
    "height": ("m",),
    "seats": (),
    "air_cleaner": ("m3/h", "m3h"),
    "altitude": ("m",),
}
_TIMES = ("from", "until", "change")
COLUMNS = ("room", "file", *_UNITS, "column", "use", "activity", "hours", "standard", *_TIMES)
_HEADER = re.compile(r"(.*?)\s*(?:[(\[](.*)[)\]]|[ _](m[23]?(?:/?h)?))?")
_NUMBER = re.compile(r"(\d*)(?:([.,])(\d+))?\s*(\D\S*)?")
_BLANKS = ("", "-", "–", "n/a")
_NEAR_LOG = timedelta(days=1)


def _plain(text: str) -> str:
    return text.casefold().replace("³", "3").replace("²", "2").replace("^", "").strip()


def _number(key: str, cell: str) -> float:
    found = _NUMBER.fullmatch(_plain(cell))
    if not found or not (found[1] or found[3]) or (found[4] and found[4] not in _UNITS[key]):
        unit = f" of {_UNITS[key][0]}" if _UNITS[key] else ""
        raise InputError(f"`{key}` must be a number{unit}, not {quoted(cell)}")
    whole, _, fraction, _ = found.groups("")
    if len(fraction) == 3 and 1 <= int(whole or 0) < 1000 and key != "height":
        raise InputError(
            f"`{key}` is {quoted(cell)}, which may mean thousands or decimals; write "
            f"{whole}{fraction}, or give fewer decimals"
        )
    return float(f"{whole}.{fraction}")


def _time(key: str, cell: str, times: "pd.Index[float]", dayfirst: bool | None) -> str:
    """Return a time in ISO 8601. A date such as 02/03/2026 is the one that lies in the log."""
    if not isinstance(times, pd.DatetimeIndex):
        return cell
    with suppress(ValueError):
        return datetime.fromisoformat(cell).isoformat()
    if not re.search(r"\d[./-]\d+[./-]\d|\d{4}", cell) or cell.isdecimal():
        raise InputError(f"`{key}` must be a date such as 2026-03-14 08:00, not {quoted(cell)}")
    orders = (
        [False] if re.match(r"\d{4}", cell) else [True, False] if dayfirst is None else [dayfirst]
    )
    try:
        readings = {parser.parse(cell, dayfirst=order) for order in orders}
    except (ValueError, OverflowError):
        raise InputError(f"`{key}` must be a date such as 2026-03-14, not {quoted(cell)}") from None
    if len(readings) > 1:
        first, last = times[[0, -1]].tz_localize(None)
        readings = {
            each
            for each in readings
            if first - _NEAR_LOG <= each.replace(tzinfo=None) <= last + _NEAR_LOG
        }
    if len(readings) != 1:
        raise InputError(
            f"`{key}` is {quoted(cell)}, in which the day or the month may come first; write it as "
            "in 2026-03-14, or add --dayfirst or --monthfirst"
        )
    return readings.pop().isoformat()


@frozen
class Row:
    """A room's filled cells, by column, and its row's number in the spreadsheet."""

    number: int
    cells: Mapping[str, str]

    @property
    def name(self) -> str:
        return self.cells.get("room", f"row {self.number}")

    def _files(self, folder: Path) -> tuple[str, ...]:
        """Several logs of one room have semicolons between them."""
        if "file" not in self.cells:
            raise InputError("its `file` is blank; name the room's log")
        cell = self.cells["file"].replace("\\", "/")
        names = [cell] if (folder / cell).exists() else cell.split(";")
        return tuple(str(folder / name.strip()) for name in names)

    def job(self, folder: Path, read: Callable[[tuple[str, ...]], RoomLogs]) -> Target:
        """Describe the room, and `read` its logs, which are named relative to a folder."""
        cells = self.cells
        if "" in cells:
            raise InputError(
                f"it has a cell, {quoted(cells[''])}, beyond the last column; put text that holds "
                "the separator in quotes"
            )
        numbers = {key: _number(key, cells[key]) for key in _UNITS if key in cells}
        if "volume" not in numbers and not {"area", "height"} <= numbers.keys():
            raise InputError("it needs a `volume`, or an `area` and a `height`")
        words = {key: _plain(cells[key]) for key in ("use", "activity") if key in cells}
        room = Room(**numbers, **words, hours=cells.get("hours"))  # type: ignore[arg-type]
        logs = read(self._files(folder))
        job = logs.target(room, self.name, cells.get("column"))
        first, until, change = (
            _time(key, cells[key], job.readings.index, logs.options.dayfirst)
            if key in cells
            else None
            for key in _TIMES
        )
        settings = evolve(job.settings, standard=cells.get("standard"))
        return evolve(job.during(first, until), settings=settings, change=change)


class Sheet(NamedTuple):
    """The rooms, and notes on what was not used."""

    rows: list[Row]
    notes: list[str]


def _key(header: str) -> tuple[str, str]:
    """Split a header such as "Air cleaner (m³/h)" into its key and its unit."""
    found = _HEADER.fullmatch(" ".join(_plain(header).split()))
    assert found is not None
    return re.sub(r"[ -]", "_", found[1]), found[2] or found[3] or ""


def _grids(path: Path) -> Iterator[Sequence[Sequence[object]]]:
    """Yield each sheet of a workbook, or a text split at each usual separator."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if is_workbook(data):
        yield from load_grids(data, str(path), None).values()
        return
    text = to_utf8(data, str(path), None, Remarks()).decode()
    for separator in ",;\t":
        with suppress(csv.Error):
            yield list(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True))


def _columns(headers: Sequence[str], path: Path) -> tuple[list[str | None], list[str]]:
    """Return each header's key, or None if it is not used; and notes on those."""
    keys: list[str | None] = []
    for header in headers:
        key, unit = _key(header)
        if key not in COLUMNS and (near := get_close_matches(key, COLUMNS, 1, 0.8)):
            raise InputError(
                f"{path}: unknown column {quoted(header)}. Did you mean '{near[0]}'? If it is your "
                "own, give it another name."
            )
        if key in _UNITS and unit and unit not in _UNITS[key]:
            wanted = f"in {_UNITS[key][0]}" if _UNITS[key] else "a plain number"
            raise InputError(f"{path}: the column {quoted(header)} must be {wanted}")
        if key in keys:
            raise InputError(f"{path}: there are two columns for `{key}`")
        keys.append(key if key in COLUMNS else None)
    unused = [
        quoted(header) for header, key in zip(headers, keys, strict=True) if header and not key
    ]
    return keys, [f"The survey has no use for these columns: {listed(unused)}."] * bool(unused)


def _rows(grid: Sequence[Sequence[str]], keys: Sequence[str | None], first: int) -> Iterator[Row]:
    for number, texts in enumerate(grid, first):
        pairs = [*zip(keys, texts, strict=False), ("", "".join(texts[len(keys) :]))]
        if cells := {k: v for k, v in pairs if k is not None and _plain(v) not in _BLANKS}:
            yield Row(number, cells)


def read_sheet(path: Path) -> Sheet:
    """Read the table under the first row that has the headers `room` and `file`."""
    found = []
    for grid in _grids(path):
        texts = [[from_text(cell_text(cell).strip()) for cell in row] for row in grid]
        for number, row in enumerate(texts, 1):
            if {"room", "file"} <= {_key(cell)[0] for cell in row}:
                keys, notes = _columns(row, path)
                found.append(Sheet(list(_rows(texts[number:], keys, number + 1)), notes))
                break
    if not found:
        raise InputError(
            f"{path} has no row with the headers `room` and `file`; `seqcal init FOLDER` drafts a "
            "spreadsheet for a folder of logs"
        )
    if len(found) > 1:
        raise InputError(f"{path} has several sheets of rooms; save the one to survey by itself")
    if not found[0].rows:
        raise InputError(f"{path} lists no rooms")
    return found[0]
