"""Write a log as plain CSV that reads back the same."""

import csv
import io
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from seqcal.logs.log import Log
from seqcal.logs.sheet import Cells, numbered
from seqcal.util.text import as_text

_CELLS_PER_BLOCK = 1_000_000


def csv_blocks(log: Log) -> Iterator[bytes]:
    """Yield the table as UTF-8: `time` in ISO 8601 or seconds, then one column a series."""
    header = io.StringIO()
    labels = numbered(["time", *(series.label for series in log.series.values())])
    csv.writer(header, lineterminator="\n").writerow(map(as_text, labels))
    yield header.getvalue().encode()
    times = _times(log.table.index)
    length = _CELLS_PER_BLOCK // len(labels)
    plain = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    for start in range(0, len(times), length):
        values = log.table.iloc[start : start + length].to_numpy().T
        columns = [pa.array(column, from_pandas=True) for column in values]
        block = io.BytesIO()
        table = pa.table([times[start : start + length], *columns], names=labels)
        pyarrow.csv.write_csv(table, block, plain)
        yield block.getvalue()


def _times(index: "pd.Index[float]") -> Cells:
    if not isinstance(index, pd.DatetimeIndex):
        return pa.array(index.to_numpy())
    wall = index.tz_localize(None).as_unit("us").to_numpy()
    fractions = wall.view(np.int64) % 1_000_000
    # One precision for all rows, since many programs take the first row's form for the rest.
    if (fractions % 1000).any():
        texts = np.datetime_as_string(wall, "us")
    else:
        texts = np.datetime_as_string(wall, "ms" if fractions.any() else "s")
    if index.tz is not None and len(index):
        east = (wall - index.tz_convert(None).to_numpy()) // np.timedelta64(1, "m")
        minutes, which = np.unique(east, return_inverse=True)
        offsets = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in minutes]
        texts = np.char.add(texts, np.array(offsets)[which])
    return pa.array(texts, pa.string())
