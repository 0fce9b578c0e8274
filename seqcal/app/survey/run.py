"""Fit each room of a spreadsheet on the batch's workers, and write the ranked table."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import pandas as pd
from attrs import evolve

from seqcal.app.batch.run import estimate_each, table_bytes, table_of
from seqcal.app.survey.sheet import Row, read_sheet
from seqcal.app.target import RoomLogs, Target
from seqcal.building.standards import get_standard
from seqcal.logs import ReadOptions
from seqcal.report.room_row import COLUMNS, rank
from seqcal.results.folder import REPORT, write_json
from seqcal.util.errors import InputError
from seqcal.util.files import claimed, replacing

FORMAT = 1
TABLE = "survey.csv"
RECORD = "survey.json"
_COLUMNS = COLUMNS | {"folder": "str"}
_LONGEST_NAME = 60
_DEVICE = re.compile(
    r"con|prn|aux|nul|(?:com|lpt)\d"
)  # which Windows allows no folder to be called


def _folder_names(rows: Sequence[Row]) -> list[str]:
    """Name a folder for each room. Its name stays the same whichever rooms are listed with it."""
    names: dict[str, str] = {}
    for row in rows:
        name = re.sub(r"[^\w -]", "_", row.name)[:_LONGEST_NAME].strip()
        if name != row.name or _DEVICE.fullmatch(name.lower()):
            name += f"-{hashlib.sha256(row.name.encode()).hexdigest()[:6]}"
        if name.casefold() in names:  # but for this case, as macOS and Windows tell no case apart
            name += f".{row.number}"
        names[name.casefold()] = name
    return list(names.values())


def _check_free(out: Path, sheet: Path) -> None:
    """Refuse a folder in which the survey's files would replace others."""
    is_input = (out / TABLE).exists() and sheet.samefile(out / TABLE)
    with suppress(OSError, ValueError, AttributeError):
        if json.loads((out / RECORD).read_bytes()).get("command") == "survey" and not is_input:
            return
    for name in (TABLE, REPORT, RECORD):
        if os.path.lexists(out / name):
            raise InputError(f"{out / name} is no earlier survey's result; choose another --out")


def survey(
    rooms: str | os.PathLike[str],
    out: str | os.PathLike[str],
    executor: Executor | None = None,
    *,
    standard: str | None = None,
    weather: str | os.PathLike[str] | None = None,
    reading: ReadOptions | None = None,
    on_room: Callable[[Mapping[str, Any], int], None] | None = None,
) -> pd.DataFrame:
    """Fit each room of a spreadsheet, and rank them.

    A room that has a problem costs only its own row. Run again, it fits only what has changed.

    Parameters
    ----------
    rooms
        A CSV file or a workbook with a row for each room. docs/survey.md lists its columns.
    out
        Gets `survey.csv`, `report.html`, and an output folder for each room.
    executor
        As for `run_batch`.
    standard
        For the rooms that name none. By default each room's `use` chooses.
    weather
        A log of the outdoor temperature, for the heat that the air took.
    reading
        How to read the logs.
    on_room
        Called with each room's row as it is finished, and the number of rooms.

    Returns
    -------
    The table of `survey.csv`, the worst room first.
    """
    from seqcal.report.page import write_survey

    path, root = Path(rooms), Path(out)
    get_standard(standard)
    sheet = read_sheet(path)
    rows = dict(zip(_folder_names(sheet.rows), sheet.rows, strict=True))
    first_rows = {row.name: row.number for row in reversed(sheet.rows)}
    shared = [] if weather is None else [str(weather)]

    @lru_cache(maxsize=4)  # as one file may hold many rooms
    def read(files: tuple[str, ...]) -> RoomLogs:
        return RoomLogs.read([*files, *shared], reading or ReadOptions())

    def job(row: Row) -> Target:
        if first_rows[row.name] != row.number:
            raise InputError(f"row {first_rows[row.name]} has the same name; give each its own")
        found = row.job(path.parent, read)
        named = found.settings.standard or standard
        return evolve(found, settings=evolve(found.settings, standard=named))

    finished = {}

    def finish(name: str, cells: Mapping[str, Any]) -> None:
        row = rows[name]
        if cells["status"] == "failed":
            finished[name] = {"room": row.name, "problem": f"Row {row.number}: {cells['message']}"}
        else:
            finished[name] = {**cells, "folder": name}
        if on_room is not None:
            on_room({**cells, **finished[name]}, len(rows))

    with claimed(root):
        _check_free(root, path)
        write_json(root / RECORD, {"format": FORMAT, "command": "survey", "rooms": str(path)})
        jobs = {name: partial(job, row) for name, row in rows.items()}
        estimate_each(jobs, root, executor, finish, fit=True)
        ranked = sorted((finished[name] for name in rows), key=rank)
        table = table_of(ranked, _COLUMNS)
        with replacing(root / TABLE) as file:
            file.write(table_bytes(table))
        write_survey(path.stem, ranked, sheet.notes, root / REPORT)
    table.attrs["notes"] = sheet.notes
    return table
