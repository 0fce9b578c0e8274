"""The commands that make many estimates: of buildings, of methods, and of the paper's cases."""

import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import click

from seqcal.app.cli.options import (
    data_option,
    executor_options,
    load,
    log_options,
    method_options,
    out_option,
    setting_options,
    standard_option,
)
from seqcal.app.cli.progress import COMPILING, compile_notice, progress_bar
from seqcal.util.errors import InputError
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
    if row.get("verdict"):
        facts.append(f"{row['room']}: {row['verdict']}")
    if row["simulated"]:
        facts.append("simulated")
    return f"{row['building']}: {', '.join(facts)}. {row['notes']}".rstrip()


@contextmanager
def _working(
    workers: int | None, scheduler: str | None, out: Path
) -> Iterator[tuple[Executor | None, Any]]:
    """Give the executor that the flags ask for, if any, and a progress bar."""
    from seqcal.app.executors import open_executor
    from seqcal.kernels import cache

    with ExitStack() as stack:
        executor = None
        if workers is not None or scheduler is not None:
            with warnings.catch_warnings(record=True) as doubts:
                executor = stack.enter_context(open_executor(workers, scheduler))
            for doubt in doubts:
                click.echo(f"Warning: {doubt.message}", err=True)
        if scheduler is None and cache.is_cold():
            click.echo(COMPILING, err=True)
        try:
            yield executor, stack.enter_context(progress_bar())
        except KeyboardInterrupt:
            click.echo(f"What is finished is in {out}; run the command again to go on.", err=True)
            raise


@click.command
@click.argument("rooms", metavar="ROOMS.csv", type=Path)
@out_option("Gets survey.csv, report.html and a folder for each room.", "seqcal-survey")
@standard_option
@click.option("--weather", metavar="FILE", help="Outdoor temperatures, for the heat that air took.")
@executor_options()
@log_options
def survey(
    rooms: Path,
    out: Path,
    standard: str | None,
    weather: str | None,
    workers: int | None,
    scheduler: str | None,
    reading: Mapping[str, Any],
) -> None:
    """Judge and rank the rooms of a spreadsheet.

    It has a row for each room, with the columns room, file and volume; `seqcal init FOLDER` drafts
    one. A room that has a problem costs only its own row. Run the command again to fit only what
    has changed.
    """
    from seqcal.app.survey import run
    from seqcal.logs import ReadOptions
    from seqcal.report.text import survey_text
    from seqcal.results.folder import REPORT

    rows: list[Mapping[str, Any]] = []
    with _working(workers, scheduler, out) as (executor, bar):
        task = bar.add_task("", total=None)

        def show(row: Mapping[str, Any], total: int) -> None:
            rows.append(row)
            bar.update(task, advance=1, total=total, description=f"{len(rows)} of {total} rooms")

        options = ReadOptions(**reading)
        table = run.survey(
            rooms, out, executor, standard=standard, weather=weather, reading=options, on_room=show
        )
    click.echo(survey_text(rows, table.attrs["notes"]))
    click.echo(f"\nThe table is {out / run.TABLE}; open {out / REPORT}.")
    if errors := {row["error"] for row in rows if row["status"] == "failed"}:
        raise SystemExit(2 if errors == {"InputError"} else 1)


@click.command
@click.argument("folder", type=Path)
@out_option("Gets an output folder for each building, and summary.csv.", "seqcal-out")
@click.option("--fit", is_flag=True, help="Fit each whole log, as `seqcal fit` does.")
@executor_options()
@method_options
@setting_options
def batch(
    folder: Path, out: Path, workers: int | None, scheduler: str | None, **settings: Any
) -> None:
    """Estimate every building in a folder.

    FOLDER holds building files (*.toml), each naming its own logs. A building that fails costs no
    other result. Run the command again to do only what is missing or has changed.
    """
    from seqcal.app.batch.run import SUMMARY, building_files, run_batch

    total = len(building_files(folder))
    with _working(workers and min(workers, total), scheduler, out) as (executor, bar):
        task = bar.add_task("", total=total)

        def show(row: Mapping[str, Any]) -> None:
            bar.console.print(
                _line(row), markup=False, emoji=False, highlight=False, soft_wrap=True
            )
            bar.advance(task)

        summary = run_batch(folder, out, executor, on_building=show, **settings)
    failed = summary[summary["status"] == "failed"]
    names = f"; failed: {', '.join(failed['building'])}" if len(failed) else ""
    click.echo(f"{total - len(failed)} of {total} buildings done{names}. See {out / SUMMARY}.")
    if len(failed):
        raise SystemExit(2 if (failed["error"] == "InputError").all() else 1)


def _listed(names: str | None) -> list[str] | None:
    return None if names is None else [name.strip() for name in names.split(",") if name.strip()]


@click.command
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
def compare(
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


@click.command
@click.argument("files", metavar="BUILDING...", nargs=-1, required=True)
@data_option
@click.option("--until", metavar="TIME", help="Fit up to this time.  [default: two thirds]")
@click.option("--sampler", metavar="NAME", help="[default: nuts, unless the model is large]")
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True)
@click.option("--out", type=Path, metavar="FILE", help="Also write the table as CSV.")
@log_options
def compare_buildings(
    files: tuple[str, ...],
    data: tuple[str, ...],
    out: Path | None,
    reading: Mapping[str, Any],
    **settings: Any,
) -> None:
    """Say which of some building files predicts one log's temperatures best, or that they tie.

    Each is fitted to the first part of the log, and scored on the rest.
    """
    from seqcal.app import building_comparison
    from seqcal.app.target import load_target
    from seqcal.report.text import comparison_text
    from seqcal.results.folder import save_table

    if len(set(files)) < 2:
        raise InputError("name two different building files or more")
    stems = [Path(name).stem for name in files]
    names = stems if len(set(stems)) == len(files) else files
    jobs = {
        name: load_target(file, data, reading=reading)
        for name, file in zip(names, files, strict=True)
    }
    for note in dict.fromkeys(note for job in jobs.values() for note in job.about["notes"]):
        click.echo(f"Note: {note}", err=True)
    with compile_notice():
        table = building_comparison.compare_buildings(
            {name: job.building for name, job in jobs.items()},
            {name: job.readings for name, job in jobs.items()},
            **settings,
        )
    simulated = any(job.about.get("simulated") for job in jobs.values())
    click.echo(comparison_text(table, building_comparison.conclusion(table), simulated))
    if out is not None:
        save_table(out, table)


@click.command
@click.option("--quick", is_flag=True, help="Every experiment, with fewer windows and seeds.")
@out_option("The output folder.")
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True)
@executor_options()
def reproduce(
    quick: bool, out: Path, seed: int, workers: int | None, scheduler: str | None
) -> None:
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
