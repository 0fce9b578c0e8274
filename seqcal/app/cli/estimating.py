"""The commands that estimate one building, and those that question its output folder."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import click

from seqcal.app.cli.options import (
    POSITIVE,
    Decorator,
    data_option,
    echo_remarks,
    load,
    log_options,
    method_options,
    out_option,
    setting_options,
    standard_option,
)
from seqcal.app.cli.progress import compile_notice, progress_bar


def _air_cleaner_option(text: str) -> Decorator:
    return click.option("--air-cleaner", type=float, metavar="M3_AN_HOUR", help=text)


@click.command
@click.argument("target", metavar="TARGET...", nargs=-1, required=True)
@data_option
@click.option("--volume", type=POSITIVE, metavar="M3", help="The room's volume, in m³.")
@click.option("--area", type=POSITIVE, metavar="M2", help="That of its floor, in m².")
@click.option("--height", type=POSITIVE, metavar="M", help="With --area, in place of --volume.")
@click.option("--seats", type=POSITIVE, metavar="N", help="The most people that it is meant for.")
@click.option("--activity", metavar="NAME", help="sleeping, children, office (default) or sport.")
@click.option("--use", metavar="KIND", help="office, meeting, classroom, bedroom, and so on.")
@click.option("--hours", metavar="WHEN", help='When it can be in use, as "Mon-Fri 08:30-15:30".')
@_air_cleaner_option("The clean air that its filters deliver; 0 if it has none.")
@click.option("--altitude", type=float, metavar="M", help="Metres above the sea.")
@click.option(
    "--compensated/--uncompensated",
    default=None,
    help="Whether the sensor corrects for pressure.  [default: judged from the readings]",
)
@click.option("--counts", metavar="FILE", help="Spot counts: time, people and, if need be, zone.")
@standard_option
@click.option("--from", "since", metavar="TIME", help="Leave out the readings before this time.")
@click.option("--change", metavar="TIME", help="Compare the air before and after this time.")
@click.option("--until", metavar="TIME", help="Fit up to this time, and forecast the rest.")
@method_options
@setting_options
@out_option("The output folder.", "seqcal-out")
@log_options
def fit(
    target: tuple[str, ...],
    data: tuple[str, ...],
    counts: str | None,
    since: str | None,
    change: str | None,
    until: str | None,
    out: Path,
    reading: Mapping[str, Any],
    **settings: Any,
) -> None:
    """Say from a finished log how well a room is aired, who used it, and how it holds heat.

    TARGET is one room's exports from a logger, or their folder, with --volume; or a building file;
    or a scenario such as eight-zone, which simulates its own readings unless --data is given.
    """
    from seqcal.app import fitting
    from seqcal.app.target import Room, load_room_or_target
    from seqcal.results.folder import REPORT, table_path

    room = {name: settings.pop(name) for name in attrs.fields_dict(Room)}
    job = load_room_or_target(target, data, Room(**room), settings, reading)
    job = attrs.evolve(job.during(since, None), change=change)
    echo_remarks(job.log)
    with compile_notice(), progress_bar() as bar:
        task = bar.add_task("reading", total=1.0)
        result = fitting.fit(
            job.building,
            job.readings,
            out,
            counts=counts,
            until=until,
            on_progress=lambda stage, share: bar.update(task, completed=share, description=stage),
            **job.fit_arguments(),
        )
    click.echo(result.summary())
    if len(result.forecasts):
        click.echo(f"\nThe forecast is in {table_path(out, 'forecasts')}.")
    click.echo(f"\nResults are in {out}; open {out / REPORT}.")


@click.command
@click.argument("target")
@data_option
@method_options
@setting_options
@standard_option
@out_option("The output folder.", "seqcal-out")
@click.option("--resume", is_flag=True, help="Go on after the last window in the output folder.")
@click.option("--start", type=Path, metavar="DIR", help="Start from a fit of earlier readings.")
@log_options
def run(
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


@click.command
@click.argument("directory", metavar="DIR", type=Path)
@standard_option
def report(directory: Path, standard: str | None) -> None:
    """Write the report and the summary of an output folder again, for any standard.

    This also works for a run that was interrupted, or is still going: it shows the windows that
    are finished.
    """
    from seqcal.app.views import load_result
    from seqcal.results.folder import REPORT

    result = load_result(directory, standard)
    result.write_views(directory)
    click.echo(result.summary())
    click.echo(f"\nOpen {directory / REPORT}.")


@click.command
@click.argument("directory", metavar="DIR", type=Path)
@click.option("--zone", metavar="NAME", help="[default: the worst room]")
@click.option("--people", type=float, metavar="N", help="[default: as at a busy time]")
@click.option("--air-changes", type=float, metavar="X", help="An hour.  [default: as usual in use]")
@click.option("--duration", metavar="90min", help="[default: a usual stay]")
@click.option("--extra-air", type=float, metavar="X", help="Replay the log with X more an hour.")
@_air_cleaner_option("Try this much filtered air, for the risk of infection.")
@click.option("--set-point", type=float, metavar="°C", help="Replay the log with this thermostat.")
@click.option("--power", type=float, metavar="W", help="The most heating in each zone.")
@standard_option
@click.option("--json", "as_json", is_flag=True, help="Print figures, not sentences.")
def what_if(
    directory: Path,
    standard: str | None,
    as_json: bool,
    zone: str | None,
    extra_air: float | None,
    set_point: float | None,
    power: float | None,
    **gathering: Any,
) -> None:
    """Try a head count, a ventilation or a set point in a room of an output folder.

    It says what the CO2 would reach from outdoor air, how many people the room can take, what
    airflow they need, how to air it, and how the risk of infection would change. After a fit of
    heat, it says what a set point or extra air would do to the energy and the comfort, and how long
    warming up takes.
    """
    from seqcal.answers.export import heat_what_if_data, what_if_data
    from seqcal.answers.heat_what_if import heat_history, heat_what_if
    from seqcal.answers.summary import Answers
    from seqcal.answers.what_if import what_if as air_what_if
    from seqcal.app.views import load_result
    from seqcal.report.text import what_if_text

    answers = Answers.of(load_result(directory, standard))
    has_heat = heat_history(answers.result) is not None
    asks_heat = set_point is not None or power is not None
    asks_gathering = any(value is not None for value in gathering.values())
    of_air = of_heat = None
    if asks_heat or (has_heat and (extra_air is not None or not answers.rooms)):
        of_heat = heat_what_if(answers.result, zone, set_point, extra_air, power)
    if of_heat is None or asks_gathering or (answers.rooms and extra_air is not None):
        of_air = air_what_if(answers, zone, extra_air=extra_air, **gathering)
    data = what_if_data(of_air) if of_air else {}
    if of_heat is not None:
        data["heat"] = heat_what_if_data(of_heat)
    click.echo(json.dumps(data, indent=1) if as_json else what_if_text(answers, of_air, of_heat))
