"""Numbers, lists and parameters' names, as sentences and plots want them."""

import unicodedata

import numpy as np

from seqcal.results.result import Method, Result
from seqcal.results.timeline import Timeline
from seqcal.util.text import counted, listed

_FIRST = ("occupancy", "airflow", "exchange", "leakage", "resistance", "capacitance")
_LAST = ("noise_", "offset_", "process_noise_", "initial_")


def kind_of(parameter: str) -> str:
    return parameter.partition("[")[0]


def place_of(parameter: str) -> str:
    return parameter.partition("[")[2].removesuffix("]")


def rank(kind: str) -> int:
    """Order kinds of parameter: what is asked about first, the sensors' own last."""
    if kind in _FIRST:
        return _FIRST.index(kind)
    return len(_FIRST) + next((i + 1 for i, end in enumerate(_LAST) if kind.startswith(end)), 0)


def words(kind: str) -> str:
    """Write a quantity, or a kind of parameter, as a title."""
    text = kind.replace("co2", "CO2").replace("_", " ").strip() or kind
    return text[:1].upper() + text[1:]


def shortened(text: str, most: int) -> str:
    """Put text on one line and cut its middle, as names tend to differ at their ends."""
    text = "".join(" " if unicodedata.category(c) in ("Cc", "Zl", "Zp") else c for c in text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def figure(value: float, digits: int = 3) -> str:
    """Round to significant digits, without an exponent at everyday sizes."""
    if not np.isfinite(value):
        return "–"
    rounded = float(f"{value:.{digits}g}") + 0.0  # which turns -0 into 0
    return f"{rounded:.10g}" if 1e-4 <= abs(rounded) < 1e9 else f"{rounded:.{digits}g}"


def whole(value: float) -> str:
    return f"{value:.0f}" if np.isfinite(value) else "–"


def interval(mean: float, lower: float, upper: float) -> tuple[str, str]:
    """Write a mean and its interval with enough digits to tell the interval's ends apart."""
    width = upper - lower
    digits = 3
    if 0 < width < abs(mean) < np.inf:
        digits = int(np.clip(2.7 + np.log10(abs(mean) / width), 3, 8))
    return figure(mean, digits), f"{figure(lower, digits)} to {figure(upper, digits)}"


def percent(probability: float) -> str:
    """Write a probability. Draws never show certainty."""
    if probability < 0.005:
        return "under 1%"
    return "over 99%" if probability >= 0.995 else f"{100 * probability:.0f}%"


def scope(run: Result, timeline: Timeline) -> str:
    """Say what a run covers, and how it was made."""
    about = run.about
    zone = timeline.clock.zone
    period = timeline.period(timeline.start[0], timeline.end[-1])
    if zone or (timeline.origin and not timeline.clock.dated):
        period += f" ({zone})" if zone else f" after {timeline.origin:.15g} s"
    methods = listed(list(dict.fromkeys(map(method_name, run.methods))))
    return f"{counted(len(timeline.end), 'window')}, {period}, by {methods}; seed {about['seed']}."


def method_name(method: Method) -> str:
    """Name an engine, with its sampler and its tracking."""
    tracking = method.details.get("tracking")
    parts = filter(None, [method.sampler, tracking and f"{tracking} tracking"])
    return f"the {method.engine} engine{f' ({text})' if (text := ', '.join(parts)) else ''}"


def method_lines(result: Result) -> list[str]:
    """Say which engine estimated what, and why. Parts that went alike share a line."""
    alike: dict[tuple[str, tuple[str, ...], str], list[str]] = {}
    for method in result.methods:
        alike.setdefault((method_name(method), method.quantities, method.why), []).extend(
            method.zones
        )
    lines = []
    for (name, quantities, why), zones in alike.items():
        subject = (
            f"{words(listed(quantities) or 'all')}{f' in {listed(zones, 3)}' if zones else ''}"
        )
        lines.append(f"{subject}: {name}. {why}")
    return lines
