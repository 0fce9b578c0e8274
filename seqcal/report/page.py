"""report.html: the words are written here, and the browser draws the plots from packed data."""

from pathlib import Path
from typing import Any

from seqcal.answers.building import Answers
from seqcal.answers.exposure import THRESHOLDS
from seqcal.answers.heat_what_if import USUAL_SET_POINT, heat_history, heat_what_if
from seqcal.report.account import values
from seqcal.report.masthead import Masthead
from seqcal.report.packing import pack
from seqcal.report.payload import clock_data, payload
from seqcal.report.prospect import THRESHOLD
from seqcal.report.shown_rooms import rooms_data, shown_rooms
from seqcal.report.templates import asset, render
from seqcal.results.log_fit import LogFit
from seqcal.util.files import replacing

_READY = 'document.body.dataset.ready = "true";'


def _of_linear(answers: Answers) -> dict[str, Any]:
    """Return what heat.html shows."""
    result = answers.result
    shown: dict[str, Any] = {"pictures": [], "figures": [], "usual_what_if": None}
    if not isinstance(result, LogFit) or not (answers.linear or len(result.forecasts)):
        return shown
    from seqcal.report.pictures import pictures  # only here, as Matplotlib is slow to load

    shown["pictures"] = list(pictures(result))
    if answers.linear is not None:
        table = result.parameters
        shown["figures"] = values(table[table["parameter"].isin(answers.linear.figures)])
    if (history := heat_history(result)) is not None and history.heating.any():
        shown["usual_what_if"] = heat_what_if(result, set_point=USUAL_SET_POINT)
    return shown


def write_report(answers: Answers, path: Path) -> None:
    """Write one HTML file that opens offline."""
    result = answers.result
    heading = Masthead.of(answers)
    rooms = shown_rooms(answers)
    data: dict[str, Any] = {}
    scripts = ["data.js", "chart.js"]
    if rooms:
        data |= rooms_data(answers, rooms) | {"clock": clock_data(answers.timeline)}
        scripts += ["what_if.js", "room.js"]
    if (account := heading.account) is not None:
        data = {"clock": clock_data(account.timeline)} | data | payload(account)
        scripts += ["network.js", "windows.js", "explorer.js"]
    page = render(
        "page.html",
        about=result.about,
        heading=heading,
        answers=answers,
        rooms=rooms,
        parameters=values(result.parameters) if isinstance(result, LogFit) else [],
        thresholds=THRESHOLDS,
        **_of_linear(answers),
        threshold=f"{THRESHOLD:g}",
        style=asset("page.css"),
        script="\n".join([*map(asset, scripts), _READY]),
        data=pack(data) if data else "",
    )
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
