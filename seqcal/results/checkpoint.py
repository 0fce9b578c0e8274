"""Nested arrays and plain data in one file, written atomically and without pickle."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from seqcal.util.errors import InputError
from seqcal.util.files import check_format, replacing

FORMAT = 3


def save(path: Path, state: dict[str, Any]) -> None:
    """Write an .npz archive whose `state` entry is JSON that refers to the other entries."""
    arrays: dict[str, Any] = {}

    def refer(array: Any) -> dict[str, str]:
        arrays[name := f"array{len(arrays)}"] = np.asarray(array)
        return {"$array": name}

    text = json.dumps({"format": FORMAT, **state}, default=refer)
    with replacing(path) as file:
        np.savez(file, state=np.frombuffer(text.encode(), np.uint8), **arrays)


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
