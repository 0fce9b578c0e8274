"""The result tables: their columns, and their form as CSV files."""

import csv
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from seqcal.util.clock import Clock, format_times
from seqcal.util.spreadsheet import as_text, from_text

_BANDS = "window time zone quantity mean lower upper reading_lower reading_upper"
_HEADERS = {
    "estimates": "window start end parameter unit mean sd lower upper ess r_hat "
    "prior_lower prior_upper informed",
    "forecasts": _BANDS,
    "reconstructions": f"{_BANDS} observed",
    "rooms": "window end zone occupancy occupied air_changes air_changes_lower air_changes_upper "
    "total_air_changes litres_per_person",
    "changes": "window time zone parameter before after probability earliest latest",
    # Last, so that a window which is listed here is complete in the other files.
    "windows": "window start end converged seconds misfit nrmse_co2 nrmse_temperature "
    "forecast_nrmse_co2 forecast_nrmse_temperature whiteness residual_ratio min_ess max_r_hat "
    "acceptance divergences pareto_k assumed warnings min_tail_ess",
}
COLUMNS = {name: header.split() for name, header in _HEADERS.items()}
# Tables that are written whole, and have no windows.
_WHOLE_HEADERS = {
    "tracks": "time zone occupancy occupancy_lower occupancy_upper occupied air_changes "
    "air_changes_lower air_changes_upper co2 other_source",
    "parameters": "parameter unit mean sd lower upper informed",
}
WHOLE = {name: header.split() for name, header in _WHOLE_HEADERS.items()}
TIMES = {"start", "end", "time", "earliest", "latest"}
TEXT = {"parameter", "unit", "zone", "quantity", "assumed", "warnings"}
_TYPES = {"window": int} | dict.fromkeys(["converged", "misfit", "informed", "other_source"], bool)
_ALL = COLUMNS | WHOLE


# `windows` has these two columns for each of a model's quantities, named by adding the quantity.
FIT_ERROR = "nrmse_"
FORECAST_ERROR = "forecast_nrmse_"
_ADDED_LATER = {"min_tail_ess"}  # which the folders of earlier releases lack


def _with_errors(name: str, offered: Iterable[str]) -> list[str]:
    """List a table's columns, and after them those of errors among the ones offered."""
    errors = [column for column in offered if column.startswith((FIT_ERROR, FORECAST_ERROR))]
    return list(dict.fromkeys([*_ALL[name], *errors]))


def empty_table(name: str, clock: Clock, quantities: Iterable[str] = ()) -> pd.DataFrame:
    """Return a table with no rows, for a model of these quantities."""
    prefixes = (FIT_ERROR, FORECAST_ERROR) if name == "windows" else ()
    columns = _with_errors(name, [prefix + each for prefix in prefixes for each in quantities])
    kinds = {c: str if c in TEXT else _TYPES.get(c, float) for c in columns}
    times = {c: clock.times([]) for c in TIMES.intersection(columns)}
    return pd.DataFrame(columns=columns).astype(kinds).assign(**times)


def make_table(name: str, columns: Mapping[str, Any], clock: Clock) -> pd.DataFrame:
    """Build a table from columns whose times are seconds. With no columns, it is empty."""
    if not columns:
        return empty_table(name, clock)
    cells = {column: columns.get(column, np.nan) for column in _with_errors(name, columns)}
    return pd.DataFrame({c: clock.times(x) if c in TIMES else x for c, x in cells.items()})


def write_table(table: pd.DataFrame, file: IO[str], *, header: bool) -> None:
    """Write rows so that names stay text in a spreadsheet."""
    text = {c: format_times(table[c]) for c in TIMES.intersection(table.columns)}
    for column in TEXT.intersection(table.columns):
        text[column] = table[column].map({cell: as_text(cell) for cell in table[column].unique()})
    options: dict[str, Any] = {"index": False, "float_format": "%.8g", "lineterminator": "\n"}
    if any("\r" in cell for c in TEXT.intersection(text) for cell in set(text[c])):
        options["quoting"] = csv.QUOTE_NONNUMERIC  # Python before 3.13 would leave it bare
    table.assign(**text).to_csv(file, header=header, **options)


def read_table(name: str, path: Path | IO[bytes], clock: Clock) -> pd.DataFrame:
    """Invert `write_table`."""
    kinds: Any = {c: str if c in TEXT | TIMES else _TYPES.get(c, float) for c in _ALL[name]}
    blanks = {c: [""] for c, kind in kinds.items() if kind is float}
    table = pd.read_csv(
        path, dtype=kinds, keep_default_na=False, na_values=blanks, encoding="utf-8-sig"
    )
    lacking = _ADDED_LATER.intersection(_ALL[name]).difference(table.columns)
    table = table.assign(**dict.fromkeys(lacking, np.nan))[_with_errors(name, table.columns)]
    parsed = {c: clock.parse(table[c]) for c in TIMES.intersection(table.columns)}
    for column in table.columns.difference(_ALL[name]):
        parsed[column] = pd.to_numeric(table[column]).astype(float)
    for column in TEXT.intersection(table.columns):
        plain = {cell: from_text(cell) for cell in table[column].unique()}
        parsed[column] = table[column].map(plain).astype(str)
    return table.assign(**parsed)
