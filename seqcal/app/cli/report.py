"""`seqcal report`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from seqcal.app.cli.options import standard_option

if TYPE_CHECKING:
    from seqcal.app.views import LogFit, Run


def load_result(directory: Path, standard: str | None) -> "Run | LogFit":
    """Read an output folder of either kind, to be judged against a standard if one is given."""
    from attrs import evolve

    from seqcal.app.views import LogFit, Run
    from seqcal.building.standards import with_standard
    from seqcal.results import folder

    result = folder.load_result(directory)
    judged = evolve(result, about=with_standard(result.about, standard))
    return (Run if result.has_windows else LogFit).of(judged)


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
