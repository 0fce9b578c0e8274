"""The flags that say how to read a log, for every command that reads one."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import click

from seqcal.util.errors import InputError

if TYPE_CHECKING:
    from seqcal.logs import Log, ReadOptions

# By the field of ReadOptions that each one sets.
_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "dayfirst": ("--dayfirst/--monthfirst", {"help": "Which comes first in a date like 01/02/24."}),
    "timezone": (
        "--timezone",
        {"metavar": "ZONE", "help": "Zone of times without an offset: Europe/Paris, UTC, +01:00."},
    ),
    "units": (
        "--unit",
        {
            "metavar": "COLUMN=UNIT",
            "multiple": True,
            "help": "A column's unit: C, F, K, ppm, ppb, %, mg/m3 or none. May be repeated.",
        },
    ),
    "interval": (
        "--interval",
        {"metavar": "DURATION", "help": "Average the readings over this step, such as 5min."},
    ),
    "time_column": ("--time-column", {"metavar": "NAME", "help": "The column with the times."}),
    "time_format": (
        "--time-format",
        {"metavar": "PATTERN", "help": "Form of unusual times, such as '%d.%m.%Y %H:%M'."},
    ),
    "time_unit": (
        "--time-unit",
        {"metavar": "UNIT", "help": "Unit of times that are plain numbers: ms, s, min, h or d."},
    ),
    "decimal": ("--decimal", {"metavar": "MARK", "help": "The decimal mark: '.' or ','."}),
    "separator": (
        "--separator",
        {"metavar": "MARK", "help": "What separates cells: one character, tab or space."},
    ),
    "encoding": ("--encoding", {"metavar": "NAME", "help": "Text encoding, such as cp1250."}),
    "sheet": ("--sheet", {"metavar": "NAME", "help": "The sheet of a workbook."}),
    "on_change": (
        "--on-change/--sampled",
        {"help": "Whether a value stands until the next one is logged."},
    ),
    "hold": (
        "--hold",
        {"metavar": "DURATION", "help": "The longest that such a value stands, such as 12h."},
    ),
}


def log_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags to a command, which gets those that were given as one argument, `reading`."""

    @functools.wraps(command)
    def gathered(*args: Any, **kwargs: Any) -> Any:
        flags = {field: kwargs.pop(field) for field in _FLAGS}
        given = {field: value for field, value in flags.items() if value not in (None, ())}
        return command(*args, reading=given, **kwargs)

    decorated: Callable[..., Any] = gathered
    for field, (flag, settings) in reversed(_FLAGS.items()):
        decorated = click.option(flag, field, default=None, **settings)(decorated)
    return decorated


def with_flags(options: "ReadOptions | None", reading: Mapping[str, Any]) -> "ReadOptions":
    """Lay the flags that were given over `options`, which come from a building file."""
    import attrs

    from seqcal.logs import ReadOptions

    options = options or ReadOptions()
    units = dict(options.units)
    for pair in reading.get("units", ()):
        column, _, unit = pair.rpartition("=")
        if not column:
            raise InputError(
                f'--unit "{pair}" names no column. Write it as --unit "COLUMN={unit}".'
            )
        units[column] = unit
    return attrs.evolve(options, **{**reading, "units": units})


def echo_remarks(log: "Log") -> None:
    """Say on standard error how a log was understood."""
    for note in log.notes:
        click.echo(note, err=True)
    for warning in log.warnings:
        click.echo(f"Warning: {warning}", err=True)
