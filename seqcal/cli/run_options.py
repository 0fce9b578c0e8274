"""The arguments and flags that the commands which estimate have in common."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from seqcal.cli.log_options import echo_remarks, with_flags

if TYPE_CHECKING:
    from seqcal.workflows.target import Target

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

data_option: Decorator = click.option(
    "--data",
    multiple=True,
    metavar="FILE",
    help="A log: CSV, TSV, xlsx or Parquet. May be repeated.",
)
sampler_option: Decorator = click.option(
    "--sampler",
    metavar="NAME",
    help="nuts (default), laplace, ram, ram-paper, emcee, ekf, or an installed one. Options follow "
    "the name, as in nuts:ess=1000:chains=2.",
)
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
    click.option("--horizon", metavar="40|1h", help="How far to forecast.  [default: 40]"),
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


def setting_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add a flag for each field of `RunSettings` but the sampler and the standard."""
    for option in reversed(_SETTINGS):
        command = option(command)
    return command


def load(
    target: str, data: Sequence[str], reading: Mapping[str, Any], settings: Mapping[str, Any]
) -> "Target":
    """Read a target, and say how its logs were understood."""
    from seqcal.workflows.target import load_target

    job = load_target(target, data, settings, lambda options: with_flags(options, reading))
    if job.log is not None:
        echo_remarks(job.log)
    return job
