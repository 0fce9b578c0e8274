"""The normal scores from which paths are drawn, linked in time as the posterior says.

A draw has the same scores at the same moment in every window of a run, and in every part of a long
log. So chance adds no zigzag to a track, and an error that lasts does not average out.
"""

import zlib
from collections.abc import Mapping
from functools import cache

import numpy as np
from attrs import field, frozen
from scipy.special import ndtri

from seqcal.engines.rooms.posterior import PERSISTENCE
from seqcal.util.arrays import Floats, Ints, Singles

DRAWS = 128
_PERIOD = 1250  # rows after which the scores repeat; no multiple of a day
_FARTHEST = 3.0  # standard deviations


def even_shares(count: int) -> Floats:
    """Return the middles of so many equal parts of the unit interval."""
    return (np.arange(count) + 0.5) / count


@cache
def _processes() -> Singles:
    """Return (parts, DRAWS, _PERIOD) periodic Gaussian processes, for the parts that fade."""
    lag = np.minimum(np.arange(_PERIOD), _PERIOD - np.arange(_PERIOD))
    spectra = np.fft.rfft(np.exp(-lag / np.array(PERSISTENCE[1:])[:, None, None])).real
    white = np.random.default_rng(0).standard_normal((len(spectra), DRAWS // 2, _PERIOD))
    half = np.fft.irfft(np.sqrt(spectra.clip(0)) * np.fft.rfft(white), _PERIOD)
    half /= np.sqrt((half**2).mean(axis=1, keepdims=True))
    return np.concatenate([half, -half], axis=1).astype(np.float32)


@frozen
class Scores:
    """Standard normal scores for one room, by name. Those of different names are independent.

    `chosen` replaces the scores that last, where head counts have told something of them.
    """

    _seed: int
    _room: str = ""
    _place: float = 0.5
    chosen: Mapping[str, Singles] = field(factory=dict)

    def variants(self, count: int) -> list["Scores"]:
        """Return further scores, whose strata together are so many times finer."""
        return [Scores(self._seed, f"{self._room} {place}", place) for place in even_shares(count)]

    def strata(self) -> Floats:
        """Return a number in each of `DRAWS` equal parts of the unit interval, in order."""
        return (np.arange(DRAWS) + self._place) / DRAWS

    def _rng(self, name: str) -> np.random.Generator:
        return np.random.default_rng([self._seed, zlib.crc32(f"{self._room} {name}".encode())])

    def shares(self, name: str, count: int = DRAWS) -> Floats:
        """Return a Latin hypercube's column of uniform numbers."""
        return self._rng(name).permutation(even_shares(count))

    def lasting(self, name: str) -> Singles:
        """Return (DRAWS, 1) scores that hold for the whole log."""
        if name in self.chosen:
            return self.chosen[name]
        return np.asarray(ndtri(self.shares(name)), np.float32)[:, None]

    def paths(self, name: str, rows: Ints, loadings: Singles) -> Singles:
        """Return (DRAWS, rows) scores, given the rows' numbers and their (parts, rows) loadings."""
        rng = self._rng(f"fading {name}")
        scores = np.zeros((DRAWS, len(rows)), np.float32)
        for process, loading in zip(_processes(), loadings[1:], strict=True):
            scores += loading * process.take((rows + rng.integers(_PERIOD)) % _PERIOD, axis=1)
        scores = scores[rng.permutation(DRAWS)] + loadings[0] * self.lasting(name)
        return np.asarray(scores.clip(-_FARTHEST, _FARTHEST))
