"""Plain data and arrays as one short piece of text, which data.js unpacks in the browser."""

import base64
import json
import zlib
from typing import Any

import numpy as np
from attrs import frozen

from seqcal.util.arrays import Floats


@frozen(eq=False)
class PackedArray:
    """An array of series along its last axis, each kept to `bits` binary digits.

    A series of one sign is stored as distances from its value nearest zero, so that a pressure of
    101325 ± 5 keeps its detail. Zero stays exactly zero, and what is not finite becomes NaN.
    """

    values: Floats
    bits: int = 10

    def to_bytes(self) -> bytes:
        """Return the series' bases and then the distances, as float32 split into byte planes."""
        rows = np.where(np.abs(self.values) < 1e37, self.values, np.nan)
        rows = rows.reshape(-1, rows.shape[-1])
        low = np.fmin.reduce(rows, axis=1)
        high = np.fmax.reduce(rows, axis=1)
        bases = np.where(low > 0, low, np.where(high < 0, high, 0)).astype("<f4")
        words = (rows - bases[:, None]).astype("<f4").view("<u4").ravel()
        if dropped := 23 - self.bits:
            words = (words + (1 << (dropped - 1))) >> dropped << dropped
        planes = np.append(bases.view("<u4"), words).astype("<u4").view(np.uint8).reshape(-1, 4)
        return planes.T.tobytes()


def pack(data: dict[str, Any]) -> str:
    """Encode a line of JSON and the blocks that it refers to. No user's text is left readable."""
    blocks = bytearray()

    def refer(item: PackedArray | Floats) -> Any:
        if not isinstance(item, PackedArray):
            return item.tolist()
        at = len(blocks)
        blocks.extend(item.to_bytes())
        return {"blockAt": at, "shape": item.values.shape}

    head = json.dumps(data, default=refer, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(zlib.compress(head.encode() + b"\n" + blocks, 3)).decode()
