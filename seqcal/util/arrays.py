"""Names for the array types used throughout, and converters to them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Columns = dict[str, Any]
"""A table in the making: an array or a list for each column."""


def as_floats(values: ArrayLike) -> Floats:
    return np.asarray(values, dtype=np.float64)


def as_singles(values: ArrayLike) -> Singles:
    return np.asarray(values, dtype=np.float32)


def as_tuple(items: Iterable[Any]) -> tuple[Any, ...]:
    """Convert a field. With `tuple` itself, type checkers would refuse every argument."""
    return tuple(items)
