"""A fit in words, and as a page."""

from pathlib import Path

from seqcal.report.account import SIMULATED
from seqcal.report.phrases import figure
from seqcal.results.log_fit import LogFit
from seqcal.util.files import replacing


def _lines(fit: LogFit) -> list[str]:
    lines = [SIMULATED] if fit.about["simulated"] else []
    for zone, track in fit.tracks.groupby("zone", sort=False):
        lines.append(
            f"{zone}: up to {figure(track['occupancy'].max())} people, "
            f"{figure(track['air_changes'].median())} air changes an hour."
        )
    return lines + [f"{doubt.zone or 'All'}: {doubt.text}" for doubt in fit.doubts]


def summary(fit: LogFit) -> str:
    return "\n".join(_lines(fit))


def write_report(fit: LogFit, path: Path) -> None:
    with replacing(path) as file:
        file.write(b"")
