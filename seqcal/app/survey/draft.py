"""Draft the spreadsheet of a survey from some logs: a row for each room in each file."""

import csv
import io
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from seqcal.app.target import RoomLogs
from seqcal.logs import ReadOptions
from seqcal.logs.naming import file_stems
from seqcal.util.errors import InputError
from seqcal.util.text import as_text, counted

_HEADERS = ("room", "file", "column", "volume", "area", "height", "seats", "use", "hours")
_HEADERS_OF_CHANGES = ("from", "until", "standard", "air_cleaner", "change")


class Draft(NamedTuple):
    """The spreadsheet as CSV, and what to tell its user."""

    text: str
    remarks: list[str]


def _rooms(file: str, stem: str, options: ReadOptions) -> Iterator[tuple[str, str]]:
    """Yield the name of each room in a file, with its column if the file has several."""
    rooms = RoomLogs.read([file], options).co2_columns()
    for name, columns in rooms.items():
        yield (stem, "") if len(rooms) == 1 else (name, columns[0])


def draft_sheet(files: Sequence[str], options: ReadOptions) -> Draft:
    """List the rooms of some files. A file that shows none is left out, with the reason."""
    rows: dict[str, list[str]] = {}
    remarks = []
    for file, stem in file_stems(files).items():
        try:
            for name, column in _rooms(file, stem, options):
                name = f"{stem} {name}" if name in rows else name
                rows[name] = [name, Path(os.path.abspath(file)).as_posix(), column]
        except InputError as error:
            remarks.append(f"Left out: {error}")
    if not rows:
        raise InputError(" ".join(["none of the files is a room's CO2 log.", *remarks[:3]]))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(headers := (*_HEADERS, *_HEADERS_OF_CHANGES))
    writer.writerows(
        [*map(as_text, row), *[""] * (len(headers) - len(row))] for row in rows.values()
    )
    remarks.append(
        f"Listed {counted(len(rows), 'room')}. Save this as rooms.csv, fill in each volume, and "
        "run: seqcal survey rooms.csv"
    )
    return Draft(text.getvalue(), remarks)
