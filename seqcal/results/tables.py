"""The result tables: their columns, and their form as CSV files."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
import pandas as pd

from seqcal.core.diagnostic import Diagnostic
from seqcal.util.arrays import Columns
from seqcal.util.text import as_text, from_text
from seqcal.util.times import Clock, format_times, time_text

_NEEDS_QUOTES = re.compile(r'[",\r\n]')
_ROWS_AT_ONCE = 50_000
_BANDS = "window time zone quantity mean lower upper reading_lower reading_upper"
_HEADERS = {
    "estimates": "window start end parameter unit mean sd lower upper ess r_hat "
    "prior_lower prior_upper informed",
    "forecasts": _BANDS,
    "reconstructions": f"{_BANDS} observed",
    "rooms": "window end zone occupancy occupied air_changes air_changes_lower air_changes_upper "
    "total_air_changes litres_per_person",
    "changes": "window time zone parameter before after probability earliest latest",
    "tracks": "time zone occupancy occupancy_lower occupancy_upper occupied air_changes "
    "air_changes_lower air_changes_upper co2 other_source outdoor_co2 regime_air_changes "
    "regime_air_changes_lower regime_air_changes_upper outdoor_co2_lower outdoor_co2_upper "
    "second_hand_share",
    "door_flows": "time door zone other_zone open flow flow_lower flow_upper",
    "diagnostics": "window kind zones sensors text",
    # Last, so that a window which is listed here is complete in the other files.
    "windows": "window start end converged seconds misfit nrmse_co2 nrmse_temperature "
    "forecast_nrmse_co2 forecast_nrmse_temperature whiteness residual_ratio min_ess max_r_hat "
    "acceptance divergences pareto_k assumed warnings min_tail_ess",
}
COLUMNS = {name: header.split() for name, header in _HEADERS.items()}
TIMED = ("tracks", "door_flows")  # whose rows belong to readings, and to no window
PARAMETERS = ["parameter", "unit", "mean", "sd", "lower", "upper", "informed"]  # of a fit
PARAMETERS += ["prior_lower", "prior_upper"]
SEPARATOR = " | "  # between the warnings of one window
HEAT = "heat"  # its entry in a fit's run.json, and the first word of each kind of doubt about it
TIMES = {"start", "end", "time", "earliest", "latest"}
TEXT = {"parameter", "unit", "zone", "quantity", "assumed", "warnings", "building", "verdict"}
TEXT |= {"door", "other_zone", "kind", "zones", "sensors", "text"}
_TYPES = {"window": int} | dict.fromkeys(
    ["converged", "misfit", "informed", "other_source", "white"], bool
)
_ALL = COLUMNS | {
    "parameters": PARAMETERS,
    "residuals": ["time", "zone", "quantity", "observed", "predicted", "standardised", "simulated"],
}


# `windows` has these two columns for each of a model's quantities, named by adding the quantity.
FIT_ERROR = "nrmse_"
FORECAST_ERROR = "forecast_nrmse_"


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


def joined(parts: Sequence[Columns]) -> Columns:
    """Set tables below each other. A column that one of them lacks is blank there."""
    parts = [part for part in parts if part]
    if len(parts) <= 1:
        return dict(parts[0]) if parts else {}
    blanks = [np.full(row_count(part), np.nan) for part in parts]
    return {
        column: np.concatenate([p.get(column, b) for p, b in zip(parts, blanks, strict=True)])
        for column in dict.fromkeys(chain(*parts))
    }


def row_count(table: Columns) -> int:
    return len(next(iter(table.values()), ()))


def diagnostic_columns(diagnostics: Sequence[Diagnostic]) -> Columns:
    """Give each diagnostic a row. Its names are written as JSON lists."""
    if not diagnostics:
        return {}
    columns = {
        name: [getattr(each, name) for each in diagnostics] for name in COLUMNS["diagnostics"]
    }
    for name in ("zones", "sensors"):
        columns[name] = [json.dumps(names, ensure_ascii=False) for names in columns[name]]
    return columns


def read_diagnostics(table: pd.DataFrame) -> list[Diagnostic]:
    """Invert `diagnostic_columns`."""
    return [
        Diagnostic(kind, text, json.loads(zones), sensors=json.loads(sensors), window=window)
        for window, kind, zones, sensors, text in table.to_numpy().tolist()
    ]


def by_sensor(residuals: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each time, and a column for each figure, zone and quantity."""
    return residuals.pivot(index="time", columns=["zone", "quantity"])


class Tables(Mapping[str, pd.DataFrame]):
    """Tables by name, each given as a DataFrame or as columns whose times are seconds.

    A DataFrame is built only when it is asked for, as that can cost more than a quick window.
    """

    def __init__(self, tables: Mapping[str, Columns | pd.DataFrame], clock: Clock) -> None:
        self.given = tables
        self.clock = clock
        self._built = {n: table for n, table in tables.items() if isinstance(table, pd.DataFrame)}

    def columns(self, name: str) -> Columns:
        """Return a table as columns, which are none if it is absent."""
        table = self.given.get(name, {})
        if not isinstance(table, pd.DataFrame):
            return table
        seconds = {
            c: self.clock.seconds(pd.Index(table[c])) for c in TIMES.intersection(table.columns)
        }
        return {c: seconds.get(c, table[c].to_numpy()) for c in table.columns} if len(table) else {}

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._built:
            self._built[name] = make_table(name, cast(Columns, self.given[name]), self.clock)
        return self._built[name]

    def __contains__(self, name: object) -> bool:
        return name in self.given

    def __iter__(self) -> Iterator[str]:
        return iter(self.given)

    def __len__(self) -> int:
        return len(self.given)


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def _cells(column: str, values: Any, clock: Clock | None) -> list[str]:
    """Spell a column. With a `clock`, its times are seconds."""
    if column in TIMES:
        if clock is None:
            return list(format_times(values))
        seconds = np.asarray(values).tolist()
        texts = {time: time_text(clock.moment(time)) for time in set(seconds)}
        return [texts[time] for time in seconds]
    cells = np.asarray(values).tolist()
    if column in TEXT:
        spelled = {cell: _quoted(as_text(cell)) for cell in set(cells)}
        return [spelled[cell] for cell in cells]
    if column in _TYPES:
        return [str(cell) for cell in cells]
    # One call for the whole column is quicker than one for each number.
    return ("%.8g," * len(cells) % tuple(cells)).replace("nan", "").split(",")[:-1]


def rows_text(table: Any, header: Sequence[str], clock: Clock | None = None) -> str:
    """Write a table's rows as CSV, so that names stay text in a spreadsheet."""
    blanks = [""] * len(table[header[0]])
    columns = [_cells(c, table[c], clock) if c in table else blanks for c in header]
    return "".join([",".join(row) + "\n" for row in zip(*columns, strict=True)])


def write_table(table: pd.DataFrame, file: IO[str]) -> None:
    """Write a header and the rows."""
    file.write(",".join(map(_quoted, table.columns)) + "\n")
    for first in range(0, len(table), _ROWS_AT_ONCE):
        file.write(rows_text(table.iloc[first : first + _ROWS_AT_ONCE], list(table.columns)))


def read_table(
    name: str, path: Path | IO[bytes], clock: Clock, optional: frozenset[str] = frozenset()
) -> pd.DataFrame:
    """Invert `write_table`. The `optional` columns are blank if the file lacks them."""
    kinds: Any = {c: str if c in TEXT | TIMES else _TYPES.get(c, float) for c in _ALL[name]}
    blanks = {c: [""] for c, kind in kinds.items() if kind is float}
    table = pd.read_csv(
        path, dtype=kinds, keep_default_na=False, na_values=blanks, encoding="utf-8-sig"
    )
    table = table.assign(**dict.fromkeys(optional.difference(table.columns), np.nan))
    table = table[_with_errors(name, table.columns)]
    parsed = {c: clock.parse(table[c]) for c in TIMES.intersection(table.columns)}
    for column in table.columns.difference(_ALL[name]):
        parsed[column] = pd.to_numeric(table[column]).astype(float)
    for column in TEXT.intersection(table.columns):
        plain = {cell: from_text(cell) for cell in table[column].unique()}
        parsed[column] = table[column].map(plain).astype(str)
    return table.assign(**parsed)
