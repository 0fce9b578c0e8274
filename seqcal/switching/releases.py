"""Find CO2 that people cannot have given off: a stove, a tracer gas, dry ice."""

import numpy as np

from seqcal.util.arrays import Bools, Floats

_TOO_FAST = 2.0  # times the rise that the most people could cause, with no ventilation
_STILL_FAST = 0.5  # of that limit, while a release goes on
_IN_NOISES = 10.0  # median changes from one row to the next
_LEAST_RISE = 350.0  # ppm in the whole release


def stretches(marked: Bools) -> list[tuple[int, int]]:
    """List the first row of each marked stretch, and the first row after it."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def find_releases(values: Floats, usable: Bools, most_exhaled: Floats) -> Bools:
    """Mark the steps of each release. `most_exhaled` is in ppm a step."""
    rise = np.where(usable, np.diff(values, prepend=values[0]), 0.0)
    noise = np.median(np.abs(np.diff(rise)))
    limit = np.maximum(_TOO_FAST * most_exhaled, _IN_NOISES * noise)
    released = np.zeros(len(values), dtype=bool)
    for first, end in stretches(rise > _STILL_FAST * limit):
        if (rise > limit)[first:end].any() and rise[first:end].sum() >= _LEAST_RISE:
            released[first:end] = True
    return released
