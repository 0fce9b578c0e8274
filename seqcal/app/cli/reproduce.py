"""`seqcal reproduce`."""

from pathlib import Path

import click

from seqcal.app.cli.options import executor_options, out_option
from seqcal.app.cli.progress import compile_notice, progress_bar


@click.command("reproduce")
@click.option("--quick", is_flag=True, help="Every experiment, with fewer windows and seeds.")
@out_option("The output folder.")
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True)
@executor_options()
def command(quick: bool, out: Path, seed: int, workers: int | None, scheduler: str | None) -> None:
    """Redo every experiment of the paper, with ram-paper and with nuts.

    All readings are simulated, also those of the rig, whose measurements were never published.
    """
    from rich import box
    from rich.console import Console
    from rich.table import Table

    from seqcal.app.executors import open_executor
    from seqcal.app.reproduce import experiments, output

    effort = experiments.QUICK if quick else experiments.FULL
    with open_executor(workers, scheduler) as executor, compile_notice(), progress_bar() as bar:
        task = bar.add_task("starting", total=None)

        def show(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total, description=f"{done} of {total} windows")

        findings = output.reproduce(out, effort, executor, seed, show)
    table = Table(*findings.columns, box=box.SIMPLE_HEAD)
    for row in findings.itertuples(index=False):
        table.add_row(*row)
    Console(markup=False).print(table)
    click.echo("All readings are simulated, and the rig is a stand-in for the paper's.")
    click.echo(f"Results are in {out}; open {out / output.INDEX}.")
