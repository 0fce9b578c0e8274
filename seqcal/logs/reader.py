"""The one way in for readings: from files or a DataFrame to a `Log`."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from seqcal.logs import limits
from seqcal.logs.alignment import Track, align, with_holds, without_repeats
from seqcal.logs.channels import Channel, find_channels
from seqcal.logs.dates import SECOND
from seqcal.logs.files import check_files, read_file
from seqcal.logs.flags import without_flagged
from seqcal.logs.frames import read_frame
from seqcal.logs.headers import SET_POINT, named_quantity, words
from seqcal.logs.layout import side_by_side, with_units_beside
from seqcal.logs.log import Log, Remarks, Series, capped, quoted
from seqcal.logs.measures import measure
from seqcal.logs.naming import catalogue
from seqcal.logs.options import ReadOptions, setting
from seqcal.logs.sheet import Indices, Sheet
from seqcal.logs.titles import with_point_names
from seqcal.util.errors import InputError, unknown
from seqcal.util.text import counted, listed
from seqcal.util.times import parse_duration
from seqcal.util.units import RATE_PATTERNS, SI, STANDARD, UNITS_ATTRIBUTE, canonical_unit, relabel


def read_log(
    source: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | pd.DataFrame,
    options: ReadOptions | None = None,
    *,
    quantities: Mapping[str, str] | None = None,
    columns: Iterable[str] | None = None,
    apart: bool = False,
    lenient: bool = False,
) -> Log:
    """Read sensor logs into one table.

    Parameters
    ----------
    source : path, sequence of paths, or pandas.DataFrame
        Delimited text, JSON, EPW, xlsx or Parquet files, wide or long. A DataFrame has its times
        in a column or in the index.
    options : ReadOptions, optional
        Answers to what cannot be told from the files.
    quantities : mapping of str to {"co2", "temperature", "power", "flow"}, optional
        What columns measure, where their names may not say so.
    columns : iterable of str, optional
        The only series to read. The table has them under these very names, in this order.
    apart : bool
        Whether each file is of another place, so that no series goes on from one to the next.
    lenient : bool
        Whether a series that cannot be read is left out with a warning, unless it is CO2.

    Raises
    ------
    InputError
        If a file cannot be read, or can be read in two ways. The message names the setting.
    """
    options = options or ReadOptions()
    quantities = quantities or {}
    for quantity in quantities.values():
        if quantity not in STANDARD | SI:
            raise unknown("quantity", quantity, STANDARD | SI)
    origin = source if isinstance(source, pd.DataFrame) else _paths(source)
    with suppress(MemoryError):  # leaving the block frees what was read so far
        return _read(origin, options, quantities, columns, apart, lenient)
    names = ["DataFrame"] if isinstance(origin, pd.DataFrame) else list(map(str, origin))
    raise limits.out_of_memory(listed(names))


def _read(
    source: list[Path] | pd.DataFrame,
    options: ReadOptions,
    quantities: Mapping[str, str],
    columns: Iterable[str] | None,
    apart: bool,
    lenient: bool,
) -> Log:
    remarks = Remarks()
    channels = _channels(source, options, remarks)
    known = catalogue(channels, remarks, apart=apart)
    place = listed(list(known.stems))
    if columns is None:
        wanted = {name: known.find(name, remarks) for name in quantities}
        renamed = {id(parts[0]): name for name, parts in wanted.items()}
        wanted = {renamed.get(id(parts[0]), n): parts for n, parts in known.series.items()} | wanted
    else:
        names = [columns] if isinstance(columns, str) else columns
        wanted = {name: known.find(name, remarks) for name in names}
    limits.check_shape(place, 1, len(wanted))
    units = {
        channel: canonical_unit(unit)
        for name, unit in options.units.items()
        for channel in known.find_all(name)
    }

    tracks = {}
    series = {}
    empty = []
    for name, parts in wanted.items():
        try:
            track, about = _read_series(name, parts, quantities.get(name), units, remarks)
        except InputError as error:
            if not lenient or name in quantities or named_quantity(name) == "co2":
                raise
            remarks.warnings.append(f"Left out {quoted(name)}. {error}")
            continue
        if np.isnan(track.values).all():
            is_sensor = about.quantity is not None and SET_POINT.isdisjoint(words(name))
            if columns is None and name not in quantities and not is_sensor:
                empty.append(quoted(name))
                continue
            remarks.warn(about.source, no_readings(name))
        tracks[name] = track
        series[name] = about
    if empty:
        remarks.note(place, f"Left out columns without a number: {listed(empty)}.")
    if not any(len(track.times) for track in tracks.values()):
        raise InputError(
            f"{place}: there are times, but no readings"
            f"{' of ' + listed([quoted(name) for name in wanted]) if wanted else ''}. "
            "Export the log with its values."
        )
    dated, zone = _common_clock([channel for name in tracks for channel in wanted[name]])

    def show(time: int) -> str:
        return f"{_index(np.array([time]), dated, zone)[0]}{'' if dated else ' s'}"

    tracks = with_holds(tracks, series, options, show, remarks)
    for name, track in tracks.items():
        series[name] = attrs.evolve(series[name], held=track.until is not None)
    step = None if options.interval is None else round(parse_duration(options.interval) * SECOND)
    if step is not None:
        remarks.note(place, f"Averaged over {options.interval}, labelled at each interval's end.")
    times, values = align(list(tracks.values()), step, place, remarks)
    table = pd.DataFrame(values.T, _index(times, dated, zone), list(tracks), copy=False)
    # So that an estimator does not convert "Temp (°F)" a second time.
    table.attrs[UNITS_ATTRIBUTE] = {name: _settled_unit(each) for name, each in series.items()}
    span = f", from {table.index[0]} to {show(times[-1])}" if len(times) else ""
    summary = f"{place}: Read {counted(len(table), 'row')} of {len(series):,} series{span}."
    return Log(table, series, capped([summary, *remarks.notes]), capped(remarks.warnings))


def _settled_unit(series: Series) -> str | None:
    """Also keep a unit of power or flow that was not converted, as the name may not show it."""
    unit = series.unit and canonical_unit(series.unit)
    return unit if series.quantity or unit in RATE_PATTERNS else None


def no_readings(name: str) -> str:
    """Return the warning about a series that is blank throughout."""
    return f"{quoted(name)} has no readings."


def _paths(source: object) -> list[Path]:
    given: list[Any] = (
        list(source) if isinstance(source, Iterable) and not isinstance(source, str) else [source]
    )
    if not all(isinstance(path, str | os.PathLike) for path in given):
        raise InputError(
            f"a log is a path, a list of paths or a DataFrame, not {type(source).__name__}."
        )
    paths = list(dict.fromkeys(map(Path, given)))
    check_files(paths)
    return paths


def _sheets(
    source: list[Path] | pd.DataFrame, options: ReadOptions, remarks: Remarks
) -> Iterator[Sheet]:
    if isinstance(source, pd.DataFrame):
        yield read_frame(source, "DataFrame")
    else:
        yield from (read_file(path, options, remarks) for path in source)


def _channels(
    source: list[Path] | pd.DataFrame, options: ReadOptions, remarks: Remarks
) -> list[Channel]:
    channels = []
    for sheet in _sheets(source, options, remarks):
        sheet = with_units_beside(with_point_names(sheet))
        sheet = without_flagged(sheet, options.units, remarks)
        found = [
            channel
            for part in side_by_side(sheet)
            for channel in find_channels(part, options, remarks)
        ]
        if not found:
            raise InputError(
                f"{sheet.source}: there are times, but no column of numbers. Export the log with "
                f"its values, or name the separator with, say, {setting('separator', ';')}."
            )
        channels += found
    return channels


def _read_series(
    name: str,
    parts: list[Channel],
    quantity: str | None,
    units: Mapping[Channel, str | None],
    remarks: Remarks,
) -> tuple[Track, Series]:
    measures = [measure(part, name, quantity, units.get(part), remarks) for part in parts]
    source = ", ".join(part.origin.source for part in parts)
    held = all(part.origin.on_change for part in parts)
    first = measures[0]
    times = parts[0].times
    values = first.values
    rows = parts[0].rows
    if len(parts) > 1:
        times = np.concatenate([part.times for part in parts])
        values = np.concatenate([each.values for each in measures])
        rows = np.concatenate([part.rows for part in parts])
    label = name
    if first.logged and first.unit and first.logged != first.unit:
        label = relabel(name, first.logged, first.unit)
    track = without_repeats(Track(times, values), rows, held, name, source, remarks)
    tags = parts[0].parts[:-1]
    return track, Series(first.quantity, first.unit, source, label, held, parts[0].device, tags)


def _common_clock(channels: list[Channel]) -> tuple[bool, tzinfo | None]:
    """Return whether the times are dates, and their zone, if all files can share one clock."""
    origins = list(dict.fromkeys(channel.origin for channel in channels))
    dated = [origin.source for origin in origins if origin.dated]
    elapsed = [origin.source for origin in origins if not origin.dated]
    if dated and elapsed:
        raise InputError(
            f"{elapsed[0]} counts time from its own start, but {dated[0]} has dates, so the two "
            "cannot be lined up. Export both with dates."
        )
    zoned = [origin for origin in origins if origin.zone is not None]
    if zoned and len(zoned) < len(origins):
        local = next(origin.source for origin in origins if origin.zone is None)
        raise InputError(
            f"{local}: its times have no offset, but those of {zoned[0].source} do. In which time "
            f"zone are they? Name it with, say, {setting('timezone', 'Europe/Paris')}."
        )
    same = all(origin.zone == origins[0].zone for origin in origins)
    return bool(dated), origins[0].zone if same else UTC


def _index(
    times: Indices, dated: bool, zone: tzinfo | None
) -> "pd.Index[float] | pd.DatetimeIndex":
    if not dated:
        return pd.Index(times / SECOND, name="time")
    index = pd.DatetimeIndex(times.astype("datetime64[us]"), name="time")
    return index if zone is None else index.tz_localize(UTC).tz_convert(zone)
