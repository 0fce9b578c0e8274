"""What all plots share: fonts, colours, the time axis, legends and the mark of simulated data."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib import dates, font_manager, rcParams, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ft2font import FT2Font
from matplotlib.lines import Line2D

from seqcal.report.phrases import kind_of, shortened
from seqcal.results.result import Result
from seqcal.results.timeline import Timeline
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError, unknown
from seqcal.util.times import parse_zone

# Okabe and Ito's colours for colour-blind readers, with wine for the yellow that white hides.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#555555", "#882255")
GREY = "#666666"
_MARKERS = "os^Dv"
_MOST_KEYS = 24


def plain(text: str, most: int = 120) -> str:
    """Keep `$` from starting a formula, and spell out a character that no font here has."""
    drawable = (c if _family(c) is not None else f"<{ord(c):X}>" for c in shortened(text, most))
    return "".join(drawable).replace("$", r"\$")


def lend_fonts(ax: Axes) -> None:
    """Give each text the further fonts that its characters need."""
    legend = ax.get_legend()
    texts = [*ax.texts, *(legend.get_texts() if legend else ())]
    texts += [ax.xaxis.label, ax.yaxis.label, *ax.get_yticklabels()]
    texts += [child for child in ax.get_children() if isinstance(child, type(ax.title))]
    for text in texts:
        if extra := sorted({family for c in text.get_text() if (family := _family(c))}):
            text.set_fontfamily([*rcParams["font.family"], *extra])


def _family(character: str) -> str | None:
    """Name a font with this character: empty if the usual one has it, None if none does."""
    if character.isascii():
        return ""
    if ord(character) in _characters(str(font_manager.findfont(font_manager.FontProperties()))):
        return ""
    return next((name for name, path in _fonts() if ord(character) in _characters(path)), None)


@cache
def _fonts() -> list[tuple[str, str]]:
    # The Last Resort font claims every character, and draws a box for each.
    return sorted(
        (font.name, font.fname)
        for font in font_manager.fontManager.ttflist
        if font.style == "normal" and font.weight in (400, "normal") and "Resort" not in font.name
    )


@cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):  # removed since Matplotlib listed it, or not an outline font
        return frozenset()


def axes(ax: Axes | None, size: tuple[float, float] = (8, 3.8)) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # only here, so that writing files never starts a backend

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def look(index: int) -> tuple[str, str]:
    """Return the colour and marker of a series. The marker changes when colours repeat."""
    return COLOURS[index % len(COLOURS)], _MARKERS[index // len(COLOURS) % len(_MARKERS)]


def with_unit(text: str, unit: str) -> str:
    return plain(f"{text} ({unit})" if unit else text)


def select(wanted: str | Iterable[str], names: Sequence[str]) -> list[str]:
    """Resolve parameter names, and kinds such as "occupancy"."""
    chosen = []
    for item in [wanted] if isinstance(wanted, str) else wanted:
        if not (found := [name for name in names if item in (name, kind_of(name))]):
            raise unknown("parameter", item, [*map(kind_of, names), *names])
        chosen += found
    if not chosen:
        raise InputError('name at least one parameter, or a kind such as "occupancy"')
    return list(dict.fromkeys(chosen))


def along(timeline: Timeline, seconds: Floats) -> Floats:
    """Turn seconds into coordinates of the time axis."""
    if not timeline.clock.dated:
        return seconds
    epoch: str = dates.get_epoch()  # type: ignore[no-untyped-call]
    return np.asarray((seconds - np.datetime64(epoch, "s").astype(float)) / 86400)


class _RoundTimes(ticker.MaxNLocator):
    """Ticks at round minutes or hours, on an axis that is in seconds."""

    def __init__(self, timeline: Timeline) -> None:
        super().__init__("auto", steps=[1, 2, 3, 6, 10] if timeline.unit != "d" else [1, 2, 5, 10])
        self._origin = timeline.origin
        self._scale = timeline.scale

    def tick_values(self, vmin: float, vmax: float) -> Any:
        limits = ((limit - self._origin) / self._scale for limit in (vmin, vmax))
        return self._origin + self._scale * np.asarray(super().tick_values(*limits))


def time_axis(ax: Axes, timeline: Timeline) -> None:
    if timeline.clock.dated:
        zone = parse_zone(timeline.clock.zone or "UTC")
        ax.xaxis_date(zone)
        locator = dates.AutoDateLocator(zone, 3, 9)  # type: ignore[no-untyped-call]
        formatter = dates.ConciseDateFormatter(locator, zone)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(formatter)
    else:
        ax.xaxis.set_major_locator(_RoundTimes(timeline))
        ax.xaxis.set_major_formatter(
            lambda x, _: f"{round((x - timeline.origin) / timeline.scale, 9):g}"
        )
    ax.set_xlabel(timeline.label())
    ax.grid(color="#e8e8e8", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)


def key(**style: Any) -> Line2D:
    """Make a legend's sample of a mark that all series use."""
    return Line2D([], [], **{"color": GREY, "linestyle": "none", "markersize": 5, **style})


def legend(ax: Axes, series: Mapping[str, Artist], marks: Mapping[str, Artist]) -> None:
    """List the series, unless they are too many to tell apart, and then what the marks mean."""
    entries = [*(series.items() if len(series) <= _MOST_KEYS else ()), *marks.items()]
    if not entries:
        return
    box = ax.legend(
        [handle for _, handle in entries],
        ["-"] * len(entries),  # Matplotlib would drop a label that starts with an underscore
        loc="upper left",
        bbox_to_anchor=(1.0, 1.0),
        ncols=1 + (len(entries) > 14),
        fontsize="small",
        frameon=False,
        labelspacing=0.25,
        borderaxespad=0.2,
    )
    for text, (label, _) in zip(box.get_texts(), entries, strict=True):
        text.set_text(plain(label, 28))


def window_title(run: Result, timeline: Timeline, position: int) -> str:
    """Name a window, with any verdict against it."""
    row = run.windows.iloc[position]
    period = timeline.period(timeline.start[position], timeline.end[position])
    verdicts = "" if row["converged"] else ", NOT CONVERGED"
    if row["misfit"]:
        verdicts += ", misfit"
    return f"Window {row['window']}, {period}{verdicts}"


def finish(ax: Axes, run: Result, title: str = "") -> Axes:
    if title:
        ax.set_title(plain(title), fontsize="medium")
    if run.about["simulated"] and not any(text.get_gid() == "simulated" for text in ax.texts):
        style: dict[str, Any] = {"ha": "right", "va": "top", "fontsize": "x-small", "color": GREY}
        style["bbox"] = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
        ax.text(0.995, 0.995, "simulated data", transform=ax.transAxes, gid="simulated", **style)
    lend_fonts(ax)
    return ax
