"""`seqcal report`."""

from pathlib import Path

import click


@click.command("report")
@click.argument("directory", metavar="DIR", type=Path)
def command(directory: Path) -> None:
    """Draw the picture and write the report of an output folder again.

    This also works for a run that was interrupted, or is still going: it shows the windows that
    are finished.
    """
    from seqcal.results.folder import REPORT
    from seqcal.results.run import Run

    run = Run.load(directory)
    run.write_views(directory)
    click.echo(run.summary())
    click.echo(f"\nOpen {directory / REPORT}.")
