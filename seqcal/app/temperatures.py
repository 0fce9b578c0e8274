"""The temperatures that a fit keeps, from which its answers work out the heat that air took."""

from typing import Any

import numpy as np
import pandas as pd

from seqcal.building.spec import AMBIENT, Building, Column
from seqcal.core.intake import ColumnReader, Source
from seqcal.core.model import ColumnRules
from seqcal.util.arrays import Floats
from seqcal.util.times import HOUR, Clock

_POSSIBLE = (-70.0, 70.0)  # °C


def _hourly(seconds: Floats, values: Floats) -> Floats:
    """Return (2, hours): the mean time and the mean value in each hour that has one."""
    read = pd.DataFrame({"time": seconds, "value": values}).dropna()
    return read.groupby(read["time"] // HOUR).mean().to_numpy().T


def temperatures(
    building: Building, source: Source, times: Floats, clock: Clock
) -> list[list[Any]]:
    """List the ambient and each zone that has a thermometer, with its hourly times and values.

    There are none unless the outdoor temperature is stated or logged. `times` are the log's.
    """
    outdoor = building.ambient.temperature
    columns = {n: c for n, zone in building.zones.items() for c in zone.columns("temperature")[:1]}
    found = {}
    if isinstance(outdoor, int | float):
        found[AMBIENT] = _hourly(times, np.full(len(times), float(outdoor)))
    elif isinstance(outdoor, Column) and outdoor == Column(outdoor.column):
        columns[AMBIENT] = outdoor.column
    else:
        return []
    if columns:
        kinds = dict.fromkeys(columns.values(), "temperature")
        rules = ColumnRules(
            quantities=kinds, converted=kinds, ranges=dict.fromkeys(kinds, _POSSIBLE)
        )
        table = ColumnReader(list(columns.values()), rules).read(source)
        seconds = clock.seconds(table.times)
        found |= {n: _hourly(seconds, x) for n, x in zip(columns, table.values.T, strict=True)}
    return [[name, *series] for name, series in found.items() if series.size]
