"""seqcal init: start a building file from logs."""

from collections.abc import Mapping
from typing import Any

import click

from seqcal.app.cli.options import echo_remarks, log_options, with_flags


@click.command("init")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option(
    "--one-room/--many-rooms",
    default=None,
    help="Whether several sensors are in one room. [default: as their readings suggest]",
)
@log_options
def command(files: tuple[str, ...], one_room: bool | None, reading: Mapping[str, Any]) -> None:
    """Print a starter building file for these logs.

    Save it, fill in the volumes, and give it to `seqcal run`.
    """
    from seqcal.building.guessing.starter import starter_file
    from seqcal.logs import read_log

    options = with_flags(None, reading)
    log = read_log(files, options)
    starter = starter_file(log, files, options, one_room)
    echo_remarks(log)
    for choice in starter.choices:
        click.echo(choice, err=True)
    click.echo(starter.text.encode(), nl=False)  # TOML is UTF-8, whatever the terminal is
