"""`seqcal what-if`."""

import json
from pathlib import Path
from typing import Any

import click

from seqcal.app.cli.options import standard_option
from seqcal.app.cli.report import load_result


@click.command("what-if")
@click.argument("directory", metavar="DIR", type=Path)
@click.option("--zone", metavar="NAME", help="[default: the worst room]")
@click.option("--people", type=float, metavar="N", help="[default: as at a busy time]")
@click.option("--air-changes", type=float, metavar="X", help="An hour.  [default: as usual in use]")
@click.option("--duration", metavar="90min", help="[default: a usual stay]")
@click.option("--extra-air", type=float, metavar="X", help="Replay the log with X more an hour.")
@click.option("--set-point", type=float, metavar="°C", help="Replay the log with this thermostat.")
@click.option("--power", type=float, metavar="W", help="The most heating in each zone.")
@standard_option
@click.option("--json", "as_json", is_flag=True, help="Print figures, not sentences.")
def command(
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
    airflow they need, and how to air it. After a fit of heat, it says what a set point or extra
    air would do to the energy and the comfort, and how long warming up takes.
    """
    from seqcal.answers.export import heat_what_if_data, what_if_data
    from seqcal.answers.heat_what_if import heat_history, heat_what_if
    from seqcal.answers.summary import Answers
    from seqcal.answers.what_if import what_if
    from seqcal.report.text import what_if_text

    answers = Answers.of(load_result(directory, standard))
    has_heat = heat_history(answers.result) is not None
    asks_heat = set_point is not None or power is not None
    asks_gathering = any(value is not None for value in gathering.values())
    of_air = of_heat = None
    if asks_heat or (has_heat and (extra_air is not None or not answers.rooms)):
        of_heat = heat_what_if(answers.result, zone, set_point, extra_air, power)
    if of_heat is None or asks_gathering or (answers.rooms and extra_air is not None):
        of_air = what_if(answers, zone, extra_air=extra_air, **gathering)
    data = what_if_data(of_air) if of_air else {}
    if of_heat is not None:
        data["heat"] = heat_what_if_data(of_heat)
    click.echo(json.dumps(data, indent=1) if as_json else what_if_text(answers, of_air, of_heat))
