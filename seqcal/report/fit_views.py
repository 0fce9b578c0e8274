"""A fit in words, and as a page."""

import base64
import io
import textwrap
from pathlib import Path

import pandas as pd

from seqcal.plots.log_fit import room_figure
from seqcal.report.account import SIMULATED
from seqcal.report.phrases import figure, interval
from seqcal.report.templates import asset, render
from seqcal.results.log_fit import LogFit
from seqcal.util.files import replacing

_MOST_ROOMS = 12
_WIDTH = 100


def _with_interval(row: "pd.Series[float]", name: str) -> str:
    values = (figure(row[name + end], 2) for end in ("", "_lower", "_upper"))
    return "{} ({} to {})".format(*values)


def _sentence(track: pd.DataFrame) -> str:
    people = track.dropna(subset="occupancy")
    in_use = people[people["occupied"] >= 0.5]
    parts = ["occupancy not known" if people.empty else "nobody was found"]
    if len(in_use):
        fullest = in_use.iloc[int(in_use["occupancy"].argmax())]
        share = len(in_use) / len(people)
        parts = [f"in use {share:.0%} of the time, by up to {_with_interval(fullest, 'occupancy')}"]
    aired = (in_use if len(in_use) else track).dropna(subset="air_changes")
    if aired.empty:
        return f"{parts[0]}; ventilation not known."
    usual = aired.sort_values("air_changes").iloc[len(aired) // 2]
    return f"{parts[0]}; usually {_with_interval(usual, 'air_changes')} air changes an hour."


def _rooms(fit: LogFit) -> list[pd.DataFrame]:
    """Return the tracks of the rooms with the most CO2."""
    peaks = fit.tracks.groupby("zone", sort=False)["co2"].max().fillna(0).nlargest(_MOST_ROOMS)
    return [fit.tracks[fit.tracks["zone"] == zone] for zone in peaks.index]


def _doubts(fit: LogFit) -> list[str]:
    return [f"{zone}: {text}".removeprefix(": ") for _, zone, text in fit.doubts.to_numpy()]


def summary(fit: LogFit) -> str:
    """Say in plain text what was found, and what to distrust."""
    lines = [SIMULATED] if fit.about["simulated"] else []
    lines += [f"{track['zone'].iloc[0]}: {_sentence(track)}" for track in _rooms(fit)]
    if doubts := _doubts(fit)[:_MOST_ROOMS]:
        lines += ["", "To bear in mind", *doubts]
    return "\n".join(textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in lines)


def _picture(fit: LogFit, track: pd.DataFrame) -> str:
    image = io.BytesIO()
    room_figure(fit.about, track).savefig(image, format="png")
    return base64.b64encode(image.getvalue()).decode()


def write_report(fit: LogFit, path: Path) -> None:
    """Write one HTML file that opens offline."""
    rows = fit.parameters.to_dict("records")
    page = render(
        "fit.html",
        about=fit.about,
        style=asset("page.css"),
        rooms=[(t["zone"].iloc[0], _sentence(t), _picture(fit, t)) for t in _rooms(fit)],
        doubts=_doubts(fit),
        parameters=[(row, *interval(row["mean"], row["lower"], row["upper"])) for row in rows],
    )
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
