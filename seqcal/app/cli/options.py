"""The arguments and flags that several commands have in common."""

import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from seqcal.util.errors import InputError

if TYPE_CHECKING:
    from seqcal.app.target import Target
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

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

data_option: Decorator = click.option(
    "--data",
    multiple=True,
    metavar="FILE",
    help="A log: CSV, TSV, xlsx or Parquet. May be repeated.",
)
_METHOD: list[Decorator] = [
    click.option(
        "--engine",
        metavar="NAME",
        help="auto (default), switching, kalman, window (the paper's method), or an installed one.",
    ),
    click.option(
        "--sampler",
        metavar="NAME",
        help="nuts, laplace, ram, ram-paper, emcee, ekf, or an installed one. Options follow the "
        "name, as in nuts:ess=1000:chains=2.  [default: nuts, but laplace for switching]",
    ),
]
standard_option: Decorator = click.option(
    "--standard",
    metavar="NAME",
    help="en16798-ii (default), -i or -iii; bb101; ashrae62.1; or a target such as 1000ppm.",
)
_SETTINGS: list[Decorator] = [
    click.option(
        "--window", metavar="40|2h", help="Readings or time in a window.  [default: by rate]"
    ),
    click.option(
        "--step", metavar="10|15min", help="From one window to the next.  [default: by rate]"
    ),
    click.option(
        "--horizon", metavar="40|1h", help="How far to forecast.  [default: 40; in fit, not at all]"
    ),
    click.option(
        "--expanding", is_flag=True, default=None, help="Start every window at the first reading."
    ),
    click.option(
        "--tracking",
        type=click.Choice(["paper", "adaptive"]),
        help="Constant parameters in a window, or jumps and a memory.  [default: adaptive]",
    ),
    click.option(
        "--likelihood",
        type=click.Choice(["gaussian", "student-t", "process-noise", "kalman"]),
        help="[default: process-noise if adaptive, else gaussian]",
    ),
    click.option(
        "--forgetting", metavar="7d", help="Half-life of the adaptive memory.  [default: 7d]"
    ),
    click.option("--seed", type=click.IntRange(min=0), help="[default: 0]"),
]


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


def out_option(text: str, default: str | None = None) -> Decorator:
    """Return the `--out` flag, which is required if it has no default."""
    needed: dict[str, Any] = {"required": True} if default is None else {"default": default}
    return click.option("--out", type=Path, metavar="DIR", show_default=True, help=text, **needed)


def executor_options(workers_help: str = "Local processes.  [default: one a core]") -> Decorator:
    """Return the flags `--workers` and `--scheduler`."""
    workers = click.option("--workers", type=click.IntRange(min=1), metavar="N", help=workers_help)
    scheduler = click.option(
        "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead."
    )
    return lambda command: workers(scheduler(command))


def method_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags `--engine` and `--sampler`."""
    for option in reversed(_METHOD):
        command = option(command)
    return command


def setting_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add a flag for each field of `RunSettings` but the engine, the sampler and the standard."""
    for option in reversed(_SETTINGS):
        command = option(command)
    return command


def load(
    target: str, data: Sequence[str], reading: Mapping[str, Any], settings: Mapping[str, Any]
) -> "Target":
    """Read a target, and say how its logs were understood."""
    from seqcal.app.target import load_target

    job = load_target(target, data, settings, lambda options: with_flags(options, reading))
    if job.log is not None:
        echo_remarks(job.log)
    return job
