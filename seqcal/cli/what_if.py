"""`seqcal what-if`."""

import json
from pathlib import Path
from typing import Any

import click

from seqcal.cli.report import load_result
from seqcal.cli.run_options import standard_option


@click.command("what-if")
@click.argument("directory", metavar="DIR", type=Path)
@click.option("--zone", metavar="NAME", help="[default: the worst room]")
@click.option("--people", type=float, metavar="N", help="[default: as at a busy time]")
@click.option("--air-changes", type=float, metavar="X", help="An hour.  [default: as usual in use]")
@click.option("--duration", metavar="90min", help="[default: a usual stay]")
@click.option("--extra-air", type=float, metavar="X", help="Replay the log with X more an hour.")
@standard_option
@click.option("--json", "as_json", is_flag=True, help="Print figures, not sentences.")
def command(directory: Path, standard: str | None, as_json: bool, **question: Any) -> None:
    """Try a head count, a ventilation and a duration in a room of an output folder.

    It says what the CO2 would reach from outdoor air, how many people the room can take, what
    airflow they need, and how to air it.
    """
    from seqcal.answers.building import Answers
    from seqcal.answers.export import what_if_data
    from seqcal.answers.what_if import what_if
    from seqcal.report.text import what_if_text

    answers = Answers.of(load_result(directory, standard))
    found = what_if(answers, **question)
    click.echo(
        json.dumps(what_if_data(found), indent=1) if as_json else what_if_text(answers, found)
    )
