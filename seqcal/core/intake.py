"""From a file or a DataFrame to the columns that a model reads.

A file goes through the reader of logs. A DataFrame is taken as it is: its numbers of time are
seconds, its columns have their exact names, and only the model's own rules apply to its values.
"""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from difflib import SequenceMatcher
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from seqcal.core.model import ColumnRules, Floor, ForwardModel, sensors_of
from seqcal.core.readings import Readings, TooFewReadings, forward_fill
from seqcal.logs import ReadOptions, read_log
from seqcal.util.arrays import Bools, Floats
from seqcal.util.errors import InputError, unknown
from seqcal.util.text import counted, listed, plural
from seqcal.util.times import Clock
from seqcal.util.units import AS_LOGGED, STANDARD, UNITS_ATTRIBUTE, Conversion, conversion

Source = pd.DataFrame | str | os.PathLike[str]
"""A table with a `time` column or index, or a log file."""

_ALIKE = 0.6  # share of matching letters, from which a name may be a misspelling
_LATEST = 1e12  # seconds, beyond which a time has no microseconds left
_AS_A_FILE = "To have it read as a file would be, pass seqcal.read_log(table).table."


class Table(NamedTuple):
    """Sorted and unique times, (rows, columns) values, and warnings about them."""

    times: "pd.Index[Any]"
    values: Floats
    warnings: list[str]


def _moment(cell: Any) -> float | datetime | None:
    """Read a number, a date, or the text of either in ISO 8601."""
    if isinstance(cell, datetime) and cell is not pd.NaT:
        return cell
    with suppress(TypeError, ValueError):
        return float(cell) if math.isfinite(float(cell)) else None
    with suppress(ValueError):
        return datetime.fromisoformat(str(cell).strip())
    return None


def _parsed_times(cells: "pd.Index[Any]") -> "pd.Index[Any]":
    moments = [_moment(cell) for cell in cells]
    known = [moment for moment in moments if moment is not None]
    kinds = {moment.tzinfo is None if isinstance(moment, datetime) else None for moment in known}
    if len(kinds) > 1:
        raise InputError("the table's times mix numbers, dates, or dates with a time zone")
    if kinds <= {None}:
        return cast("pd.Index[Any]", pd.Index(np.array(moments, dtype=float)))
    zones = {cast(datetime, moment).tzinfo for moment in known}
    return pd.DatetimeIndex(pd.to_datetime(pd.Index(moments, dtype=object), utc=len(zones) > 1))


def _times(frame: pd.DataFrame) -> "pd.Index[Any]":
    """Return a table's times as seconds or as dates, to the microsecond. Some may be missing."""
    times: pd.Index[Any] = frame.index
    if "time" in frame.columns:
        times = pd.Index(frame["time"])
    elif "time" in times.names:
        times = times.get_level_values("time")
    elif times.dtype.kind not in "fmM" and not isinstance(times, pd.PeriodIndex):
        raise InputError(
            f"the table has no `time` column, and its index holds no times. {_AS_A_FILE}"
        )
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    elif isinstance(times, pd.TimedeltaIndex):
        times = times.total_seconds()
    elif times.dtype.kind not in "fiuM":
        times = _parsed_times(times)
    if times.dtype.kind == "M":
        return pd.DatetimeIndex(times).as_unit("us")
    seconds = times.to_numpy(float, na_value=np.nan)
    seconds = np.where(np.abs(seconds) < _LATEST, seconds, np.nan)
    return cast("pd.Index[Any]", pd.Index(np.rint(seconds * 1e6) / 1e6))


def _resembles(name: str, column: str) -> bool:
    name = name.casefold()
    column = column.casefold()
    is_part = name.startswith(column) or column.startswith(name)
    return is_part or SequenceMatcher(None, name, column).ratio() >= _ALIKE


def _where(name: str, times: "pd.Index[Any]", values: Any, marked: Bools) -> str:
    """Name the first of a column's marked values, and count the others."""
    first = int(marked.argmax())
    value = values[first]
    others = f", and in {counted(int(marked.sum()) - 1, 'more row')}" if marked.sum() > 1 else ""
    shown = f"{value:g}" if isinstance(value, float) else repr(value)
    return f"Column '{name}' holds {shown} at time {times[first]}{others}"


def _in_order(table: Table) -> Table:
    """Sort the rows. Of those that have one time, each column keeps its first value."""
    if table.times.is_monotonic_increasing and table.times.is_unique:
        return table
    groups = pd.DataFrame(table.values, table.times).groupby(level=0)
    first = groups.first()
    if conflicts := int((groups.nunique() > 1).any(axis=1).sum()):
        table.warnings.append(f"Kept the first values for {counted(conflicts, 'repeated time')}.")
    return Table(first.index, first.to_numpy(float, copy=True), table.warnings)


class ColumnReader:
    """Reads some columns, again and again, under a model's rules."""

    def __init__(self, columns: Sequence[str], rules: ColumnRules) -> None:
        self.columns = list(columns)
        self.rules = rules
        everything = (-np.inf, np.inf)
        self._ranges = np.array([rules.ranges.get(name, everything) for name in columns]).T

    def read(self, source: Source, *, live: bool = False) -> Table:
        """Read a whole log. `live` rows may lack columns, and a bad one is no error."""
        if isinstance(cast(object, source), Mapping | pd.Series):
            raise InputError("readings must be a table; for one row, pass pd.DataFrame([row])")
        warnings: list[str] = []
        if not isinstance(source, pd.DataFrame):
            source, warnings = self._read_file(source)
        if live and not len(source):
            return Table(pd.Index([], dtype=float), np.zeros((0, len(self.columns))), [])
        table = self._from_frame(source, live)
        return table._replace(warnings=warnings + table.warnings)

    def _read_file(self, path: str | os.PathLike[str]) -> tuple[pd.DataFrame, list[str]]:
        columns = dict.fromkeys(self.columns)
        quantities = {name: each for name, each in self.rules.quantities.items() if name in columns}
        options = None if quantities else ReadOptions(units=dict.fromkeys(columns, AS_LOGGED))
        log = read_log(path, options, quantities=quantities, columns=columns)
        return log.table, list(log.warnings)

    def _from_frame(self, frame: pd.DataFrame, live: bool) -> Table:
        warnings = self._check_headers(frame, live)
        times = _times(frame)
        if (untimed := np.asarray(times.isna())).any():
            if untimed.all() and not live:
                raise InputError(
                    f"the table's times must be seconds, dates, or text in ISO 8601. {_AS_A_FILE}"
                )
            rows = "a row" if untimed.sum() == 1 else f"{untimed.sum()} rows"
            warnings.append(f"Left out {rows} without a readable time.")
            frame, times = frame[~untimed], times[~untimed]
        table = Table(times, self._numbers(frame, times, warnings, live), warnings)
        self._convert(table, frame.attrs.get(UNITS_ATTRIBUTE, {}), live)
        self._check_limits(table)
        return _in_order(table)

    def _check_headers(self, frame: pd.DataFrame, live: bool) -> list[str]:
        """Refuse an absent column, unless it is a sensor that sends its own live rows."""
        if not frame.columns.is_unique:
            repeated = frame.columns[frame.columns.duplicated()][0]
            raise InputError(f"the table has two columns named {repeated!r}; rename one")
        absent = [name for name in dict.fromkeys(self.columns) if name not in frame.columns]
        if not absent:
            return []
        others = [str(n) for n in frame.columns if n != "time" and n not in self.columns]
        has_some = len(absent) < len(set(self.columns))
        for name in absent:
            if not (live and has_some) or any(_resembles(other, name) for other in others):
                raise unknown("column", name, others, "the table")
        if not others:
            return []
        return [
            f"Took no reading from the {plural('column', len(others))} "
            f"{listed([repr(name) for name in others])}, and found none for "
            f"{listed([repr(name) for name in absent])}. Check the names."
        ]

    def _numbers(
        self, frame: pd.DataFrame, times: "pd.Index[Any]", warnings: list[str], live: bool
    ) -> Floats:
        """Return the columns as floats. Text that is no number is left blank, with a warning."""
        chosen = frame.reindex(columns=self.columns)
        for place in np.flatnonzero([kind.kind not in "fiub" for kind in chosen.dtypes]).tolist():
            cells = chosen.iloc[:, place].astype(object)
            numbers = pd.to_numeric(cells, errors="coerce").astype(float)
            if (text := (numbers.isna() & cells.notna()).to_numpy()).any():
                found = _where(self.columns[place], times, cells.to_numpy(), text)
                if numbers.isna().all() and not live:
                    raise InputError(f"{found}, and no number. {_AS_A_FILE}")
                warnings.append(f"{found}, which is no number; left blank.")
            chosen.isetitem(place, numbers.to_numpy())
        return chosen.to_numpy(float, copy=True, na_value=np.nan)

    def _convert(self, table: Table, units: Mapping[str, str | None], live: bool) -> None:
        """Convert units in place, and blank the values that cannot be true."""
        values = table.values
        codes = np.isinf(values) | np.isin(values, self.rules.error_codes)
        for place in np.flatnonzero(codes.any(axis=0)).tolist():
            found = _where(self.columns[place], table.times, values[:, place], codes[:, place])
            table.warnings.append(f"{found}, which is an error code; left blank.")
        values[codes] = np.nan
        for place, name in enumerate(self.columns):
            if name in self.rules.converted:
                unit = conversion(name, self.rules.converted[name], units.get(name))
                if unit != Conversion():
                    values[:, place] = unit.forward(values[:, place])
        wrong = (values < self._ranges[0]) | (values > self._ranges[1])
        for place in np.flatnonzero(wrong.any(axis=0)).tolist():
            name, column = self.columns[place], values[:, place]
            found = _where(name, table.times, column, wrong[:, place])
            if not live and 2 * (wrong[:, place] & (column != 0)).sum() > np.isfinite(column).sum():
                standard = STANDARD[self.rules.quantities[name]]
                raise InputError(
                    f"{found}, which cannot be {standard}. Convert it, or state its unit in its "
                    "name, as in 'Temp (°F)'."
                )
            table.warnings.append(f"{found}, which is implausible; left blank.")
        values[wrong] = np.nan

    def _check_limits(self, table: Table) -> None:
        for name, column in zip(self.columns, table.values.T, strict=True):
            if floor := self.rules.floors.get(name):
                table.warnings.extend(_enforce(floor, name, table.times, column))
            ceiling = self.rules.ceilings.get(name)
            if ceiling and (np.abs(column) > ceiling.value).any():
                table.warnings.append(ceiling.warning)


def _enforce(floor: Floor, name: str, times: "pd.Index[Any]", column: Floats) -> list[str]:
    """Correct, in place, values that the model cannot take. Return a warning if there are any."""
    wrong = np.flatnonzero(column <= floor.value if floor.strict else column < floor.value)
    if not len(wrong):
        return []
    rule = "above" if floor.strict else "at least"
    others = f", and wrong in {len(wrong) - 1} more rows" if len(wrong) > 1 else ""
    remedy = "left blank" if floor.strict else f"taken as {floor.value:g}"
    warning = (
        f"Column '{name}' must be {rule} {floor.value:g}, but is {column[wrong[0]]:g} at time "
        f"{times[wrong[0]]}{others}; {remedy}."
    )
    column[wrong] = np.nan if floor.strict else floor.value
    return [warning]


class Intake(ColumnReader):
    """Reads all the columns of a model.

    Attributes
    ----------
    measured
        The columns of the sensors, then of the redundant ones.
    held
        Those of the inputs, then of the `signals`.
    """

    def __init__(self, model: ForwardModel) -> None:
        rules = model.column_rules()
        self.inputs = list(model.inputs)
        self.signals = [name for name in rules.signals if name not in self.inputs]
        self.measured = [str(sensor.column) for sensor in sensors_of(model)]
        self.measured += [name for others in rules.redundant.values() for name in others]
        self.held = self.inputs + self.signals
        super().__init__(self.measured + self.held, rules)

    def readings(self, times: Floats, values: Floats, held: Floats, clock: Clock) -> Readings:
        """Name the (rows, columns) `values`, and the (rows, held) values of the inputs."""
        columns = dict(zip(self.columns, values.T, strict=True))
        inputs = dict(zip(self.held, held.T, strict=True))
        return Readings(times, columns, clock, sensors=self.measured, inputs=inputs)

    def whole_log(self, source: Source) -> tuple[Readings, list[str]]:
        """Return a log's readings, and the warnings about them and about the model."""
        index, values, warnings = self.read(source)
        if np.isnan(values).all():
            raise TooFewReadings(
                f"there are no readings of {listed(list(map(repr, self.columns)))}"
            )
        clock = Clock.of(index)
        held = forward_fill(values[:, len(self.measured) :], np.full(len(self.held), np.nan))
        return self.readings(clock.seconds(index), values, held, clock), [
            *self.rules.doubts,
            *warnings,
        ]
