"""The commands that read a log, or write a simulated one."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from seqcal.app.cli.options import echo_remarks, log_options
from seqcal.app.cli.progress import compile_notice


@click.command
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option(
    "--one-room/--many-rooms",
    default=None,
    help="Whether several sensors are in one room. [default: as their readings suggest]",
)
@log_options
def init(files: tuple[str, ...], one_room: bool | None, reading: Mapping[str, Any]) -> None:
    """Print a starter building file for some logs, or a survey's spreadsheet for a folder of them.

    Save it, fill in the volumes, and give it to `seqcal fit`, or to `seqcal survey`.
    """
    from seqcal.app.survey.draft import draft_sheet
    from seqcal.building.guessing.rooms import are_named_after_rooms
    from seqcal.building.guessing.starter import starter_file
    from seqcal.logs import ReadOptions, read_log
    from seqcal.logs.files import logs_in

    options = ReadOptions(**reading)
    is_survey = one_room is not True and any(map(os.path.isdir, files))
    files = tuple(
        n for each in files for n in (logs_in(Path(each)) if os.path.isdir(each) else [each])
    )
    if is_survey:
        draft = draft_sheet(files, options)
        click.echo("\n".join(draft.remarks), err=True)
        click.echo(draft.text.encode(), nl=False)
        return
    apart = are_named_after_rooms(files) if one_room is None else not one_room
    log = read_log(files, options, apart=apart, lenient=True)
    starter = starter_file(log, files, options, one_room)
    echo_remarks(log)
    for choice in starter.choices:
        click.echo(choice, err=True)
    click.echo(starter.text.encode(), nl=False)  # TOML is UTF-8, whatever the terminal is


@click.command
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@log_options
def read(files: tuple[str, ...], reading: Mapping[str, Any]) -> None:
    """Print logs as one CSV table, in °C and ppm.

    What was understood, converted and left out goes to standard error.
    """
    from seqcal.logs import ReadOptions, read_log
    from seqcal.logs.writing import csv_blocks

    log = read_log(files, ReadOptions(**reading))
    echo_remarks(log)
    for block in csv_blocks(log):
        click.echo(block, nl=False)


@click.command
@click.argument("scenario")
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True)
@click.option("--noise-free", is_flag=True, help="Write the true states, with no sensor errors.")
@click.option("--out", required=True, type=Path, metavar="FILE.csv", help="The file to write.")
def simulate(scenario: str, seed: int, noise_free: bool, out: Path) -> None:
    """Write a scenario's simulated readings."""
    from seqcal.building.scenario import get_scenario
    from seqcal.util.files import replacing, writing

    chosen = get_scenario(scenario)
    with compile_notice():
        readings = chosen.simulate(seed, noise_free=noise_free)
    with writing(out):
        out.parent.mkdir(parents=True, exist_ok=True)
        # A link, pipe or device must be written through, never replaced.
        special = out.is_symlink() or (out.exists() and not out.is_file())
        with out.open("wb") if special else replacing(out) as file:
            readings.to_csv(file, float_format="%.12g", lineterminator="\n")
    said = f"Wrote {len(readings)} rows of simulated readings to {out}. {chosen.note}"
    click.echo(said.strip(), err=special)
