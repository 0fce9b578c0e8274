"""report.html: the words are written here, and the browser draws the plots from packed data."""

from pathlib import Path

from seqcal.report.account import Account
from seqcal.report.air import THRESHOLD
from seqcal.report.packing import pack
from seqcal.report.payload import payload
from seqcal.report.templates import asset, render
from seqcal.results.run import Run
from seqcal.util.files import replacing

_SCRIPTS = ("data.js", "chart.js", "network.js", "answers.js", "explorer.js")


def write_report(run: Run, path: Path) -> None:
    """Write one HTML file that opens offline."""
    account = Account.of(run) if len(run.windows) else None
    page = render(
        "page.html",
        about=run.about,
        account=account,
        threshold=f"{THRESHOLD:g}",
        style=asset("page.css"),
        script="\n".join(map(asset, _SCRIPTS)),
        data=pack(payload(account)) if account else "",
    )
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
