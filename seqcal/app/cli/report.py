"""`seqcal report`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from seqcal.app.cli.options import standard_option

if TYPE_CHECKING:
    from seqcal.answers.sources import Result


def load_result(directory: Path, standard: str | None) -> "Result":
    """Read an output folder of either kind, to be judged against a standard if one is given."""
    from attrs import evolve

    from seqcal.building.standards import with_standard
    from seqcal.results.folder import is_fit, read_record
    from seqcal.results.log_fit import LogFit
    from seqcal.results.run import Run

    record = read_record(directory)
    about = with_standard(record, standard)
    if is_fit(record):
        return evolve(LogFit.load(directory), about=about)
    return evolve(Run.load(directory), about=about)


@click.command("report")
@click.argument("directory", metavar="DIR", type=Path)
@standard_option
def command(directory: Path, standard: str | None) -> None:
    """Write the report and the summary of an output folder again, for any standard.

    This also works for a run that was interrupted, or is still going: it shows the windows that
    are finished.
    """
    from seqcal.results.folder import REPORT

    result = load_result(directory, standard)
    result.write_views(directory)
    click.echo(result.summary())
    click.echo(f"\nOpen {directory / REPORT}.")
