"""Nested arrays and plain data in one file, written atomically and without pickle."""

import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from seqcal.util.errors import InputError

FORMAT = 1


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write a file so that a crash at any moment leaves either the old or the new one."""
    draft = path.parent / f".{path.name}.part"
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def check_format(path: Path, found: Any, known: int) -> None:
    """Refuse what a later release wrote."""
    if not isinstance(found, int) or found > known:
        raise InputError(
            f"{path} has format {found}, and this seqcal reads up to {known}; upgrade seqcal"
        )


def save(path: Path, state: dict[str, Any]) -> None:
    """Write an .npz archive whose `state` entry is JSON that refers to the other entries."""
    arrays: dict[str, Any] = {}

    def refer(array: Any) -> dict[str, str]:
        arrays[name := f"array{len(arrays)}"] = np.asarray(array)
        return {"$array": name}

    text = json.dumps({"format": FORMAT, **state}, default=refer)
    try:
        with replacing(path) as file:
            np.savez(file, state=np.frombuffer(text.encode(), np.uint8), **arrays)
    except OSError as error:
        raise InputError(f"cannot write to {path}: {error.strerror or error}") from error


def load(path: Path) -> dict[str, Any]:
    """Invert `save`."""
    try:
        stored = io.BytesIO(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}") from error
    try:
        with np.load(stored, allow_pickle=False) as archive:
            state: dict[str, Any] = json.loads(
                archive["state"].tobytes(),
                object_hook=lambda item: (
                    archive[item["$array"]] if isinstance(item.get("$array"), str) else item
                ),
            )
        found = state["format"]
    except Exception as error:  # a damaged archive can raise nearly anything
        raise InputError(f"{path} is damaged, or is not a seqcal checkpoint") from error
    check_format(path, found, FORMAT)
    return state
