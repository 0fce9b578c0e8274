"""Draws as ArviZ data."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError

_DIVISION_SLASH = "\N{DIVISION SLASH}"


def to_arviz(draws: Mapping[str, Floats]) -> Any:
    """Put (chains, draws) arrays in the `posterior` group, each under its own name.

    The result is an `InferenceData` with ArviZ 0.x, and a `DataTree` with 1.x. That allows no
    "/" in a name, which there becomes the division slash U+2215.
    """
    posterior = {name: np.asarray(values) for name, values in draws.items()}
    for name in posterior.keys() & {"chain", "draw"}:
        raise InputError(f"ArviZ keeps the name '{name}' for a dimension; rename that parameter")
    shapes = {values.shape for values in posterior.values()}
    if len(shapes) != 1 or len(next(iter(shapes))) != 2:
        raise InputError(
            f"every parameter needs the same (chains, draws) shape, not {sorted(shapes)}"
        )
    try:
        import arviz  # slow, and it writes a cache file
    except ImportError as error:
        raise InputError("exporting draws needs ArviZ: pip install 'seqcal[arviz]'") from error

    with warnings.catch_warnings():
        # A short run of many walkers has more chains than draws.
        warnings.filterwarnings("ignore", "More chains|Found chain dimension to be longer")
        # Each version takes the other's call for something else, without complaint.
        if int(arviz.__version__.split(".")[0]) >= 1:
            return arviz.from_dict({"posterior": _without_slashes(posterior)})
        return arviz.from_dict(posterior=posterior)


def _without_slashes(posterior: Mapping[str, Floats]) -> dict[str, Floats]:
    """Rename variables that a `DataTree` would take for paths."""
    renamed: dict[str, Floats] = {}
    for name, values in posterior.items():
        if (allowed := name.replace("/", _DIVISION_SLASH)) in renamed:
            raise InputError(f"two parameters would both be '{allowed}' in ArviZ; rename one")
        renamed[allowed] = values
    return renamed
