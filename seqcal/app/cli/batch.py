"""`seqcal batch`."""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from seqcal.app.cli.options import executor_options, method_options, out_option, setting_options
from seqcal.app.cli.progress import COMPILING, progress_bar
from seqcal.util.text import counted


def _line(row: Mapping[str, Any]) -> str:
    if row["status"] == "failed":
        kind = "" if row["error"] in ("InputError", "WorkerLost") else f"{row['error']}: "
        return f"{row['building']}: FAILED. {kind}{row['message']}"
    reason = f" ({row['message']})" if row["message"] else ""
    facts = [f"{row['action']}{reason}"]
    if "windows" in row:
        facts.append(counted(row["windows"], "window"))
        facts += [f"{row['not_converged']} not converged", f"{row['misfit']} with misfit"]
    if row["simulated"]:
        facts.append("simulated")
    return f"{row['building']}: {', '.join(facts)}. {row['notes']}".rstrip()


@click.command("batch")
@click.argument("folder", type=Path)
@out_option("Gets an output folder for each building, and summary.csv.", "seqcal-out")
@click.option("--fit", is_flag=True, help="Fit each whole log, as `seqcal fit` does.")
@executor_options()
@method_options
@setting_options
def command(
    folder: Path, out: Path, workers: int | None, scheduler: str | None, **settings: Any
) -> None:
    """Estimate every building in a folder.

    FOLDER holds building files (*.toml), each naming its own logs. A building that fails costs no
    other result. Run the command again to do only what is missing or has changed.
    """
    from seqcal.app.batch.run import SUMMARY, building_files, run_batch
    from seqcal.app.executors import open_executor
    from seqcal.kernels import cache

    total = len(building_files(folder))
    with ExitStack() as stack:
        executor = None
        if workers is not None or scheduler is not None:
            with warnings.catch_warnings(record=True) as doubts:
                executor = stack.enter_context(
                    open_executor(workers and min(workers, total), scheduler)
                )
            for doubt in doubts:
                click.echo(f"Warning: {doubt.message}", err=True)
        if scheduler is None and cache.is_cold():
            click.echo(COMPILING, err=True)
        bar = stack.enter_context(progress_bar())
        task = bar.add_task("", total=total)

        def show(row: Mapping[str, Any]) -> None:
            bar.console.print(
                _line(row), markup=False, emoji=False, highlight=False, soft_wrap=True
            )
            bar.advance(task)

        try:
            summary = run_batch(folder, out, executor, on_building=show, **settings)
        except KeyboardInterrupt:
            click.echo(f"What is finished is in {out}; run the command again to go on.", err=True)
            raise
    failed = summary[summary["status"] == "failed"]
    names = f"; failed: {', '.join(failed['building'])}" if len(failed) else ""
    click.echo(f"{total - len(failed)} of {total} buildings done{names}. See {out / SUMMARY}.")
    if len(failed):
        raise SystemExit(2 if (failed["error"] == "InputError").all() else 1)
