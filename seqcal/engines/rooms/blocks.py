"""Cut a log of any length into the blocks of rows that the network reads at once.

The network was trained on logs of up to a week. Each block of a longer one has its own posterior,
so a room may change with the seasons, and a long log is no surer of itself than a week's.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from seqcal.engines.rooms.observations import ROW, ROWS_AN_HOUR
from seqcal.util.arrays import Floats, Ints
from seqcal.util.times import HOUR

WEEK = 7 * 24  # hours
CONTEXT = 16  # hours before a row, beyond which only the summary of the log matters
_MARGIN = 8  # hours by which a block is read beyond its ends
_OVERRUN = 0.15  # weeks, for which no further block is begun
_MOST_HOURS = 3 * WEEK  # in a block, with those around its gaps


class Block(NamedTuple):
    """The seconds at which some rows begin, and the rows among them that are wanted."""

    starts: Floats
    wanted: slice


def rows_of(origin: float, hours: Ints) -> Floats:
    """Return the starts of the rows in some hours, which are counted from `origin`."""
    return np.asarray(origin + HOUR * hours[:, None] + ROW * np.arange(ROWS_AN_HOUR)).ravel()


def hours_read(origin: float, times: Floats) -> Ints:
    return np.unique((times - origin) // HOUR).astype(np.int64)


def with_surroundings(hours: Ints) -> Ints:
    """Add the hours around those that were read. The middle of a long gap is left out."""
    near = np.unique(hours[:, None] + np.arange(-_MARGIN - 1, _MARGIN + 2))
    return np.asarray(near[(near >= hours[0] - 1) & (near <= hours[-1] + 1)])


def blocks_of(origin: float, times: Floats) -> Iterator[Block]:
    """Cover some readings with blocks of about equal length."""
    read = hours_read(origin, times)
    hours = with_surroundings(read)
    # Readings that are two hours apart also cover the hour between them.
    size = np.cumsum(np.maximum(np.isin(hours, [read, read + 1]) / WEEK, 1 / _MOST_HOURS))
    count = math.ceil(size[-1] - _OVERRUN)
    count = max(count, 1)
    cuts = [0, *np.searchsorted(size, size[-1] * np.arange(1, count) / count), len(hours)]
    for first, end in pairwise(cuts):
        before = min(first, _MARGIN)
        wanted = slice(ROWS_AN_HOUR * before, ROWS_AN_HOUR * (before + end - first))
        yield Block(rows_of(origin, hours[first - before : end + _MARGIN]), wanted)


def blocks_between(origin: float, times: Floats, cuts: Sequence[float]) -> Iterator[Block]:
    """Cover some readings with blocks, none of which spans the seconds at which they are cut."""
    for first, end in pairwise([-np.inf, *cuts, np.inf]):
        own = times[(times >= first) & (times < end)]
        for starts, wanted in blocks_of(origin, own) if len(own) else ():
            lowest, highest = np.searchsorted(starts, [first, end])
            rows = range(len(starts))[wanted]
            yield Block(starts, slice(max(rows.start, lowest), min(rows.stop, highest)))


def blocks_ahead(origin: float, last_reading: float, times: Floats) -> Iterator[Block]:
    """Cover some later times. Each block begins with the last hours that were read."""
    latest = int((last_reading - origin) // HOUR)
    context = np.arange(latest - CONTEXT, latest + 1)
    ahead = hours_read(origin, times)
    for first in range(ahead[0], ahead[-1] + 2, WEEK):
        end = min(first + WEEK, ahead[-1] + 2)
        hours = np.union1d(context, np.arange(first - _MARGIN, end))
        yield Block(
            rows_of(origin, hours), slice(ROWS_AN_HOUR * int(np.searchsorted(hours, first)), None)
        )
