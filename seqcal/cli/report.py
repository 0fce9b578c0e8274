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
    from seqcal.results.folder import REPORT, is_fit, read_record
    from seqcal.results.log_fit import LogFit
    from seqcal.results.run import Run

    result = LogFit.load(directory) if is_fit(read_record(directory)) else Run.load(directory)
    result.write_views(directory)
    click.echo(result.summary())
    click.echo(f"\nOpen {directory / REPORT}.")
