"""Sensor offsets from a period in which all sensors should have agreed."""

import warnings
from collections.abc import Mapping, Sequence
from datetime import timedelta

import pandas as pd
from attrs import evolve, frozen

from seqcal.building.columns import quantity_rules
from seqcal.building.spec import Building, Column, Quantity
from seqcal.core.intake import ColumnReader, Source
from seqcal.core.priors import Prior
from seqcal.util.errors import InputError, unknown
from seqcal.util.times import Clock, span
from seqcal.util.units import STANDARD

_SUSPECT = {"co2": 150.0, "temperature": 1.5}  # about three times what cheap sensors promise


@frozen
class Calibrated:
    """A building with its offsets filled in, those offsets in words, and reasons to doubt them."""

    building: Building
    note: str
    doubts: tuple[str, ...]


def calibrate(
    building: Building,
    readings: Source,
    baseline: int | str | timedelta,
    *,
    ambient: Sequence[str] = (),
) -> Building:
    """Give each sensor the offset of its mean from the mean of all sensors of its kind.

    Parameters
    ----------
    building
        A sensor that has an offset keeps it. If that is a number, the sensor is a reference:
        the others are aligned with the references instead of with their own common mean.
    readings
        A log that starts with the baseline period. Nothing after that period affects the offsets.
    baseline
        Its length: a duration such as "10min", or a number of rows.
    ambient
        The quantities, of "co2" and "temperature", in which the zones then equalled the ambient.
        A measured ambient gets an offset too, and one given as a number is a reference.

    Returns
    -------
    The building with the offsets filled in. It warns of any too large for a sensor's error.
    """
    found = find_offsets(building, readings, baseline, ambient)
    for doubt in found.doubts:
        warnings.warn(doubt, stacklevel=2)
    return found.building


def _read(readings: Source, quantities: Mapping[str, str]) -> pd.DataFrame:
    times, values, _ = ColumnReader(list(quantities), quantity_rules(quantities)).read(readings)
    return pd.DataFrame(values, times, list(quantities))


def find_offsets(
    building: Building, readings: Source, baseline: int | str | timedelta, ambient: Sequence[str]
) -> Calibrated:
    """Do the work of `calibrate`."""
    outside = _outside(building, ambient)
    nodes = {**building.zones, **building.masses}
    sensors = {node.columns(q)[0]: q for node in nodes.values() for q in node.sensors}
    given = {
        node.columns(quantity)[0]: node.offset[quantity]
        for node in nodes.values()
        for quantity in node.sensors
        if quantity in node.offset
    }
    outside = {q: value for q, value in outside.items() if q in sensors.values()}
    measured = {value.column: q for q, value in outside.items() if isinstance(value, Column)}
    table = _read(readings, sensors | measured)
    means = _baseline_rows(table, list(sensors), baseline).mean()

    def mean(column: str) -> float:
        if pd.isna(means[column]):
            raise InputError(
                f"sensor '{column}' has no readings in the calibration baseline ({baseline}); "
                "lengthen the baseline, or give the sensor's offset"
            )
        return float(means[column])

    offsets: dict[str, float] = {}
    for quantity in STANDARD:
        free = [c for c, q in sensors.items() if q == quantity and c not in given]
        references = [
            mean(column) - offset
            for column, offset in given.items()
            if sensors[column] == quantity
            and not isinstance(offset, Prior)
            and pd.notna(means[column])
        ]
        beyond = outside.get(quantity)
        if isinstance(beyond, int | float):
            references.append(beyond)
        if not (levels := references or [mean(column) for column in free]):
            continue
        level = sum(levels) / len(levels)
        offsets |= {column: mean(column) - level for column in free}
        if isinstance(beyond, Column):
            if not isinstance(beyond.gain, int | float) or not beyond.gain:
                raise InputError(f"[ambient] {quantity} needs a known gain to be calibrated")
            offsets[beyond.column] = mean(beyond.column) - level / beyond.gain
    kinds = sensors | measured
    worded = {c: f"{c} {offset:+.3g} {STANDARD[kinds[c]]}" for c, offset in offsets.items()}
    note = (
        f"Sensor offsets come from the baseline ({baseline}), so a window that ends inside it "
        f"draws on later readings: {', '.join(worded.values()) or 'none was left to find'}."
    )
    large = [worded[c] for c, offset in offsets.items() if abs(offset) > _SUSPECT[kinds[c]]]
    doubt = (
        f"Some offsets are large for a sensor's error ({', '.join(large)}). If the zones really "
        f"differed during the baseline ({baseline}), the calibration biases every estimate."
    )
    return Calibrated(_with_offsets(building, offsets, outside), note, (doubt,) if large else ())


def _outside(building: Building, ambient: Sequence[str]) -> dict[str, Quantity | None]:
    if not isinstance(ambient, list | tuple):
        raise InputError(f'`ambient` must be a list such as ["co2"], not {ambient!r}')
    for quantity in ambient:
        if quantity not in list(STANDARD):
            raise unknown("quantity", quantity, STANDARD, "ambient")
    return {quantity: getattr(building.ambient, quantity) for quantity in ambient}


def _baseline_rows(
    table: pd.DataFrame, sensors: list[str], baseline: int | str | timedelta
) -> pd.DataFrame:
    """Count from the zones' first reading: a weather log may start long before theirs."""
    read = table.index[table[sensors].notna().any(axis=1)]
    length = span(baseline)
    if isinstance(length, timedelta):
        times = Clock.of(read).seconds(read) if len(read) else read.to_numpy(float)
        length = int((times - times[:1] < length.total_seconds()).sum())
    if not 0 < length < len(read):
        raise InputError(
            f"the calibration baseline ({baseline}) must be positive and end before the log does; "
            "shorten it, or give a longer log"
        )
    first, end = table.index.get_indexer(read[[0, length]])
    return table.iloc[int(first) : int(end)]


def _with_offsets(
    building: Building, offsets: dict[str, float], outside: dict[str, Quantity | None]
) -> Building:
    changes = {
        table: {
            name: evolve(
                node,
                offset={q: offsets[c] for q in node.sensors if (c := node.columns(q)[0]) in offsets}
                | dict(node.offset),
            )
            for name, node in getattr(building, table).items()
        }
        for table in ("zones", "masses")
    }
    aligned = {
        quantity: evolve(value, offset=offsets[value.column])
        for quantity, value in outside.items()
        if isinstance(value, Column) and value.column in offsets
    }
    ambient = evolve(building.ambient, **aligned)
    return evolve(building, zones=changes["zones"], masses=changes["masses"], ambient=ambient)
