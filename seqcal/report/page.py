"""Results as HTML: report.html, whose plots the browser draws, and a notebook's plain view."""

from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from seqcal.answers.exposure import THRESHOLDS
from seqcal.answers.heat_what_if import USUAL_SET_POINT, heat_history, heat_what_if
from seqcal.answers.summary import Answers
from seqcal.report import heat_sentences, phrases, sentences
from seqcal.report.payload import clock_data, pack, payload
from seqcal.report.room_row import RANKING
from seqcal.report.run_details import SIMULATED, THRESHOLD, TRUSTED, UNFINISHED, values
from seqcal.report.shown_rooms import rooms_data, shown_rooms
from seqcal.report.text import Header, linear_sections
from seqcal.results.result import Result
from seqcal.util.files import replacing
from seqcal.util.text import hours_text

_READY = 'document.body.dataset.ready = "true";'


def asset(name: str) -> str:
    return (files("seqcal.report") / name).read_text(encoding="utf-8")


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(SIMULATED=SIMULATED, TRUSTED=TRUSTED, UNFINISHED=UNFINISHED)
    environment.globals.update(say=sentences, heat=heat_sentences, hours=hours_text)
    environment.globals.update(figure=phrases.figure, whole=phrases.whole)
    return environment


def render(name: str, /, **values: Any) -> str:
    return _environment().get_template(name).render(values)


def result_html(answers: Answers) -> str:
    """Show a result's answers and doubts."""
    heading = Header.of(answers)
    return render(
        "notebook.html",
        about=answers.result.about,
        heading=heading,
        answers=answers,
        linear_sections=linear_sections(answers),
    )


def estimate_html(estimate: Result) -> str:
    """Show one window's verdicts, warnings and parameters."""
    start, end = (
        f"{t:.15g} s" if isinstance(t, float) else t
        for t in (estimate.windows[column].iloc[0] for column in ("start", "end"))
    )
    return render(
        "estimate.html",
        estimate=estimate,
        period=f"{start} to {end}",
        values=values(estimate.tables["estimates"]),
    )


def _of_linear(answers: Answers) -> dict[str, Any]:
    """Return what heat.html shows."""
    result = answers.result
    shown: dict[str, Any] = {"pictures": [], "figures": [], "usual_what_if": None}
    if result.has_windows or not (answers.linear or len(result.forecasts)):
        return shown
    from seqcal.report.plots.checks import pictures  # only here, as Matplotlib is slow to load

    shown["pictures"] = list(pictures(result))
    if answers.linear is not None:
        table = result.parameters
        shown["figures"] = values(table[table["parameter"].isin(answers.linear.figures)])
    if (history := heat_history(result)) is not None and history.heating.any():
        shown["usual_what_if"] = heat_what_if(result, set_point=USUAL_SET_POINT)
    return shown


def write_survey(
    name: str, rows: Sequence[Mapping[str, Any]], notes: Sequence[str], path: Path
) -> None:
    """Write the table of a survey, from the `room_row` of each room."""
    style = asset("page.css")
    page = render("survey.html", name=name, rows=rows, notes=notes, ranking=RANKING, style=style)
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))


def write_report(answers: Answers, path: Path) -> None:
    """Write one HTML file that opens offline."""
    result = answers.result
    heading = Header.of(answers)
    rooms = shown_rooms(answers)
    data: dict[str, Any] = {}
    scripts = ["data.js", "chart.js"]
    if rooms:
        data |= rooms_data(rooms) | {"clock": clock_data(answers.timeline)}
        scripts += ["what_if.js", "room.js"]
    if (details := heading.details) is not None:
        data = {"clock": clock_data(details.timeline)} | data | payload(details)
        scripts += ["network.js", "windows.js", "explorer.js"]
    page = render(
        "page.html",
        about=result.about,
        heading=heading,
        answers=answers,
        rooms=rooms,
        parameters=values(result.parameters) if not result.has_windows else [],
        methods=phrases.method_lines(result),
        thresholds=THRESHOLDS,
        **_of_linear(answers),
        threshold=f"{THRESHOLD:g}",
        style=asset("page.css"),
        script="\n".join([*map(asset, scripts), _READY]),
        data=pack(data) if data else "",
    )
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
