"""The `seqcal` command. Its modules import the library only once a command runs."""

import gc
import os
import sys
from typing import Any

import click

from seqcal.app.cli.estimating import fit, report, run, what_if
from seqcal.app.cli.logs import init, read, simulate
from seqcal.app.cli.studies import batch, compare, compare_buildings, reproduce, survey
from seqcal.app.cli.training import train
from seqcal.app.cli.watch import watch as watch_command
from seqcal.util.errors import InputError

_COMMANDS = [fit, survey, what_if, report, run, watch_command, init, read, simulate]
_COMMANDS += [batch, compare, compare_buildings, reproduce, train]
# At Python's 700, the collector would search the libraries' many objects again and again.
_ALLOCATIONS_A_COLLECTION = 50_000


class _Commands(click.Group):
    def main(self, *args: Any, **kwargs: Any) -> Any:
        # Redirected output on Windows has a code page that lacks most characters.
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        # Estimates hold BLAS to one thread, so its others would only start and spin.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        gc.set_threshold(_ALLOCATIONS_A_COLLECTION)
        return super().main(*args, **kwargs)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order of use, not of the alphabet

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(130)


@click.group(
    cls=_Commands, commands=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="seqcal")
def main() -> None:
    """Estimate occupancy, airflow and heat storage from CO2 and temperature logs."""
