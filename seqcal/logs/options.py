"""The settings that answer the reader's questions."""

import codecs
import json
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from seqcal.util.errors import InputError, unknown
from seqcal.util.times import SECONDS, parse_duration, parse_zone
from seqcal.util.units import canonical_unit

_Validator = Callable[[Any, "attrs.Attribute[Any]", Any], None]


def setting(key: str, value: str) -> str:
    """Spell out a setting both as a flag and as a line of the building file."""
    flag = f"--{key.replace('_', '-')}"
    return f'{flag} "{value}" (under [data]: {key} = {json.dumps(value, ensure_ascii=False)})'


def unit_setting(column: str, unit: str) -> str:
    """Spell out the setting that gives a column's unit."""
    key = json.dumps(column, ensure_ascii=False)
    return f'--unit "{column}={unit}" (under [data]: units = {{ {key} = "{unit}" }})'


def _switch(_: object, field: "attrs.Attribute[Any]", value: object) -> None:
    if value is not None and not isinstance(value, bool):
        raise InputError(f"{field.name} must be true or false, not {value!r}.")


def _text(check: Callable[[str], object] = str) -> _Validator:
    def validate(_: object, field: "attrs.Attribute[Any]", value: object) -> None:
        if value is None:
            return
        if not isinstance(value, str) or not value:
            raise InputError(f"{field.name} must be text in quotes, not {value!r}.")
        check(value)

    return validate


def _units(_: object, field: "attrs.Attribute[Any]", value: object) -> None:
    if not isinstance(value, Mapping) or not all(
        isinstance(text, str) for pair in value.items() for text in pair
    ):
        raise InputError(f'units must map columns to units, as in {{ Temp = "F" }}, not {value!r}.')
    for column, unit in value.items():
        if canonical_unit(unit) is None:
            raise InputError(
                f"unknown unit '{unit}' for column '{column}'. Choose from: C, F, K, ppm, ppb, "
                "%, mg/m3, W, kW, m3/h, L/s, cfm, or none to take the numbers as they stand."
            )


def _decimal(mark: str) -> None:
    if mark not in (".", ","):
        raise InputError(f'decimal must be "." or ",", not "{mark}".')


def _separator(mark: str) -> None:
    if mark not in ("tab", "space") and (len(mark.encode()) != 1 or mark in '"\r\n\0'):
        raise InputError(f'separator must be one character, "tab" or "space", not {mark!r}.')


def _encoding(name: str) -> None:
    try:
        "".encode(codecs.lookup(name).name)
    except (LookupError, ValueError):
        raise unknown("encoding", name, ["utf-8", "utf-16", "cp1250", "cp1252"]) from None


def _time_unit(name: str) -> None:
    if name not in SECONDS:
        raise unknown("time unit", name, SECONDS)


@attrs.frozen(kw_only=True)
class ReadOptions:
    """How to read a log. Whatever is left at None is told from the file, or asked for.

    Attributes
    ----------
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February, in files that do not show it themselves.
    timezone : str, optional
        The zone of times without an offset: ``"Europe/Paris"``, ``"UTC"`` or ``"+01:00"``.
    units : mapping of str to str
        The unit that a column was logged in. It overrides the header.
    interval : str, optional
        Average onto a fixed grid of this step, such as ``"5min"``, each bin labelled at its end.
    time_column : str, optional
        The header of the column that holds the times.
    time_format : str, optional
        A `strptime` pattern for times in an unusual form.
    time_unit : {"ms", "s", "min", "h", "d"}, optional
        Take numbers in the time column as time elapsed in this unit.
    decimal : {".", ","}, optional
    separator : str, optional
        One character, ``"tab"`` or ``"space"``.
    encoding : str, optional
    sheet : str, optional
        The sheet of a workbook.
    on_change : bool, optional
        Whether a value stands until the next one is logged.
    hold : str, optional
        The longest that such a value stands, such as ``"12h"``.
    """

    dayfirst: bool | None = attrs.field(default=None, validator=_switch)
    timezone: str | None = attrs.field(default=None, validator=_text(parse_zone))
    units: Mapping[str, str] = attrs.field(factory=dict, validator=_units, hash=False)
    interval: str | None = attrs.field(default=None, validator=_text(parse_duration))
    time_column: str | None = attrs.field(default=None, validator=_text())
    time_format: str | None = attrs.field(default=None, validator=_text())
    time_unit: str | None = attrs.field(default=None, validator=_text(_time_unit))
    decimal: str | None = attrs.field(default=None, validator=_text(_decimal))
    separator: str | None = attrs.field(default=None, validator=_text(_separator))
    encoding: str | None = attrs.field(default=None, validator=_text(_encoding))
    sheet: str | None = attrs.field(default=None, validator=_text())
    on_change: bool | None = attrs.field(default=None, validator=_switch)
    hold: str | None = attrs.field(default=None, validator=_text(parse_duration))

    def overridden(self, changes: Mapping[str, Any]) -> "ReadOptions":
        """Lay some settings over these. Units are added to those that are stated already."""
        return attrs.evolve(
            self, **{**changes, "units": {**self.units, **changes.get("units", {})}}
        )
