"""Read spot counts: a log of `time`, `people` and, for several rooms, `zone`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from seqcal.core.intake import Source
from seqcal.core.readings import SpotCounts
from seqcal.logs import ReadOptions, read_log
from seqcal.logs.files import read_file
from seqcal.logs.frames import read_frame
from seqcal.logs.log import Remarks
from seqcal.logs.sheet import sample
from seqcal.util.errors import InputError, unknown
from seqcal.util.text import listed
from seqcal.util.times import Clock

_PEOPLE = "people"
_ZONE = "zone"


def _only_zone(source: Source, options: ReadOptions) -> str | None:
    """Return what a `zone` column says if that never changes. The reader then leaves it out."""
    if isinstance(source, pd.DataFrame):
        sheet = read_frame(source, "counts")
    else:
        sheet = read_file(Path(source), options, Remarks())
    cells = [sample(column.cells) for column in sheet.columns if column.header.casefold() == _ZONE]
    if not (cells and cells[0]):
        return None
    return f"{cells[0][0]:g}" if isinstance(cells[0][0], float) else str(cells[0][0])


def _zone_of(named: str | None, zones: Sequence[str], place: str) -> str:
    if named is None and len(zones) > 1:
        raise InputError(
            f"{place}: add a column `zone`, to say which of {listed(zones)} was counted"
        )
    if named is not None and named not in zones:
        raise unknown(_ZONE, named, zones, place)
    return named or zones[0]


def read_counts(
    source: Source, zones: Sequence[str], clock: Clock, dayfirst: bool | None = None
) -> tuple[dict[str, SpotCounts], Sequence[str]]:
    """Return counts of these zones, and the reader's warnings.

    Times without an offset are in the readings' time zone.
    """
    place = "counts" if isinstance(source, pd.DataFrame) else str(source)
    options = ReadOptions(timezone=clock.zone, dayfirst=dayfirst, on_change=False)
    log = read_log(source, options)
    table = log.table
    own = Clock.of(table.index)
    if own.describe() != clock.describe():
        raise InputError(
            f"{place}: its times are {own.describe()}, but the readings' are {clock.describe()}. "
            "Write both in one way, or name the readings' zone with --timezone."
        )
    counts = {}
    for name, series in table.items():
        named, _, label = str(name).rpartition(":")
        if label.casefold() != _PEOPLE or (people := series.dropna()).empty:
            continue
        if (people < 0).any():
            raise InputError(f"{place}: {people.min():g} people at {people.idxmin()} is no count")
        zone = _zone_of(named or _only_zone(source, options), zones, place)
        counts[zone] = SpotCounts(clock.seconds(people.index), np.asarray(people, float))
    if not counts:
        raise unknown("column", _PEOPLE, map(str, table.columns), place)
    return counts, log.warnings
