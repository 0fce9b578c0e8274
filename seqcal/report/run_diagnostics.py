"""What to distrust in a run."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
from attrs import frozen

from seqcal.results.estimate import SEPARATOR
from seqcal.results.run import Run
from seqcal.results.timeline import Rooms, Timeline
from seqcal.util.arrays import Bools
from seqcal.util.text import counted, listed

ROUGH = 0.7  # Pareto k
# Nobody asks for these, and a wide posterior of theirs spoils no answer.
_NUISANCES = ("initial_", "process_noise_", "airing[", "sensor_lag[", "roughness[", "outdoor_")
_MISFIT = re.compile(r"The model misfits (.*): ", re.DOTALL)
_COVERED = ("Not converged", "The model misfits", "The Gaussian fit cannot be trusted")
_MOST_WARNINGS = 6


@frozen
class Doubt:
    """A reason for distrust. `position` is that of a window which shows it."""

    title: str
    text: str
    position: int | None = None
    grave: bool = False


def doubts(run: Run, timeline: Timeline, rooms: Rooms) -> list[Doubt]:
    """List the reasons, the gravest first."""
    warnings = [str(text).split(SEPARATOR) if text else [] for text in run.windows["warnings"]]
    return [
        *_verdicts(run, timeline, warnings),
        *_uninformed(run, timeline, rooms),
        *_approximations(run, timeline),
        *_gaps(timeline),
        *_warnings(timeline, warnings),
    ]


def _share(marked: Bools) -> str:
    if len(marked) == 1:
        return "the only window"
    return (
        f"all {len(marked)} windows" if marked.all() else f"{marked.sum()} of {len(marked)} windows"
    )


def _which(timeline: Timeline, marked: Bools) -> str:
    """Count windows and give their numbers, those in a row as a range."""
    if marked.all():
        return _share(marked)
    numbers = timeline.numbers[marked]
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    spans = [f"{r[0]}" if len(r) == 1 else f"{r[0]}–{r[-1]}" for r in runs]
    return f"{_share(marked)} (no. {', '.join(spans[:6])}{', …' if len(spans) > 6 else ''})"


def _verdicts(run: Run, timeline: Timeline, warnings: list[list[str]]) -> Iterator[Doubt]:
    if (failed := ~run.windows["converged"].to_numpy()).any():
        yield Doubt(
            "Not converged",
            f"The sampler did not converge in {_which(timeline, failed)}. Do not rely on those "
            "estimates; give the sampler more draws, or choose another.",
            int(failed.argmax()),
            grave=True,
        )
    if (misfit := run.windows["misfit"].to_numpy()).any():
        found = (_MISFIT.match(text) for texts in warnings for text in texts)
        sensors = Counter(name for match in found if match for name in match[1].split(", "))
        worst = listed([name for name, _ in sensors.most_common()], 4)
        yield Doubt(
            "Misfit",
            f"The model does not explain the readings{f' of {worst}' if worst else ''} in "
            f"{_which(timeline, misfit)}. Something changed inside the window, or the model lacks "
            "something; estimates there may be off by more than their intervals.",
            int(misfit.argmax()),
            grave=bool(misfit.mean() > 0.5),
        )


def _uninformed(run: Run, timeline: Timeline, rooms: Rooms) -> Iterator[Doubt]:
    untold = rooms.modelled[:, None] & np.isnan(rooms.occupied)
    if untold.any():
        names = [rooms.zones[z] for z in np.flatnonzero(untold.any(axis=1))]
        yield Doubt(
            "Occupancy not known",
            f"In {_share(untold.sum(axis=0) > 0)} the readings hardly narrowed the occupancy of "
            f"{'one or more of ' if len(names) > 1 else ''}{listed(names, 6)}. No figure is given.",
            int(untold.any(axis=0).argmax()),
        )
    shares = run.estimates.groupby("parameter", sort=False)["informed"].mean()
    weak = [str(name) for name in shares.index[shares < 0.5] if not name.startswith(_NUISANCES)]
    if weak:
        yield Doubt(
            "Hardly informed",
            f"In most windows the readings say little about {counted(len(weak), 'parameter')}, "
            f"whose values mostly repeat the prior: {listed(weak, 6)}.",
        )


def _approximations(run: Run, timeline: Timeline) -> Iterator[Doubt]:
    rough = (run.windows["pareto_k"] > ROUGH).to_numpy()
    if (rough.any() or not run.about["exact"]) and run.about.get("sampled", True):
        text = f"The {run.about['sampler']} sampler approximates the posterior."
        if rough.any():
            text += f" Its intervals are rough in {_which(timeline, rough)}: Pareto k is above 0.7."
        yield Doubt("Approximate", f"{text} The nuts sampler is exact.")
    assumed = run.windows["assumed"]
    if (held := (assumed != "").to_numpy()).any():
        text = f"The forecast lacked future inputs in {_which(timeline, held)}."
        yield Doubt("Inputs assumed", f"{text} {assumed[held].iloc[-1]}")


def _gaps(timeline: Timeline) -> Iterator[Doubt]:
    if len(after := np.flatnonzero(timeline.resumed)):
        gaps = [timeline.period(timeline.end[w - 1], timeline.start[w]) for w in after]
        yield Doubt(
            "Gaps", f"No window covers {listed(gaps, 3)}. Nothing is claimed for that time."
        )


def _warnings(timeline: Timeline, warnings: list[list[str]]) -> Iterator[Doubt]:
    """Group the windows' other warnings by their wording, whatever their figures."""
    groups: dict[str, dict[int, str]] = {}
    for position, texts in enumerate(warnings):
        for text in (text for text in texts if not text.startswith(_COVERED)):
            wording = re.sub(r"\b\d[\d.,]*", "", text.partition(": ")[0])
            groups.setdefault(wording, {}).setdefault(position, text)
    ordered = sorted(groups.values(), key=len, reverse=True)
    for group in ordered[:_MOST_WARNINGS]:
        position, text = next(iter(group.items()))
        which = _which(timeline, np.isin(np.arange(len(warnings)), list(group)))
        example = ", for example" if len(set(group.values())) > 1 else ""
        text = text if len(text) < 300 else f"{text[:280]}…"
        yield Doubt("Warning", f"In {which}{example}: {text}", position)
    if more := len(ordered[_MOST_WARNINGS:]):
        yield Doubt("More warnings", f"windows.csv has {counted(more, 'other kind')}.")
