"""The output folder of `watch`: that of a run, with the readings and a journal of messages."""

import csv
import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from seqcal.app.watch.feed import Batch, Message
from seqcal.results import folder
from seqcal.results.tables import COLUMNS
from seqcal.util.errors import InputError
from seqcal.util.files import check_format, rename, replacing, retrying, writing
from seqcal.util.text import as_text
from seqcal.util.times import time_text

FORMAT = 1
_BYTES_AS_TEXT = "latin-1"  # which has a character for every byte


def batch_entry(batch: Batch) -> dict[str, Any]:
    """Return a batch of messages as plain data."""
    messages = [
        [topic, None if payload is None else payload.decode(_BYTES_AS_TEXT), *rest]
        for topic, payload, *rest in batch.messages
    ]
    return {"now": batch.now, "messages": messages, "overflow": batch.overflow, "last": batch.last}


def entry_batch(entry: Mapping[str, Any]) -> Batch:
    """Invert `batch_entry`."""
    messages = [
        Message(topic, None if text is None else text.encode(_BYTES_AS_TEXT), *rest)
        for topic, text, *rest in entry["messages"]
    ]
    return Batch(entry["now"], messages, overflow=entry["overflow"], last=entry["last"])


class Journal:
    """A file whose first line names the checkpoint that it follows.

    Attributes
    ----------
    size
        The bytes written since `begin`.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self.size = 0

    def begin(self, checkpoint: int) -> None:
        """Start afresh, after the checkpoint of this number."""
        with replacing(self._path) as file:
            file.write(json.dumps({"format": FORMAT, "checkpoint": checkpoint}).encode() + b"\n")
        self.size = 0

    def append(self, entry: Mapping[str, Any]) -> None:
        """Add an entry, and wait until it is on disk."""
        line = json.dumps(entry, separators=(",", ":")).encode() + b"\n"
        with writing(self._path), retrying(lambda: self._path.open("ab")) as file:
            file.write(line)
            file.flush()
            os.fsync(file.fileno())
        self.size += len(line)

    def entries(self, checkpoint: int) -> list[dict[str, Any]]:
        """Return what followed a checkpoint. A half-written last line was never acknowledged."""
        try:
            *lines, _ = self._path.read_bytes().split(b"\n")
            heading, *entries = map(json.loads, lines)
            found = heading["format"]
            follows = heading["checkpoint"]
        except FileNotFoundError:
            return []
        except OSError as error:
            raise InputError(f"{self._path} cannot be read: {error.strerror}") from error
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{self._path} is damaged. Remove it to go on from the checkpoint, without the "
                "messages that came after that."
            ) from error
        check_format(self._path, found, FORMAT)
        return entries if follows == checkpoint else []


class WatchFolder:
    """Keeps the tables, the readings and the checkpoint in step.

    The tracks, the readings, and the other tables together may each hold `most_bytes`. They then
    move to the subfolder `older`, in place of what was there.

    Attributes
    ----------
    checkpoints
        How many have been written.
    """

    def __init__(self, path: Path, most_bytes: float) -> None:
        self.path = path
        self.checkpoints = 0
        self._most_bytes = most_bytes
        self._readings = path / folder.READINGS
        details = [folder.table_path(path, name) for name in COLUMNS if name != "tracks"]
        self._groups = [[folder.table_path(path, "tracks")], [self._readings], details]

    def load(self) -> dict[str, Any] | None:
        """Return the checkpoint of an earlier `watch`, if there is one."""
        if not (self.path / folder.CHECKPOINT).exists():
            return None
        state = folder.load_checkpoint(self.path)
        if folder.WATCH not in state:
            return None
        check_format(self.path / folder.CHECKPOINT, state[folder.WATCH]["format"], FORMAT)
        return state

    def rewind(self, state: Mapping[str, Any]) -> None:
        """Drop what was written after a checkpoint, which the journal then brings back."""
        own = state[folder.WATCH]
        self.checkpoints = own["checkpoint"]
        if own["moving"]:  # no row has been written since
            self._move([self.path / name for name in own["moving"]])
            folder.add_missing_tables(self.path, state)
            self._save(state, own, [])
            return
        if _size(self._readings) < own["readings"]:
            raise InputError(
                f"cannot resume: {self._readings} was changed after it was written. Start afresh."
            )
        folder.rewind(self.path, state)
        if self._readings.exists():
            retrying(lambda: os.truncate(self._readings, own["readings"]))

    def append_readings(self, rows: pd.DataFrame) -> None:
        """Add rows to a log that `run` and `fit` can read."""
        with retrying(lambda: self._readings.open("a", encoding="utf-8", newline="")) as file:
            writer = csv.writer(file, lineterminator="\n")
            if not file.tell():
                writer.writerow(["time", *map(as_text, rows.columns)])
            for time, values in zip(rows.index, rows.to_numpy(), strict=True):
                cells = ["" if math.isnan(value) else value for value in values.tolist()]
                writer.writerow([time_text(time), *cells])

    def full_files(self) -> list[Path]:
        """List the files that are due to move."""
        full = (group for group in self._groups if sum(map(_size, group)) > self._most_bytes)
        return [path for group in full for path in group]

    def save(self, session: Mapping[str, Any], own: Mapping[str, Any]) -> None:
        """Write a checkpoint of the session's state and the service's own, and move full files."""
        if full := self.full_files():
            # With this checkpoint, a kill in the middle of the move does no harm.
            self._save(session, own, full)
            self._move(full)
        self._save(session, own, [])

    def _save(
        self, session: Mapping[str, Any], own: Mapping[str, Any], moving: Sequence[Path]
    ) -> None:
        if self._readings.exists():
            with retrying(lambda: self._readings.open("r+b")) as file:
                os.fsync(file.fileno())
        self.checkpoints += 1
        files = {
            "format": FORMAT,
            "checkpoint": self.checkpoints,
            "readings": _size(self._readings),
            "moving": [path.name for path in moving],
        }
        folder.save_checkpoint(self.path, {**session, folder.WATCH: {**own, **files}})

    def _move(self, paths: Sequence[Path]) -> None:
        """Leave each file with its header alone. Doing so twice changes nothing."""
        (self.path / folder.OLDER).mkdir(exist_ok=True)
        for path in paths:
            older = self.path / folder.OLDER / path.name
            with (path if path.exists() else older).open("rb") as file:
                header = file.readline()
            if _size(path) > len(header):
                rename(path, older)
            with replacing(path) as file:
                file.write(header)


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0
