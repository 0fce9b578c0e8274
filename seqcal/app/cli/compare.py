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


def _listed(names: str | None) -> list[str] | None:
    return None if names is None else [name.strip() for name in names.split(",") if name.strip()]


@click.command("compare")
@click.argument("target")
@data_option
@click.option("--samplers", metavar="A,B,C", help="Which to compare.  [default: all installed]")
@click.option(
    "--engine",
    "engines",
    metavar="A,B,C",
    help="Engines to compare, such as auto,window.  [default: window]",
)
@setting_options
@out_option("The folder for the table and the figure.", "seqcal-comparison")
@executor_options("Run samplers in this many processes. Their times then share cores.")
@log_options
def command(
    target: str,
    data: tuple[str, ...],
    samplers: str | None,
    engines: str | None,
    out: Path,
    workers: int | None,
    scheduler: str | None,
    reading: Mapping[str, Any],
    **settings: Any,
) -> None:
    """Run the same readings through several samplers or engines.

    TARGET is a building file or a scenario. Parameter error and coverage need the truth, so they
    are given only for a scenario's own simulated readings.
    """
    from seqcal.app.compare import comparison
    from seqcal.app.executors import open_executor
    from seqcal.util.files import claimed

    job = load(target, data, reading, settings)
    # The sampler that the building file names plays no part.
    estimator = job.estimator(sampler=None, **({"engine": "auto"} if engines else {}))
    rows = comparison.contestants(estimator, _listed(samplers), _listed(engines))
    with claimed(out):
        pass  # a folder that cannot be written is an error now, not after the work
    serial = workers in (None, 1) and scheduler is None
    with (
        nullcontext() if serial else open_executor(workers, scheduler) as executor,
        compile_notice(),
        progress_bar() as bar,
    ):
        task = bar.add_task("starting", total=len(rows))
        result = comparison.compare(
            estimator,
            job.readings,
            _listed(samplers),
            engine=_listed(engines),
            truth=job.scenario,
            executor=executor,
            about=job.about,
            on_sampler=lambda name: bar.update(task, advance=1, description=f"{name} done"),
        )
    click.echo(result.summary())
    result.save(out)
    click.echo(f"\nThe table is {out / comparison.TABLE}, the figure {out / comparison.PICTURE}.")
