"""Take in tables whose columns already have types: DataFrames and Parquet files."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from seqcal.logs import limits
from seqcal.logs.headers import tidy
from seqcal.logs.log import quoted
from seqcal.logs.sheet import Cells, Sheet, SheetColumn, is_text, numbered, trimmed
from seqcal.util.errors import InputError

UNNAMED_INDEX = "(index)"


def read_parquet(data: bytes, source: str) -> Sheet:
    """Read the bytes of a Parquet file."""
    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        limits.check_shape(source, file.metadata.num_rows, file.metadata.num_columns)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        limits.check_bytes(source, sum(group.total_byte_size for group in groups))
        table = file.read()
        table.validate(full=True)
        frame = table.to_pandas()
    except (InputError, MemoryError):
        raise
    except Exception as error:  # damaged metadata can raise nearly anything
        raise InputError(
            f"{source}: this Parquet file is damaged or unfinished ({quoted(error)}). "
            "Export it again."
        ) from None
    return read_frame(frame, source)


def read_frame(frame: pd.DataFrame, source: str) -> Sheet:
    """Read a DataFrame, with its index as a column. Rows count from 1."""
    limits.check_shape(source, *frame.shape)
    names = [
        ":".join(filter(None, map(tidy, name))) if isinstance(name, tuple) else tidy(name)
        for name in frame.columns
    ]
    series = [frame.iloc[:, place] for place in range(len(names))]
    for level, name in reversed(list(enumerate(frame.index.names))):
        index = frame.index.get_level_values(level)
        counts_rows = isinstance(index, pd.RangeIndex) and index.step == 1
        if name is not None or not counts_rows:
            timed = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)
            timed |= index.dtype.kind == "f"
            header = tidy(name) if name is not None else "time" if timed else UNNAMED_INDEX
            if header not in names:
                names.insert(0, header)
                series.insert(0, pd.Series(index))
    columns = [
        SheetColumn(name, _as_cells(values), "s" if values.dtype.kind == "m" else None)
        for name, values in zip(numbered(names), series, strict=True)
    ]
    return Sheet(source, columns, np.arange(1, len(frame) + 1, dtype=np.int64))


def _as_cells(values: "pd.Series[float]") -> Cells:
    if isinstance(values.dtype, pd.PeriodDtype):
        return pa.array(pd.PeriodIndex(values).to_timestamp())
    if values.dtype.kind == "m":
        values = pd.Series(pd.TimedeltaIndex(values).total_seconds())
    try:
        cells = pa.array(values, from_pandas=True)
        if pa.types.is_dictionary(cells.type):
            cells = cells.cast(cells.type.value_type)
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        cells = pa.nulls(0)
    if is_text(cells):
        return trimmed(cells)
    # Arrow would take datetime objects with and without an offset for the same kind.
    if pa.types.is_timestamp(cells.type) and values.dtype.kind == "M":
        return cells
    if pa.types.is_float32(cells.type):  # by way of text, so that 21.3 stays 21.3
        return cells.cast(pa.string()).cast(pa.float64())
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    if any(is_kind(cells.type) for is_kind in kinds):
        return pc.cast(cells, pa.float64(), safe=False)
    texts = [
        None if missing else str(value).encode(errors="replace").decode()
        for value, missing in zip(values, values.isna(), strict=True)
    ]
    return trimmed(pa.array(texts, pa.large_string()))
