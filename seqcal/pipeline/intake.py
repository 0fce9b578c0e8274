"""Readings as an estimator takes them: row by row, with the same result as all at once."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from seqcal.building.base import BuildingModel
from seqcal.building.plausibility import column_limits, column_quantities, doubts
from seqcal.building.quantities import Floor
from seqcal.core.model import ForwardModel
from seqcal.logs import Log, ReadOptions, read_log
from seqcal.logs.units import AS_LOGGED, STANDARD
from seqcal.util.arrays import Floats
from seqcal.util.clock import Clock
from seqcal.util.errors import InputError, unknown

Source = pd.DataFrame | str | os.PathLike[str]

# Values that the reader takes as they stand, whatever else the log holds.
_ORDINARY = {"co2": (150.0, 50_000.0), "temperature": (-60.0, 45.0), None: (-800.0, 1e300)}
_SURELY_SECONDS = 1.9e7  # 19000101 could be a date
_LONGEST_SECONDS = 6e8


def _read(
    source: Source,
    columns: Sequence[str],
    quantities: Mapping[str, str],
    units: Mapping[str, str] | None = None,
    time_unit: str | None = None,
) -> Log:
    known = {c: q for c, q in quantities.items() if q in STANDARD and c in columns}
    options = None
    if isinstance(source, pd.DataFrame):
        # A table from `read_log` is converted already, although its names may still say °F.
        earlier = source.attrs.get("seqcal_units", {})
        settled = {
            c: earlier[c] or AS_LOGGED
            for c in columns
            if c in earlier and (earlier[c] or c not in known)
        }
        if earlier and source.index.name == "time" and source.index.dtype.kind == "f":
            time_unit = "s"
        units = {**(units or {}), **settled}
        options = ReadOptions(on_change=False, units=units, time_unit=time_unit)
    return read_log(source, options, quantities=known, columns=dict.fromkeys(columns))


def read_rows(
    source: Source, columns: Sequence[str], quantities: Mapping[str, str], **options: Any
) -> tuple[pd.DataFrame, list[str]]:
    """Return a table with just these columns, and the reader's warnings."""
    if isinstance(source, pd.DataFrame) and _blank(source, columns):
        return pd.DataFrame(columns=list(columns), dtype=float), []
    log = _read(source, columns, quantities, **options)
    notes = [note for note in log.warnings if not note.endswith("has no readings.")]
    return log.table[list(columns)], notes


def _blank(frame: pd.DataFrame, columns: Sequence[str]) -> bool:
    return set(columns) <= set(frame.columns) and bool(frame[list(columns)].isna().all(axis=None))


def _times(frame: pd.DataFrame) -> "pd.Index[Any] | None":
    """Find the times of a table that calls them `time`, or has them as its index."""
    index = frame.index
    if index.nlevels > 1 or index.name not in (None, "time") or not frame.columns.is_unique:
        return None
    if "time" in frame.columns:
        times: pd.Index[Any] = pd.Index(frame["time"])
        return times
    return index if index.name == "time" or index.dtype.kind in "fM" else None


class Intake:
    """Reads the columns of a model: its sensors, then its inputs.

    Attributes
    ----------
    doubts
        Warnings about the model itself.
    """

    def __init__(self, model: ForwardModel) -> None:
        sensors = [output for output in model.outputs if output.column is not None]
        self.columns = [str(sensor.column) for sensor in sensors] + list(model.inputs)
        self._inputs = list(model.inputs)
        self._quantities = {str(sensor.column): sensor.quantity for sensor in sensors}
        self._floors: Mapping[str, Floor] = {}
        self._limits: Mapping[str, tuple[float, str]] = {}
        self.doubts: list[str] = []
        if isinstance(model, BuildingModel):
            self._quantities, self._floors = column_quantities(model.plan), model.plan.floors
            self._limits, self.doubts = column_limits(model.plan), doubts(model.plan)
        self._probed: tuple[Any, dict[str, str | None]] = (None, {})

    def read(
        self, source: Source, clock: Clock | None = None, *, live: bool = False
    ) -> "tuple[pd.Index[Any], Floats, list[str]]":
        """Return sorted times, (rows, columns) values, and warnings.

        A whole log that seems to be in another unit is refused. A few `live` rows cannot show
        their unit, so a strange value among them is left blank instead.
        """
        if isinstance(cast(object, source), Mapping | pd.Series):
            raise InputError("readings must be a table; for one row, pass pd.DataFrame([row])")
        if live and isinstance(source, pd.DataFrame):
            index, values, notes = self._quickly(source, clock) or self._leniently(source, clock)
        else:
            table, notes = read_rows(source, self.columns, self._quantities)
            index, values = table.index, table.to_numpy(float, copy=True)
        return index, values, notes + self._keep_physical(index, values)

    def planned(self, future: pd.DataFrame) -> pd.DataFrame:
        """Complete a table of future inputs with blank columns."""
        if not isinstance(future, pd.DataFrame):
            raise InputError(f"`future` must be a DataFrame, not {type(future).__name__}")
        if len(future) and not any(name in future.columns for name in self._inputs):
            raise unknown("column", self._inputs[0], future.columns, "`future`")
        absent = [name for name in dict.fromkeys(self.columns) if name not in future.columns]
        return future.reindex(columns=[*future.columns, *absent])

    def _unconverted(self, frame: pd.DataFrame) -> dict[str, str | None]:
        """Find the columns whose names ask for no conversion, and what each measures.

        The reader is tried on ordinary values, once for each set of headers.
        """
        key = (frame.columns.tolist(), frame.attrs)
        if key != self._probed[0]:
            values = np.array([20.0, 20.0, 20.0, 500.0])  # the reader blanks what does not suit
            trial = pd.DataFrame(
                {name: values for name in frame.columns if name != "time"},
                pd.Index([0.0, 60.0, 120.0, 180.0], name="time"),
            )
            trial.attrs = frame.attrs
            try:
                log = _read(trial, self.columns, self._quantities)
                plain = log.table.index.equals(trial.index)
                found = {
                    name: log.series[name].quantity
                    for name in self.columns
                    if plain and name in trial and (log.table[name].to_numpy() == values).any()
                }
            except InputError:
                found = {}
            self._probed = key, found
        return self._probed[1]

    def _quickly(
        self, frame: pd.DataFrame, clock: Clock | None
    ) -> "tuple[pd.Index[Any], Floats, list[str]] | None":
        """Take one ordinary row as the reader would, in a small part of its time."""
        if len(frame) != 1 or (times := _times(frame)) is None:
            return None
        if isinstance(times, pd.DatetimeIndex):
            if not 1900 <= times[0].year < 2200:
                return None
        elif isinstance(times.dtype, np.dtype) and times.dtype in (np.float64, np.int64):
            longest = _SURELY_SECONDS if clock is None else 0 if clock.dated else _LONGEST_SECONDS
            if not abs(times[0]) < longest:
                return None
            times = pd.Index(np.rint(times.to_numpy() * 1e6) / 1e6)
        else:
            return None
        kinds = zip(frame.columns.tolist(), frame.dtypes.tolist(), strict=True)
        if not all(name == "time" or kind in (np.float64, np.int64) for name, kind in kinds):
            return None
        cells = dict(zip(frame.columns.tolist(), frame.to_numpy()[0], strict=True))
        measures = self._unconverted(frame)
        for name in self.columns:
            low, high = _ORDINARY[measures.get(name)]
            if name not in measures or cells[name] < low or cells[name] > high:
                return None
        values = np.array([[cells[name] for name in self.columns]], dtype=float)
        return (times[:0], values[:0], []) if np.isnan(values).all() else (times, values, [])

    def _leniently(
        self, frame: pd.DataFrame, clock: Clock | None
    ) -> "tuple[pd.Index[Any], Floats, list[str]]":
        nothing = pd.Index([], dtype=float), np.zeros((0, len(self.columns)))
        if not len(frame):
            return *nothing, []
        times = _times(frame)
        counted = times is not None and times.dtype.kind in "fi" and clock is not None
        unit = "s" if counted and clock is not None and not clock.dated else None
        try:
            table, notes = read_rows(frame, self.columns, self._quantities, time_unit=unit)
        except InputError:
            measures = self._unconverted(frame) if frame.columns.is_unique else {}
            if not measures or not set(self.columns) <= set(frame.columns):
                raise  # the fault is in the headers
            numbers, notes = _as_numbers(frame, list(measures))
            units = {name: STANDARD[q] for name, q in measures.items() if q is not None}
            try:
                table, more = read_rows(
                    numbers, self.columns, self._quantities, units=units, time_unit=unit
                )
            except InputError as error:
                if len(frame) > 1 or times is None:
                    raise
                return *nothing, [f"Left out a row. {error}"]
            notes += more
        if counted and unit is None and len(table) == 1 and not Clock.of(table.index).dated:
            return *nothing, [f"Left out a row whose time, {table.index[0]:g}, is no date."]
        return table.index, table.to_numpy(float, copy=True), notes

    def _keep_physical(self, index: "pd.Index[Any]", values: Floats) -> list[str]:
        """Correct, in place, inputs that the model cannot take, and warn of them."""
        notes = []
        for name, column in zip(self.columns, values.T, strict=True):
            if (floor := self._floors.get(name)) is None:
                continue
            limit, warning = self._limits.get(name, (math.inf, ""))
            if (wrong := column <= floor.value if floor.strict else column < floor.value).any():
                first, more = int(wrong.argmax()), int(wrong.sum()) - 1
                notes.append(
                    f"Column '{name}' must be {'above' if floor.strict else 'at least'} "
                    f"{floor.value:g}, but is {column[first]:g} at time {index[first]}"
                    f"{f', and wrong in {more} more rows' if more else ''}; "
                    f"{'left blank' if floor.strict else f'taken as {floor.value:g}'}."
                )
                column[wrong] = np.nan if floor.strict else floor.value
            if warning and (np.abs(column) > limit).any():
                notes.append(warning)
        return notes


def _as_numbers(frame: pd.DataFrame, columns: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """Blank the cells of these columns that are no numbers, and warn of them."""
    numbers, notes = frame.copy(), []
    for name in columns:
        if frame[name].dtype.kind not in "fiub":
            numbers[name] = pd.to_numeric(frame[name].astype(str), errors="coerce").astype(float)
            if len(lost := frame[name][numbers[name].isna() & frame[name].notna()]):
                notes.append(f"Column '{name}' holds {lost.iloc[0]!r}, no number; left blank.")
    return numbers, notes
