"""Evenly spread points. SciPy has them too, in a module that takes half a second to import."""

from itertools import count, islice

import numpy as np

from seqcal.util.arrays import Floats


def halton(points: int, dimensions: int) -> Floats:
    """Return the first (points, dimensions) of Halton's sequence, which starts at the origin."""
    primes = (n for n in count(2) if all(n % factor for factor in range(2, n)))
    bases = np.array(list(islice(primes, dimensions)), dtype=np.int64)
    rest = np.tile(np.arange(points)[:, None], dimensions)
    place_value = np.ones(dimensions)
    shares = np.zeros((points, dimensions))
    while rest.any():
        rest, digits = np.divmod(rest, bases)
        place_value /= bases
        shares += digits * place_value
    return shares
