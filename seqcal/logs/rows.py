"""Chosen columns of a log, whole or a few rows at a time, with the same result either way."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqcal.logs.flags import is_flag
from seqcal.logs.log import Log
from seqcal.logs.options import ReadOptions
from seqcal.logs.reader import no_readings, read_log
from seqcal.util.arrays import Floats
from seqcal.util.clock import Clock
from seqcal.util.errors import InputError
from seqcal.util.units import AS_LOGGED, SI, STANDARD

Readings = pd.DataFrame | str | os.PathLike[str]
"""A table with a `time` column or index, or a log file."""

_UNITS = STANDARD | SI
# Values that the reader takes as they stand, whatever else the log holds.
_ORDINARY = {"co2": (150.0, 50_000.0), "temperature": (-60.0, 45.0), None: (-800.0, 1e300)}
_ORDINARY_YEARS = range(1900, 2200)
_SURELY_SECONDS = 1.9e7  # 19000101 could be a date
_LONGEST_SECONDS = 6e8  # a larger number is read as seconds since 1970
_PROBE = np.array([20.0, 20.0, 20.0, 500.0])  # something for each quantity; the rest is blanked


class ReadRows(NamedTuple):
    """Sorted times, (rows, columns) values, and the reader's warnings."""

    times: "pd.Index[Any]"
    values: Floats
    warnings: list[str]


def _read(
    source: Readings,
    columns: Sequence[str],
    quantities: Mapping[str, str],
    units: Mapping[str, str] | None = None,
    time_unit: str | None = None,
) -> Log:
    known = {c: q for c, q in quantities.items() if q in _UNITS and c in columns}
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
        # What a code means shows only in a whole log, and rows must read alike however they come.
        codes = [c for c, kind in source.dtypes.items() if kind.kind in "fiu" and c not in columns]
        unflagged = {c: AS_LOGGED for c in codes if isinstance(c, str) and is_flag(c)}
        units = {**unflagged, **(units or {}), **settled}
        options = ReadOptions(on_change=False, units=units, time_unit=time_unit)
    return read_log(source, options, quantities=known, columns=dict.fromkeys(columns))


def read_rows(
    source: Readings, columns: Sequence[str], quantities: Mapping[str, str], **options: Any
) -> tuple[pd.DataFrame, list[str]]:
    """Return a table with just these columns, and the reader's warnings."""
    if isinstance(source, pd.DataFrame) and _is_blank(source, columns):
        return pd.DataFrame(columns=list(columns), dtype=float), []
    log = _read(source, columns, quantities, **options)
    # In a few rows a silent sensor is no news, and each window names its own.
    silent = tuple(no_readings(column) for column in columns)
    return log.table[list(columns)], [note for note in log.warnings if not note.endswith(silent)]


def _is_blank(frame: pd.DataFrame, columns: Sequence[str]) -> bool:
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


def _ordinary_time(times: "pd.Index[Any]", clock: Clock | None) -> "pd.Index[Any] | None":
    """Return one row's time as the reader would, or None if that takes the reader."""
    if isinstance(times, pd.DatetimeIndex):
        return times if times[0].year in _ORDINARY_YEARS else None
    if not isinstance(times.dtype, np.dtype) or times.dtype not in (np.float64, np.int64):
        return None
    if clock is not None and clock.dated:
        return None
    if not abs(times[0]) < (_SURELY_SECONDS if clock is None else _LONGEST_SECONDS):
        return None
    microseconds: pd.Index[Any] = pd.Index(np.rint(times.to_numpy() * 1e6) / 1e6)
    return microseconds


def _as_numbers(frame: pd.DataFrame, columns: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """Blank the cells of these columns that are no numbers, and warn of them."""
    numbers = frame.copy()
    notes = []
    for name in columns:
        if frame[name].dtype.kind not in "fiub":
            numbers[name] = pd.to_numeric(frame[name].astype(str), errors="coerce").astype(float)
            if len(lost := frame[name][numbers[name].isna() & frame[name].notna()]):
                notes.append(f"Column '{name}' holds {lost.iloc[0]!r}, no number; left blank.")
    return numbers, notes


class RowReader:
    """Reads the same columns again and again. `quantities` says what they measure, where known."""

    def __init__(self, columns: Sequence[str], quantities: Mapping[str, str]) -> None:
        self._columns = columns
        self._quantities = quantities
        self._probed_headers: Any = None
        self._probed: dict[str, str | None] = {}

    def whole(self, source: Readings, **options: Any) -> ReadRows:
        """Read a whole log. One that seems to be in another unit is refused."""
        table, warnings = read_rows(source, self._columns, self._quantities, **options)
        return ReadRows(table.index, table.to_numpy(float, copy=True), warnings)

    def live(self, frame: pd.DataFrame, clock: Clock | None) -> ReadRows:
        """Read a few rows. They cannot show their unit, so a strange value is left blank.

        `clock` is that of the earlier rows, if there were any.
        """
        if not len(frame):
            return self._nothing()
        return self._one_ordinary_row(frame, clock) or self._leniently(frame, clock)

    def _nothing(self, *warnings: str) -> ReadRows:
        return ReadRows(pd.Index([], dtype=float), np.zeros((0, len(self._columns))), [*warnings])

    def _unconverted(self, frame: pd.DataFrame) -> dict[str, str | None]:
        """Find the columns whose names ask for no conversion, and what each measures.

        The reader is tried on ordinary values, once for each set of headers.
        """
        headers = (frame.columns.tolist(), frame.attrs)
        if headers != self._probed_headers:
            self._probed = self._probe(frame)
            self._probed_headers = headers
        return self._probed

    def _probe(self, frame: pd.DataFrame) -> dict[str, str | None]:
        index = pd.Index(60.0 * np.arange(len(_PROBE)), name="time")
        probe = pd.DataFrame({name: _PROBE for name in frame.columns if name != "time"}, index)
        probe.attrs = frame.attrs
        try:
            log = _read(probe, self._columns, self._quantities)
        except InputError:
            return {}
        if not log.table.index.equals(index):
            return {}
        return {
            name: log.series[name].quantity
            for name in self._columns
            if name in probe and (log.table[name].to_numpy() == _PROBE).any()
        }

    def _one_ordinary_row(self, frame: pd.DataFrame, clock: Clock | None) -> ReadRows | None:
        """Take one ordinary row as the reader would, in a small part of its time."""
        if len(frame) != 1 or (given := _times(frame)) is None:
            return None
        if (times := _ordinary_time(given, clock)) is None:
            return None
        kinds = zip(frame.columns.tolist(), frame.dtypes.tolist(), strict=True)
        if not all(name == "time" or kind in (np.float64, np.int64) for name, kind in kinds):
            return None
        cells = dict(zip(frame.columns.tolist(), frame.to_numpy()[0], strict=True))
        measures = self._unconverted(frame)
        for name in self._columns:
            low, high = _ORDINARY.get(measures.get(name), _ORDINARY[None])
            if name not in measures or cells[name] < low or cells[name] > high:
                return None
        values = np.array([[cells[name] for name in self._columns]], dtype=float)
        return self._nothing() if np.isnan(values).all() else ReadRows(times, values, [])

    def _leniently(self, frame: pd.DataFrame, clock: Clock | None) -> ReadRows:
        times = _times(frame)
        numeric = times is not None and times.dtype.kind in "fi"
        in_seconds = numeric and clock is not None and not clock.dated
        time_unit = "s" if in_seconds else None
        try:
            rows = self.whole(frame, time_unit=time_unit)
        except InputError:
            measures = self._unconverted(frame) if frame.columns.is_unique else {}
            if not measures or not set(self._columns) <= set(frame.columns):
                raise  # the fault is in the headers
            numbers, warnings = _as_numbers(frame, list(measures))
            units = {name: _UNITS[q] for name, q in measures.items() if q is not None}
            try:
                rows = self.whole(numbers, units=units, time_unit=time_unit)
            except InputError as error:
                if len(frame) > 1 or times is None:
                    raise
                return self._nothing(f"Left out a row. {error}")
            rows = rows._replace(warnings=warnings + rows.warnings)
        needs_date = numeric and clock is not None and clock.dated
        if needs_date and len(rows.times) == 1 and not Clock.of(rows.times).dated:
            return self._nothing(f"Left out a row whose time, {rows.times[0]:g}, is no date.")
        return rows
