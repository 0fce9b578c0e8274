"""`seqcal compare-buildings`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from seqcal.app.cli.options import data_option, log_options, with_flags
from seqcal.app.cli.progress import compile_notice
from seqcal.util.errors import InputError


@click.command("compare-buildings")
@click.argument("files", metavar="BUILDING...", nargs=-1, required=True)
@data_option
@click.option("--until", metavar="TIME", help="Fit up to this time.  [default: two thirds]")
@click.option("--sampler", metavar="NAME", help="[default: nuts, unless the model is large]")
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True)
@click.option("--out", type=Path, metavar="FILE", help="Also write the table as CSV.")
@log_options
def command(
    files: tuple[str, ...],
    data: tuple[str, ...],
    out: Path | None,
    reading: Mapping[str, Any],
    **settings: Any,
) -> None:
    """Say which of some building files predicts one log's temperatures best, or that they tie.

    Each is fitted to the first part of the log, and scored on the rest.
    """
    from seqcal.app.building_comparison import compare_buildings, conclusion
    from seqcal.app.target import load_target
    from seqcal.report.text import comparison_text
    from seqcal.results.folder import save_table

    if len(set(files)) < 2:
        raise InputError("name two different building files or more")
    stems = [Path(name).stem for name in files]
    names = stems if len(set(stems)) == len(files) else files
    jobs = {
        name: load_target(file, data, reading=lambda options: with_flags(options, reading))
        for name, file in zip(names, files, strict=True)
    }
    for note in dict.fromkeys(note for job in jobs.values() for note in job.about["notes"]):
        click.echo(f"Note: {note}", err=True)
    with compile_notice():
        table = compare_buildings(
            {name: job.building for name, job in jobs.items()},
            {name: job.readings for name, job in jobs.items()},
            **settings,
        )
    simulated = any(job.about.get("simulated") for job in jobs.values())
    click.echo(comparison_text(table, conclusion(table), simulated))
    if out is not None:
        save_table(out, table)
