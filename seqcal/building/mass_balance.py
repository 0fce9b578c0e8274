"""The CO2 balance of one well-mixed room, solved exactly: dc/dt = supply - air changes * c.

Times are hours, concentrations ppm, and a supply is ppm an hour. Forecasts of ordinary rooms,
replays and what-ifs all use these functions.
"""

from typing import Any

import numpy as np
from scipy.linalg.blas import dtbsv
from scipy.special import exprel

from seqcal.util.arrays import Floats, as_floats
from seqcal.util.times import HOUR

LEAST_AIR = 1e-6  # air changes an hour, so that a sealed room needs no case of its own
_PPM = 1e6
# The standard atmosphere: pressure falls as (1 - lapse * metres) ** power.
_LAPSE = 2.25577e-5
_POWER = 5.25588


def pressure_ratio(altitude: float) -> float:
    """Return the air's pressure at this many metres, over that at sea level."""
    return float((1 - _LAPSE * altitude) ** _POWER)


def source_rate(exhaled: Any, volume: float) -> Any:
    """Return the supply from a source of so many m³/s of pure CO2."""
    return exhaled * _PPM * HOUR / volume


def balance_step(
    air_changes: Any, hours: Any, supply: Any, final_supply: Any = None
) -> tuple[Any, Any]:
    """Return `kept` and `gained`, so that a concentration c becomes kept * c + gained.

    The supply is constant over the step, or goes in a straight line to `final_supply`.
    """
    rate = np.maximum(air_changes, LEAST_AIR)
    kept = np.exp(-rate * hours)
    mean_kept = exprel(-rate * hours)
    gained = supply * hours * mean_kept
    if final_supply is not None:
        gained = gained + (final_supply - supply) * (1 - mean_kept) / rate
    return kept, gained


def co2_trajectory(start: Any, kept: Floats, gained: Floats) -> Floats:
    """Return the concentration after each of some steps, which run along the first axis."""
    factors, terms = (np.moveaxis(each, 0, -1).copy() for each in np.broadcast_arrays(kept, gained))
    terms[..., 0] += factors[..., 0] * start
    factors[..., 0] = 0  # which parts one series from the one before
    # All the series together are one bidiagonal system of equations.
    bands = np.ones((2, terms.size), order="F")
    bands[1, :-1] = -factors.ravel()[1:]
    solved = dtbsv(1, bands, terms.ravel(), lower=1, diag=1)
    return np.moveaxis(as_floats(solved).reshape(terms.shape), -1, 0)


def hours_to_reach(start: Any, level: Any, air_changes: Any, supply: Any) -> Floats:
    """Return how long a concentration takes to rise to a level; infinity if it settles below."""
    steady = supply / air_changes
    with np.errstate(divide="ignore", invalid="ignore"):
        hours = np.log((steady - start) / (steady - level)) / air_changes
    return np.where(steady > level, hours, np.inf)
