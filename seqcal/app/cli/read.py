"""seqcal read: show logs as they are understood."""

from collections.abc import Mapping
from typing import Any

import click

from seqcal.app.cli.options import echo_remarks, log_options, with_flags


@click.command("read")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@log_options
def command(files: tuple[str, ...], reading: Mapping[str, Any]) -> None:
    """Print logs as one CSV table, in °C and ppm.

    What was understood, converted and left out goes to standard error.
    """
    from seqcal.logs import read_log
    from seqcal.logs.writing import csv_blocks

    log = read_log(files, with_flags(None, reading))
    echo_remarks(log)
    for block in csv_blocks(log):
        click.echo(block, nl=False)
