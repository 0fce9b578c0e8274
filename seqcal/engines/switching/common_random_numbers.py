"""Common random numbers: the same in every window, so that chance adds no zigzag to a track."""

from functools import lru_cache
from zlib import crc32

import numpy as np
from scipy.special import ndtri

from seqcal.engines.switching.paths import DRAWS, PATHS
from seqcal.kernels.vector import LANES
from seqcal.util.arrays import Floats

_DEGREES = 3  # of Student's t, as in the filter


def _rng(name: str) -> np.random.Generator:
    return np.random.default_rng(crc32(name.encode(errors="replace")))


@lru_cache(maxsize=4096)
def common_normals(name: str) -> Floats:
    """Return `PATHS` standard normal draws. The first `LANES` and `DRAWS` are evenly spread."""
    rng = _rng(name)
    counts = (LANES, DRAWS - LANES, PATHS - DRAWS)
    blocks = [ndtri((rng.permutation(count) + 0.5) / count) for count in counts]
    return np.concatenate([block / block.std() for block in blocks])


@lru_cache(maxsize=16)
def common_errors(name: str, rows: int) -> Floats:
    """Return (rows, paths) errors with heavy tails."""
    return _rng(name).standard_t(_DEGREES, (rows, PATHS))


class DrawsOrPrior(dict[str, Floats]):
    """Standard coordinates by name. What no refit has is drawn from its prior."""

    def __missing__(self, name: str) -> Floats:
        return common_normals(name)
