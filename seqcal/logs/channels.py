"""Cut a sheet into channels: the cells of one series in one file, in order of time."""

from collections import Counter
from datetime import tzinfo

import attrs
import numpy as np
import pyarrow as pa

from seqcal.logs import limits
from seqcal.logs.clock import TimeReading, find_clock
from seqcal.logs.headers import is_plain_value, named_quantity, words
from seqcal.logs.layout import Group, find_layout
from seqcal.logs.log import Remarks, name_rows, quoted
from seqcal.logs.numbers import Notation, find_notation
from seqcal.logs.options import ReadOptions
from seqcal.logs.row_times import in_order, report_untimed, shown_zone
from seqcal.logs.sheet import Cells, Indices, Sheet, SheetColumn, is_text, mask
from seqcal.util.errors import InputError
from seqcal.util.text import listed
from seqcal.util.units import canonical_unit, header_unit, unit_letter


@attrs.frozen(eq=False)
class Origin:
    """What the channels of one file have in common."""

    source: str
    notation: Notation
    dated: bool
    zone: tzinfo | None
    on_change: bool
    units: frozenset[str | None]
    room_letters: frozenset[str]  # in "co2_F", F is no unit


@attrs.frozen(eq=False)
class Channel:
    """The filled cells of one series, with their times (µs, sorted) and rows in the file.

    `parts` are the labels and the header, any telling selection of which names the series.
    """

    origin: Origin
    name: str
    parts: tuple[str, ...]
    unit: str | None
    cells: Cells
    times: Indices
    rows: Indices
    device: str | None


def find_channels(sheet: Sheet, options: ReadOptions, remarks: Remarks) -> list[Channel]:
    """Find the times and the layout of a sheet, and return its series."""
    source = sheet.source
    if not len(sheet.rows):
        raise InputError(f"{source}: there are no rows of readings. Export a longer period.")
    notation = find_notation(sheet, options.decimal)
    clock = find_clock(sheet, notation, options, remarks)
    report_untimed(sheet, clock, remarks)
    layout = find_layout(sheet, clock)
    ordered = [in_order(group, sheet, clock, layout, options, remarks) for group in layout.groups]
    places = np.concatenate([own for own, _ in ordered])
    starts = np.cumsum([0, *(len(own) for own, _ in ordered)])
    as_written = len(places) == len(sheet.rows) and bool((np.diff(places) == 1).all())
    all_rows = sheet.rows[places]
    found: list[tuple[Group, SheetColumn, Cells, Indices, Indices]] = []
    with_readings = np.zeros(len(places), bool)
    for column in layout.values:
        sorted_cells = column.cells
        if not as_written:
            roomy = sorted_cells.cast(pa.large_string()) if is_text(sorted_cells) else sorted_cells
            sorted_cells = roomy.take(places)
        filled = mask(sorted_cells.is_valid())
        with_readings |= filled
        for group, (_, times), start in zip(layout.groups, ordered, starts, strict=False):
            span = slice(int(start), int(start) + len(times))
            cells = sorted_cells[span]
            rows = all_rows[span]
            own = filled[span]
            if own.all():
                found.append((group, column, cells, times, rows))
            elif own.any() or len(layout.groups) == 1:
                found.append((group, column, cells.drop_null(), times[own], rows[own]))
        limits.check_shape(source, 1, len(found))
    rank = {group: place for place, group in enumerate(layout.groups)}
    found.sort(key=lambda each: rank[each[0]])

    sharing = Counter(column.header for _, column, *_ in found)
    names = [_name(group, column, sharing[column.header]) for group, column, *_ in found]
    units = [column.unit or group.unit for group, column, *_ in found]
    origin = Origin(
        source,
        notation,
        clock.dated,
        shown_zone(clock, sheet, options),
        _on_change(clock, sheet) if options.on_change is None else options.on_change,
        frozenset([*map(header_unit, names), *map(canonical_unit, filter(None, units))]),
        _room_letters(names),
    )
    channels = []
    for name, unit, (group, column, cells, times, rows) in zip(names, units, found, strict=True):
        parts = (*group.labels, *filter(None, [column.point]), column.header)
        channels.append(Channel(origin, name, parts, unit, cells, times, rows, group.device))

    unused = [quoted(column.header) for column in layout.unused]
    if len(layout.groups) > 1:
        keys = " and ".join(quoted(column.header) for column in layout.keys)
        remarks.note(source, f"Split the rows into {len(layout.groups):,} groups by {keys}.")
    else:
        unused += [quoted(column.header) for column in layout.keys]
    if unused:
        remarks.note(source, f"Left out columns that hold no readings: {listed(unused)}.")
    if len(events := np.sort(all_rows[~with_readings])):
        remarks.note(source, f"There are no readings in {name_rows(events)}.")
    return channels


def _name(group: Group, column: SheetColumn, sharing: int) -> str:
    if is_plain_value(column.header) and group.name:
        return ":".join(group.name)
    header = column.point or column.header
    return ":".join((*group.name, header)) if sharing > 1 else header


def _on_change(clock: TimeReading, sheet: Sheet) -> bool:
    """Tell a list of states, each with the time at which it changed."""
    stamped = {"changed", "updated"}.intersection(words(clock.columns[0].header))
    return bool(stamped) and any(is_plain_value(column.header) for column in sheet.columns)


def _room_letters(names: list[str]) -> frozenset[str]:
    """Return the letters that end names as those of rooms do, not as units."""
    ends = {(unit_letter(name) or "", named_quantity(name)) for name in names}
    if any(quantity and letter not in ("", "C", "F", "K") for letter, quantity in ends):
        return frozenset("CFK")
    return frozenset(letter for letter, quantity in ends if quantity == "co2")
