"""An output folder, written window by window so that a kill at any moment loses one at most."""

import io
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from seqcal.results import checkpoint
from seqcal.results.tables import COLUMNS, make_table, read_table, write_table
from seqcal.util.clock import Clock
from seqcal.util.errors import InputError

FORMAT = 1
CHECKPOINT, RECORD, PICTURE, REPORT = "checkpoint.npz", "run.json", "tracks.png", "report.html"


def table_path(folder: Path, name: str) -> Path:
    # Each window's view of the changes; changes.csv lists every change once.
    return folder / ("window_changes.csv" if name == "changes" else f"{name}.csv")


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Turn file errors into InputError."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write to {error.filename or folder}: {error.strerror or error}"
        ) from error


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create the folder, and keep other runs out of it."""
    lock = FileLock(folder / ".lock", timeout=0)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            held = lock.acquire()
        except Timeout:
            raise InputError(
                f"another run is writing to {folder}; wait for it, or choose another folder"
            ) from None
    with held:
        yield


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Hold the folder while writing to it."""
    with locked(folder), writing(folder):
        yield


def write_record(folder: Path, record: Mapping[str, Any]) -> None:
    with checkpoint.replacing(folder / RECORD) as file:
        file.write(json.dumps({"format": FORMAT, **record}, indent=1, ensure_ascii=False).encode())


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
    checkpoint.check_format(folder / RECORD, found, FORMAT)
    try:
        Clock(**record["clock"]).times([])
        _ = record["name"], record["simulated"], [*record["notes"]]
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder / RECORD} is damaged: {error!r}") from error
    return record


def start(folder: Path, record: Mapping[str, Any]) -> None:
    """Begin afresh. An earlier run's files move to `previous`, and nothing else is touched."""
    names = [
        CHECKPOINT,
        *(table_path(folder, name).name for name in COLUMNS),
        "changes.csv",
        PICTURE,
        REPORT,
        RECORD,
    ]
    if old := [folder / name for name in names if (folder / name).exists()]:
        aside = folder / "previous"
        for number in range(2, len(os.listdir(folder)) + 3):
            aside = folder / f"previous-{number}" if aside.exists() else aside
        aside.mkdir()
        for path in old:
            path.replace(aside / path.name)
    for name in COLUMNS:
        with table_path(folder, name).open("w", encoding="utf-8", newline="") as file:
            write_table(make_table(name, {}, Clock()), file, header=True)
    write_record(folder, record)


def append(folder: Path, tables: Mapping[str, pd.DataFrame], state: dict[str, Any]) -> None:
    """Add a window's rows, then a checkpoint that says how long each file now is."""
    for name in COLUMNS:
        if len(tables[name]):
            with table_path(folder, name).open("a", encoding="utf-8", newline="") as file:
                write_table(tables[name], file, header=False)
                file.flush()
                os.fsync(file.fileno())
    sizes = {name: table_path(folder, name).stat().st_size for name in COLUMNS}
    checkpoint.save(folder / CHECKPOINT, {**state, "sizes": sizes})


def load_checkpoint(folder: Path) -> dict[str, Any]:
    """Read what `append` last stored."""
    state = checkpoint.load(folder / CHECKPOINT)
    if "sizes" not in state:
        raise InputError(
            f"{folder / CHECKPOINT} is a live checkpoint; open it with Estimator.restore"
        )
    return state


def rewind(folder: Path, state: Mapping[str, Any]) -> None:
    """Drop what was written after the checkpoint: at most one window, which is done again."""
    for name, size in state["sizes"].items():
        path = table_path(folder, name)
        with path.open("rb") if path.exists() else io.BytesIO() as file:
            file.seek(size - 1)
            ending, tail = file.read(1), file.read(24)
        if ending != b"\n" or not (
            f"{state['count']},".encode().startswith(tail[: len(str(state["count"])) + 1])
        ):
            raise InputError(
                f"cannot resume: {path} was changed after the run wrote it. Start afresh."
            )
    for name, size in state["sizes"].items():
        os.truncate(table_path(folder, name), size)


def _whole_rows(text: bytes) -> bytes:
    """Cut off a row that is half written. A line break inside quotes ends no row."""
    end = text.rfind(b"\n") + 1
    quotes = text.count(b'"', 0, end)
    while quotes % 2:
        before = text.rfind(b"\n", 0, end - 1) + 1
        end, quotes = before, quotes - text.count(b'"', before, end)
    return text[:end]


def read_tables(folder: Path, clock: Clock) -> dict[str, pd.DataFrame]:
    """Read the complete windows, also of a run that was killed or is still going."""
    tables: dict[str, pd.DataFrame] = {}
    for name in reversed(COLUMNS):
        path = table_path(folder, name)
        try:
            table = read_table(name, io.BytesIO(_whole_rows(path.read_bytes())), clock)
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}") from error
        except (ValueError, KeyError) as error:
            raise InputError(f"{path} is not as seqcal wrote it: {error}") from error
        tables[name] = (
            table if name == "windows" else table[table["window"].isin(tables["windows"]["window"])]
        )
    return tables
