"""report.html: the words are written here, and the browser draws the plots from packed data."""

from pathlib import Path
from typing import Any

from seqcal.answers.building import Answers
from seqcal.answers.exposure import THRESHOLDS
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
        threshold=f"{THRESHOLD:g}",
        style=asset("page.css"),
        script="\n".join([*map(asset, scripts), _READY]),
        data=pack(data) if data else "",
    )
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
