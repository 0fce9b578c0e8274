"""`seqcal compare`."""

from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from seqcal.app.cli.options import (
    data_option,
    executor_options,
    load,
    log_options,
    out_option,
    setting_options,
)
from seqcal.app.cli.progress import compile_notice, progress_bar


@click.command("compare")
@click.argument("target")
@data_option
@click.option("--samplers", metavar="A,B,C", help="Which to compare.  [default: all installed]")
@setting_options
@out_option("The folder for the table and the figure.", "seqcal-comparison")
@executor_options("Run samplers in this many processes. Their times then share cores.")
@log_options
def command(
    target: str,
    data: tuple[str, ...],
    samplers: str | None,
    out: Path,
    workers: int | None,
    scheduler: str | None,
    reading: Mapping[str, Any],
    **settings: Any,
) -> None:
    """Run the same readings through several samplers.

    TARGET is a building file or a scenario. Parameter error and coverage need the truth, so they
    are given only for a scenario's own simulated readings.
    """
    from seqcal.app.compare import comparison
    from seqcal.app.executors import open_executor
    from seqcal.util import plugins
    from seqcal.util.files import claimed

    names = plugins.names("sampler")
    if samplers is not None:
        names = [name.strip() for name in samplers.split(",") if name.strip()]
    job = load(target, data, reading, settings)
    estimator = job.estimator(sampler="nuts")  # whichever the building file names plays no part
    with claimed(out):
        pass  # a folder that cannot be written is an error now, not after the work
    serial = workers in (None, 1) and scheduler is None
    with (
        nullcontext() if serial else open_executor(workers, scheduler) as executor,
        compile_notice(),
        progress_bar() as bar,
    ):
        task = bar.add_task("starting", total=len(names))
        result = comparison.compare(
            estimator,
            job.readings,
            names,
            truth=job.scenario,
            executor=executor,
            about=job.about,
            on_sampler=lambda name: bar.update(task, advance=1, description=f"{name} done"),
        )
    click.echo(result.summary())
    result.save(out)
    click.echo(f"\nThe table is {out / comparison.TABLE}, the figure {out / comparison.PICTURE}.")
