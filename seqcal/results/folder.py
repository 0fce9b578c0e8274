"""An output folder, written window by window so that a kill at any moment loses little."""

import csv
import io
import json
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from seqcal.core.diagnostic import Diagnostic
from seqcal.results import checkpoint, migrations
from seqcal.results.result import Method, Result
from seqcal.results.tables import (
    COLUMNS,
    TIMED,
    Tables,
    empty_table,
    read_diagnostics,
    read_table,
    rows_text,
    write_table,
)
from seqcal.util.errors import InputError
from seqcal.util.files import check_format, replacing, retrying, set_aside
from seqcal.util.times import Clock

FORMAT = 1
CHECKPOINT = "checkpoint.npz"
RECORD = "run.json"
CHANGES = "changes.csv"
PICTURE = "tracks.png"
REPORT = "report.html"
SUMMARY = "summary.json"
HISTORY = "history.npz"
POSTERIOR = "posterior.npz"
WATCH = "watch"  # the command that writes the next three, and its entry in a checkpoint
READINGS = "received.csv"
JOURNAL = "journal.jsonl"
OLDER = "older"
# `window_changes` has each window's view of the changes; changes.csv lists every change once.
_FILE_NAMES = {"changes": "window_changes"}
_MAY_SKIP_WINDOWS = ("window_changes", "forecasts", "diagnostics")


def table_path(folder: Path, name: str) -> Path:
    return folder / f"{_FILE_NAMES.get(name, name)}.csv"


def result_files(folder: Path) -> list[Path]:
    """List what a run or a fit writes, whether or not it exists.

    The checkpoint comes last. Written in this order, or removed in the opposite one, the files
    never resume from a checkpoint that is newer than the tables.
    """
    names = dict.fromkeys(["tracks", "parameters", "residuals", *COLUMNS])
    others = (CHANGES, PICTURE, SUMMARY, REPORT, HISTORY, POSTERIOR, RECORD, CHECKPOINT)
    return [table_path(folder, name) for name in names] + [folder / name for name in others]


def is_fit(record: Mapping[str, Any]) -> bool:
    """Say whether a record is that of `fit`, and not of `run`."""
    return record.get("command") == "fit"


def save_table(path: Path, table: pd.DataFrame) -> None:
    """Write a whole table, atomically."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        write_table(table, text)
        text.detach()


def write_json(path: Path, data: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        file.write(json.dumps(data, indent=1, ensure_ascii=False).encode())


def write_record(folder: Path, record: Mapping[str, Any]) -> None:
    write_json(folder / RECORD, {"format": FORMAT, **record})


def read_record(folder: Path) -> dict[str, Any]:
    try:
        record: dict[str, Any] = json.loads((folder / RECORD).read_bytes())
        found = record["format"]
    except OSError as error:
        raise InputError(
            f"{folder} is not a seqcal output folder: it has no readable {RECORD}"
        ) from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder / RECORD} is damaged, or was not written by seqcal") from error
    check_format(folder / RECORD, found, FORMAT)
    try:
        Clock(**record["clock"]).times([])
        _ = record["name"], record["simulated"], [*record["notes"]]
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder / RECORD} is damaged: {error!r}") from error
    return record


def _open_table(path: Path, mode: str) -> IO[str]:
    return retrying(lambda: path.open(mode, encoding="utf-8", newline=""))


def clear(folder: Path, *, for_watch: bool = False) -> None:
    """Move an earlier result's files to `previous`. Nothing else is touched."""
    files = result_files(folder)[::-1]
    if for_watch or (folder / JOURNAL).exists():  # else these are the user's, and not in the way
        files += [folder / name for name in (READINGS, OLDER, JOURNAL)]
    set_aside(folder, files)


def start(folder: Path, record: Mapping[str, Any]) -> None:
    """Begin afresh, with tables that have only their headers."""
    clear(folder, for_watch=record.get("command") == WATCH)
    for name in COLUMNS:
        with _open_table(table_path(folder, name), "w") as file:
            write_table(empty_table(name, Clock(), record.get("units", ())), file)
    write_record(folder, record)


def append(folder: Path, tables: Tables) -> None:
    """Add a window's rows."""
    for name in COLUMNS:
        if columns := tables.columns(name):
            with _open_table(table_path(folder, name), "r+") as file:
                # A folder that an earlier release began keeps its own columns.
                header = next(csv.reader(file), COLUMNS[name])
                file.seek(0, os.SEEK_END)
                file.write(rows_text(columns, header, tables.clock))


def save_checkpoint(folder: Path, state: Mapping[str, Any]) -> None:
    """Make the tables durable, then store a checkpoint that says how long each now is."""
    sizes = {}
    for name in COLUMNS:
        with _open_table(table_path(folder, name), "r+") as file:
            os.fsync(file.fileno())
            sizes[name] = os.fstat(file.fileno()).st_size
    checkpoint.save(folder / CHECKPOINT, {**state, "sizes": sizes})


def load_checkpoint(folder: Path) -> dict[str, Any]:
    """Read what `save_checkpoint` last stored."""
    state = migrations.migrate_checkpoint(checkpoint.load(folder / CHECKPOINT))
    if "sizes" not in state:
        raise InputError(
            f"{folder / CHECKPOINT} is a live checkpoint; open it with Estimator.restore"
        )
    return state


def _is_as_written(path: Path, size: int, next_window: int) -> bool:
    """Say whether a row ends at `size`, and whether what follows it is of a later window."""
    if not path.exists():
        return False
    with path.open("rb") as file:
        file.seek(size - 1)
        if file.read(1) != b"\n":
            return False
        window, comma, _ = file.readline().partition(b",")
    if path.stem in TIMED or not comma:  # no window is named
        return True
    if path.stem in _MAY_SKIP_WINDOWS:
        return window.isdigit() and int(window) >= next_window
    return window == b"%d" % next_window


def rewind(folder: Path, state: Mapping[str, Any]) -> None:
    """Drop what was written after the checkpoint, which is done again."""
    sizes = {table_path(folder, name): size for name, size in state["sizes"].items()}
    for path, size in sizes.items():
        if not _is_as_written(path, size, state["count"]):
            raise InputError(
                f"cannot resume: {path} was changed after the run wrote it. Start afresh."
            )
    for path, size in sizes.items():
        retrying(partial(os.truncate, path, size))
    add_missing_tables(folder, state)


def add_missing_tables(folder: Path, state: Mapping[str, Any]) -> None:
    """Write the tables that a folder did not have when its checkpoint was made."""
    if missing := COLUMNS.keys() - state["sizes"].keys():
        clock = Clock(**read_record(folder)["clock"])
        tables = migrations.added_tables(_load_table(folder, "windows", clock), clock)
        for name in missing:
            save_table(table_path(folder, name), tables[name])


def _whole_rows(text: bytes) -> bytes:
    """Cut off a row that is half written. A line break inside quotes ends no row."""
    end = text.rfind(b"\n") + 1
    quotes = text.count(b'"', 0, end)
    while quotes % 2:
        before = text.rfind(b"\n", 0, end - 1) + 1
        quotes -= text.count(b'"', before, end)
        end = before
    return text[:end]


def _load_table(folder: Path, name: str, clock: Clock, form: str | None = None) -> pd.DataFrame:
    """Read the whole rows of a table. It has the columns of `form`, if that is another table."""
    path = table_path(folder, name)
    try:
        text = io.BytesIO(_whole_rows(path.read_bytes()))
        return read_table(
            form or name, text, clock, migrations.ADDED_COLUMNS.get(name, frozenset())
        )
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
    except (ValueError, KeyError) as error:
        raise InputError(f"{path} is not as seqcal wrote it: {error}") from error


def _methods(record: Mapping[str, Any]) -> list[Method]:
    return [Method(**method) for method in migrations.methods_of(record)]


def _load_run(folder: Path, record: Mapping[str, Any], clock: Clock) -> Result:
    """Read the complete windows, also of a run that was killed or is still going."""
    windows = _load_table(folder, "windows", clock)
    names = [
        n for n in COLUMNS if n not in migrations.ADDED_TABLES or table_path(folder, n).exists()
    ]
    tables = {name: _load_table(folder, name, clock) for name in names if name != "windows"}
    if len(names) < len(COLUMNS):
        tables = migrations.added_tables(windows, clock) | tables
    for name, table in tables.items():
        key, last = ("time", "end") if name in TIMED else ("window", "window")
        tables[name] = table[table[key] <= windows[last].iloc[-1]] if len(windows) else table[:0]
    try:
        diagnostics = read_diagnostics(tables["diagnostics"])
    except (ValueError, TypeError) as error:
        path = table_path(folder, "diagnostics")
        raise InputError(f"{path} is not as seqcal wrote it: {error}") from error
    stored = Tables(tables | {"windows": windows}, clock)
    run = Result(stored, about=record, diagnostics=diagnostics, methods=_methods(record))
    return migrations.with_tracks_from_windows(run)


def _load_fit(folder: Path, record: Mapping[str, Any], clock: Clock) -> Result:
    tables = {name: _load_table(folder, name, clock) for name in ("tracks", "parameters")}
    for name in ("forecasts", "residuals", "door_flows"):
        form = "reconstructions" if name == "forecasts" else name
        exists = table_path(folder, name).exists()
        tables[name] = (
            _load_table(folder, name, clock, form) if exists else empty_table(form, clock)
        )
    arrays = checkpoint.load(folder / POSTERIOR) if (folder / POSTERIOR).exists() else {}
    if (folder / HISTORY).exists():
        arrays["history"] = checkpoint.load(folder / HISTORY)
    stages = arrays.pop("draws", ())
    doubts = record["doubts"]
    return Result(
        Tables(tables, clock),
        about=record,
        diagnostics=[Diagnostic(d["kind"], d["text"], filter(None, [d["zone"]])) for d in doubts],
        methods=_methods(record),
        chains=[dict(zip(stage["names"], stage["values"], strict=True)) for stage in stages],
        arrays={name: value for name, value in arrays.items() if name != "format"},
    )


def load_result(folder: Path) -> Result:
    """Read the output folder of a run or of a fit."""
    record = read_record(folder)
    load = _load_fit if is_fit(record) else _load_run
    return load(folder, record, Clock(**record["clock"]))


def save_result(folder: Path, result: Result) -> None:
    """Write a whole result, with no checkpoint. An earlier one moves to `previous`."""
    if result.has_windows:
        start(folder, result.about)
        for name in COLUMNS:
            save_table(table_path(folder, name), result.table(name))
        return
    clear(folder)
    for name in ("tracks", "parameters", "forecasts", "residuals", "door_flows"):
        if name in ("tracks", "parameters") or len(result.table(name)):
            save_table(table_path(folder, name), result.table(name))
    arrays = dict(result.arrays)
    if "history" in arrays:
        checkpoint.save(folder / HISTORY, dict(arrays.pop("history")))
    # Each stage's draws make one array, as an archive is slow with thousands.
    stages = [{"names": list(s), "values": np.array(list(s.values()))} for s in result.chains if s]
    checkpoint.save(folder / POSTERIOR, {"draws": stages, **arrays})
    write_record(folder, result.about)  # last, as it marks the tables as whole
