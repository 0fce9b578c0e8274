"""A fit's draws, as they are stored: one block for each part that has its own chains."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqcal.util.arrays import Floats


def pack_draws(draws: Mapping[str, Floats]) -> dict[str, Any]:
    """Put (chains, draws) arrays in one, as an archive is slow with thousands."""
    return {"names": list(draws), "values": np.array(list(draws.values()))}


def unpack_draws(block: Mapping[str, Any]) -> dict[str, Floats]:
    return dict(zip(block["names"], block["values"], strict=True))
