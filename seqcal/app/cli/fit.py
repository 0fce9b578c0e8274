"""`seqcal fit`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from seqcal.app.cli.options import (
    data_option,
    echo_remarks,
    log_options,
    method_options,
    out_option,
    setting_options,
    standard_option,
    with_flags,
)
from seqcal.app.cli.progress import compile_notice, progress_bar

_POSITIVE = click.FloatRange(min=0, min_open=True)


@click.command("fit")
@click.argument("target")
@data_option
@click.option("--volume", type=_POSITIVE, metavar="M3", help="The room's volume, in m³.")
@click.option("--seats", type=_POSITIVE, metavar="N", help="The most people that it is meant for.")
@click.option("--activity", metavar="NAME", help="sleeping, children, office (default) or sport.")
@click.option(
    "--altitude", type=float, metavar="M", help="If the sensor does not correct for pressure."
)
@click.option("--counts", metavar="FILE", help="Spot counts: time, people and, if need be, zone.")
@standard_option
@click.option("--until", metavar="TIME", help="Fit up to this time, and forecast the rest.")
@method_options
@setting_options
@out_option("The output folder.", "seqcal-out")
@log_options
def command(
    target: str,
    data: tuple[str, ...],
    counts: str | None,
    until: str | None,
    out: Path,
    reading: Mapping[str, Any],
    **settings: Any,
) -> None:
    """Say from a finished log how well a room is aired, who used it, and how it holds heat.

    TARGET is a logger's export of one room, with --volume; or a building file; or a scenario such
    as eight-zone, which simulates its own readings unless --data is given.
    """
    from seqcal.app.fitting import fit
    from seqcal.app.target import Room, load_room_or_target
    from seqcal.results.folder import REPORT

    room = {name: settings.pop(name) for name in ("volume", "seats", "activity", "altitude")}
    job = load_room_or_target(
        target, data, Room(**room), settings, lambda options: with_flags(options, reading)
    )
    if job.log is not None:
        echo_remarks(job.log)
    with compile_notice(), progress_bar() as bar:
        task = bar.add_task("reading", total=1.0)
        result = fit(
            job.building,
            job.readings,
            out,
            counts=counts,
            until=until,
            on_progress=lambda stage, share: bar.update(task, completed=share, description=stage),
            **job.fit_arguments(),
        )
    click.echo(result.summary())
    click.echo(f"\nResults are in {out}; open {out / REPORT}.")
