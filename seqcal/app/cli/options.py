"""The arguments and flags that several commands have in common."""

import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import click

from seqcal.util.errors import InputError

if TYPE_CHECKING:
    from seqcal.app.target import Target
    from seqcal.logs import Log

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
POSITIVE = click.FloatRange(0, 1e9, min_open=True)


def _together(*options: Decorator) -> Decorator:
    """Join some flags into one decorator. The help lists them in this order."""
    return lambda command: functools.reduce(lambda inner, add: add(inner), options[::-1], command)


def _flag(name: str, metavar: str, text: str) -> Decorator:
    return click.option(name, metavar=metavar, help=text)


def _units(context: click.Context, flag: click.Parameter, pairs: Sequence[str]) -> dict[str, str]:
    split = [pair.rpartition("=") for pair in pairs]
    for unit in (unit for column, _, unit in split if not column):
        raise InputError(f'--unit "{unit}" names no column. Write it as --unit "COLUMN={unit}".')
    return {column: unit for column, _, unit in split}


_reading_options = _together(
    click.option(
        "--dayfirst/--monthfirst", default=None, help="Which comes first in a date like 01/02/24."
    ),
    _flag("--timezone", "ZONE", "Zone of times without an offset: Europe/Paris, UTC, +01:00."),
    click.option(
        "--unit",
        "units",
        metavar="COLUMN=UNIT",
        multiple=True,
        callback=_units,
        help="A column's unit: C, F, K, ppm, ppb, %, mg/m3 or none. May be repeated.",
    ),
    _flag("--interval", "DURATION", "Average the readings over this step, such as 5min."),
    _flag("--time-column", "NAME", "The column with the times."),
    _flag("--time-format", "PATTERN", "Form of unusual times, such as '%d.%m.%Y %H:%M'."),
    _flag("--time-unit", "UNIT", "Unit of times that are plain numbers: ms, s, min, h or d."),
    _flag("--decimal", "MARK", "The decimal mark: '.' or ','."),
    _flag("--separator", "MARK", "What separates cells: one character, tab or space."),
    _flag("--encoding", "NAME", "Text encoding, such as cp1250."),
    _flag("--sheet", "NAME", "The sheet of a workbook."),
    click.option(
        "--on-change/--sampled", default=None, help="Whether a value stands until the next one."
    ),
    _flag("--hold", "DURATION", "The longest that such a value stands, such as 12h."),
)
data_option: Decorator = click.option(
    "--data", multiple=True, metavar="FILE", help="A log: CSV, TSV, xlsx or Parquet. Repeatable."
)
method_options = _together(
    _flag(
        "--engine",
        "NAME",
        "auto (default), rooms, kalman, window (the paper's method), or an installed one.",
    ),
    _flag(
        "--sampler",
        "NAME",
        "nuts, laplace, ram, ram-paper, emcee, ekf, or an installed one. Options follow the "
        "name, as in nuts:ess=1000:chains=2.  [default: nuts]",
    ),
)
standard_option: Decorator = click.option(
    "--standard",
    metavar="NAME",
    help="en16798-i, -ii or -iii; bb101; icone; ashrae62.1; ashrae241; or a target such as "
    "1000ppm.  [default: by the room's use, else en16798-ii]",
)
setting_options = _together(
    _flag("--window", "40|2h", "Readings or time in a window.  [default: by rate]"),
    _flag("--step", "10|15min", "From one window to the next.  [default: by rate]"),
    _flag("--horizon", "40|1h", "How far to forecast.  [default: 40; in fit, not at all]"),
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
    _flag("--forgetting", "7d", "Half-life of the adaptive memory.  [default: 7d]"),
    click.option("--seed", type=click.IntRange(min=0), help="[default: 0]"),
)


def log_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add a flag for each field of `ReadOptions`. Those given arrive as one argument, `reading`."""

    @functools.wraps(command)
    def gathered(**arguments: Any) -> Any:
        from seqcal.logs import ReadOptions

        flags = {name: arguments.pop(name) for name in attrs.fields_dict(ReadOptions)}
        given = {name: value for name, value in flags.items() if value not in (None, {})}
        return command(reading=given, **arguments)

    return _reading_options(gathered)


def echo_remarks(log: "Log | None") -> None:
    """Say on standard error how a log was understood, if there was one."""
    for line in [*log.notes, *(f"Warning: {each}" for each in log.warnings)] if log else ():
        click.echo(line, err=True)


def out_option(text: str, default: str | None = None) -> Decorator:
    """Return the `--out` flag, which is required if it has no default."""
    needed: dict[str, Any] = {"required": True} if default is None else {"default": default}
    return click.option("--out", type=Path, metavar="DIR", show_default=True, help=text, **needed)


def executor_options(workers_help: str = "Local processes.  [default: one a core]") -> Decorator:
    """Return the flags `--workers` and `--scheduler`."""
    workers = click.option("--workers", type=click.IntRange(min=1), metavar="N", help=workers_help)
    return _together(workers, _flag("--scheduler", "ADDRESS", "Run on this Dask cluster instead."))


def load(
    target: str, data: Sequence[str], reading: Mapping[str, Any], settings: Mapping[str, Any]
) -> "Target":
    """Read a target, and say how its logs were understood."""
    from seqcal.app.target import load_target

    job = load_target(target, data, settings, reading)
    echo_remarks(job.log)
    return job
