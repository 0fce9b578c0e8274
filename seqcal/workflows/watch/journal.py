"""What has happened since the last checkpoint, as JSON Lines.

A checkpoint is too large to write for every message, and a message must be on disk before the
broker is told that it has arrived.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from seqcal.util.errors import InputError
from seqcal.util.files import check_format, replacing, retrying, writing
from seqcal.workflows.watch.feed import Batch, Message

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
