"""`seqcal run`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from seqcal.app.cli.options import (
    data_option,
    load,
    log_options,
    method_options,
    out_option,
    setting_options,
    standard_option,
)
from seqcal.app.cli.progress import compile_notice, progress_bar


@click.command("run")
@click.argument("target")
@data_option
@method_options
@setting_options
@standard_option
@out_option("The output folder.", "seqcal-out")
@click.option("--resume", is_flag=True, help="Go on after the last window in the output folder.")
@click.option("--start", type=Path, metavar="DIR", help="Start from a fit of earlier readings.")
@log_options
def command(
    target: str,
    data: tuple[str, ...],
    out: Path,
    resume: bool,
    start: Path | None,
    reading: Mapping[str, Any],
    **settings: Any,
) -> None:
    """Estimate a building, window by window.

    TARGET is a building file, or a scenario such as eight-zone, eight-zone-wide, scaled-rig or
    tower-100, which simulates its own readings unless --data is given.
    """
    from seqcal.app.views import Estimate

    job = load(target, data, reading, settings)
    estimator = job.estimator(start=start)
    times = job.readings.index
    failed = 0
    with compile_notice(), progress_bar() as bar:
        task = bar.add_task("starting", total=len(times))

        def show(estimate: Estimate) -> None:
            nonlocal failed
            failed += not estimate.converged
            text = f"window {estimate.window + 1}: {failed} not converged"
            bar.update(task, completed=times.searchsorted(estimate.end, "right"), description=text)

        try:
            run = estimator.run(
                job.readings,
                out,
                resume=resume,
                on_window=show,
                about=job.about,
                standard=job.settings.standard,
            )
        except KeyboardInterrupt:
            click.echo(f"Every finished window is in {out}; add --resume to go on.", err=True)
            raise
        bar.update(task, completed=len(times))
    click.echo(run.summary())
    if waiting := int((times > run.windows["end"].iloc[-1]).sum()):
        click.echo(f"\nRows after the last window, too few for another step: {waiting}.")
    click.echo(f"\nResults are in {out}; open {out / 'report.html'}.")
