"""Turn a channel into values in °C or ppm, and blank those that cannot be true."""

import attrs
import numpy as np

from seqcal.logs.channels import Channel
from seqcal.logs.headers import NOT_A_LEVEL, OUTDOOR, PLANT, named_quantity, words
from seqcal.logs.log import Remarks, name_rows, quoted
from seqcal.logs.numbers import parse_numbers
from seqcal.logs.options import unit_setting
from seqcal.logs.sheet import Mask, Values
from seqcal.util.errors import InputError
from seqcal.util.text import counted, listed
from seqcal.util.units import (
    AS_LOGGED,
    CONVERSIONS,
    RATES,
    SI,
    STANDARD,
    canonical_unit,
    conversion,
    header_unit,
    rate_unit,
    unit_letter,
)

_PLAUSIBLE = {"co2": (150.0, 50_000.0), "temperature": (-60.0, 60.0)}
_HOTTEST_PLANT = 150.0
_WARMEST_TYPICAL = 45.0  # °C; a log that is mostly above it is more likely in °F
ERROR_CODES = (-999.0, -999.9, -9999.0, -99999.0, -888.88)


@attrs.frozen(eq=False)
class Measure:
    """A channel's values (NaN for none), what they measure, their unit, and the unit logged."""

    values: Values
    quantity: str | None
    unit: str | None
    logged: str | None


def plausible_range(name: str, quantity: str) -> tuple[float, float]:
    """Return the least and the most that a column of CO2 or temperature can truly hold."""
    low, high = _PLAUSIBLE[quantity]
    is_plant = quantity == "temperature" and PLANT.intersection(words(name))
    return low, _HOTTEST_PLANT if is_plant else high


def measure(
    channel: Channel, name: str, quantity: str | None, given: str | None, remarks: Remarks
) -> Measure:
    """Read a channel's values; `quantity` and `given` are what the user says they are."""
    source = channel.origin.source
    stated = _stated_unit(channel)
    declared = quantity
    quantity = quantity or _guess_quantity(channel, given or stated)
    in_standard = quantity != "co2" or (given or stated) in (None, "ppm")
    numbers = parse_numbers(
        channel.cells,
        channel.rows,
        channel.origin.notation,
        source,
        quantity if in_standard else None,
    )
    values = numbers.values
    if numbers.mark == "," and (values[np.isfinite(values)] % 1 != 0).any():
        remarks.note(source, "The decimal mark is a comma.")
    if numbers.unreadable.any() and not np.isnan(values).all():
        first = quoted(channel.cells[int(np.argmax(numbers.unreadable))].as_py())
        rows = name_rows(channel.rows[numbers.unreadable])
        remarks.warn(source, f"{quoted(name)} is not a number in {rows} ({first}); left blank.")
    if marks := int((np.isnan(values) & ~numbers.unreadable).sum()):
        remarks.note(source, f"{quoted(name)} is marked as missing in {counted(marks, 'row')}.")
    codes = np.isinf(values) | np.isin(values, ERROR_CODES)
    _blank(values, codes, channel, f"{quoted(name)} holds an error code", "", remarks)

    written = list(dict.fromkeys(canonical_unit(unit) or unit for unit in numbers.units))
    if len(written) > 1:
        raise InputError(
            f"{source}: the cells of {quoted(name)} are in different units ({listed(written)}). "
            "Export the log again in one unit, without formatting."
        )
    unit = given or next(iter(written), stated)
    if declared in RATES:
        logged = SI[declared] if unit == AS_LOGGED else unit
        return _in_si(Measure(values, declared, logged, logged), channel, name, remarks)
    if unit == AS_LOGGED:
        return Measure(values, declared, None, None)
    quantity = declared or _guess_quantity(channel, unit)
    if declared is None and given in ("°C", "°F", "K"):
        quantity = "temperature"
    elif declared is None and given == "ppm":
        quantity = "co2"
    if quantity is None:
        return Measure(values, None, unit, unit)
    if unit not in CONVERSIONS[quantity]:
        if unit is not None and canonical_unit(unit) is not None:
            raise InputError(
                f"{source}: {quoted(name)} is in {unit}, which is no unit of {quantity}. Choose "
                f"another column, or correct it with {unit_setting(name, STANDARD[quantity])}."
            )
        unit = _unstated_unit(channel, name, quantity, values)
    standard = STANDARD[quantity]
    converted = values
    if unit != standard:
        converted = np.round(conversion(name, quantity, unit).forward(values.clip(-1e30, 1e30)), 10)
        remarks.note(source, f"Converted {quoted(name)} from {unit} to {standard}.")
    low, high = plausible_range(channel.name, quantity)
    implausible = (converted < low) | (converted > high)
    _blank(values, implausible, channel, f"{quoted(name)} is implausible", f" {unit}", remarks)
    converted[implausible] = np.nan
    if implausible.any() and np.isnan(converted).all():
        remedy = unit_setting(name, "UNIT")
        remarks.warn(source, f"Nothing is left of {quoted(name)}. If not in {unit}, set {remedy}.")
    return Measure(converted, quantity, standard, unit)


def _in_si(logged: Measure, channel: Channel, name: str, remarks: Remarks) -> Measure:
    """Convert a power or a flow. Without a unit of its kind it is taken to be in SI."""
    quantity = str(logged.quantity)
    si = SI[quantity]
    stated = logged.unit and (canonical_unit(logged.unit) or logged.unit)
    unit = stated if stated in RATES[quantity] else rate_unit(channel.name) or stated
    if unit not in RATES[quantity]:
        return Measure(logged.values, quantity, si, si)
    if unit != si:
        remarks.note(channel.origin.source, f"Converted {quoted(name)} from {unit} to {si}.")
    return Measure(conversion(name, quantity, unit).forward(logged.values), quantity, si, unit)


def _blank(
    values: Values, wrong: Mask, channel: Channel, what: str, unit: str, remarks: Remarks
) -> None:
    places = np.flatnonzero(wrong)
    if len(places):
        cases = [f"row {channel.rows[place]} ({values[place]:g}{unit})" for place in places[:5]]
        remarks.warn(
            channel.origin.source, f"{what} in {listed(cases, total=len(places))}; left blank."
        )
        values[places] = np.nan


def _stated_unit(channel: Channel) -> str | None:
    if channel.unit is not None:
        return canonical_unit(channel.unit) or channel.unit
    return header_unit(channel.parts[-1]) or header_unit(channel.name)


def _guess_quantity(channel: Channel, unit: str | None) -> str | None:
    header = channel.parts[-1]
    # The labels of a wide table name the device ("CO2 meter"), not what each column measures.
    name = header if channel.name.endswith(header) else channel.name
    named = named_quantity(name)
    if NOT_A_LEVEL.intersection(words(name)) and "flow" not in words(name):
        return None
    if unit in ("°C", "°F") or (unit == "K" and named == "temperature"):
        return "temperature"
    if named is not None and unit is not None and canonical_unit(unit) is not None:
        return named if unit in CONVERSIONS[named] else None
    return named


def _unstated_unit(channel: Channel, name: str, quantity: str, values: Values) -> str:
    """Take °C or ppm where nothing else is likely, and otherwise ask."""
    known = values[~np.isnan(values) & (values != 0)]
    if not len(known):
        return STANDARD[quantity]
    typical = float(np.quantile(known, 0.5, method="lower"))
    if quantity == "co2":
        likely = "%" if 0.01 < typical < 5 else "ppb" if 2e5 < typical < 1e7 else None
    else:
        likely, sure = _temperature_scale(channel, typical)
        if sure:
            return "°F" if likely == "F" else "K"
    if likely is None:
        return STANDARD[quantity]
    row = channel.rows[np.argmax(values == typical)]
    raise InputError(
        f"{channel.origin.source}, row {row}: in which unit is {quoted(name)}, with values around "
        f"{typical:g}? Say so with {unit_setting(name, likely)}, or with "
        f"{STANDARD[quantity].lstrip('°')} in place of {likely}."
    )


def _temperature_scale(channel: Channel, typical: float) -> tuple[str | None, bool]:
    """Return F or K where a temperature without a unit may be in it, and whether it must be."""
    letter = unit_letter(channel.name)
    if letter in channel.origin.room_letters:
        letter = None
    if 220 < typical < 400:
        return "K", letter == "K"
    if letter == "C":
        return None, False
    if _WARMEST_TYPICAL < typical <= 220:
        return "F", letter == "F"
    # A frosty 30 °F outside looks like a warm 30 °C.
    others_in_fahrenheit = channel.origin.units & {"°C", "°F"} == {"°F"}
    if letter == "F":
        return "F", others_in_fahrenheit or bool(OUTDOOR.intersection(words(channel.name)))
    return "F" if others_in_fahrenheit else None, False
