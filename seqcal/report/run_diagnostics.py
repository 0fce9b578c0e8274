"""What to distrust in a run."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from attrs import evolve

from seqcal.core.diagnostic import MISFIT, NOT_CONVERGED, ROUGH_PARETO_K, Diagnostic, Effect
from seqcal.report.phrases import method_name
from seqcal.results.result import Result
from seqcal.results.timeline import RoomGrid, Timeline
from seqcal.util.arrays import Bools
from seqcal.util.text import counted, listed

# Nobody asks for these, and a wide posterior of theirs spoils no answer.
_NUISANCES = ("initial_", "process_noise_", "airing[", "sensor_lag[", "roughness[", "outdoor_")
_MOST_WARNINGS = 6


def run_diagnostics(run: Result, timeline: Timeline, rooms: RoomGrid) -> list[Diagnostic]:
    """Sum up the windows' diagnostics, the gravest first. A kind here serves as a title."""
    return [
        *_verdicts(run, timeline),
        *_uninformed(run, timeline, rooms),
        *_approximations(run, timeline),
        *_gaps(timeline),
        *_others(run, timeline),
    ]


def _first(timeline: Timeline, marked: Bools) -> int:
    return int(timeline.numbers[marked.argmax()])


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


def _verdicts(run: Result, timeline: Timeline) -> Iterator[Diagnostic]:
    if (failed := ~run.windows["converged"].to_numpy()).any():
        yield Diagnostic(
            NOT_CONVERGED,
            f"The sampler did not converge in {_which(timeline, failed)}. Do not rely on those "
            "estimates; give the sampler more draws, or choose another.",
            window=_first(timeline, failed),
            effect=Effect.EVERYTHING,
        )
    if (misfit := run.windows["misfit"].to_numpy()).any():
        sensors = Counter(
            s for each in run.diagnostics if each.kind == MISFIT for s in each.sensors
        )
        worst = listed([name for name, _ in sensors.most_common()], 4)
        yield Diagnostic(
            MISFIT,
            f"The model does not explain the readings{f' of {worst}' if worst else ''} in "
            f"{_which(timeline, misfit)}. Something changed inside the window, or the model lacks "
            "something; estimates there may be off by more than their intervals.",
            window=_first(timeline, misfit),
            effect=Effect.EVERYTHING if misfit.mean() > 0.5 else Effect.FIGURES,
        )


def _uninformed(run: Result, timeline: Timeline, rooms: RoomGrid) -> Iterator[Diagnostic]:
    untold = rooms.modelled[:, None] & np.isnan(rooms.occupied)
    if untold.any():
        names = [rooms.zones[z] for z in np.flatnonzero(untold.any(axis=1))]
        yield Diagnostic(
            "occupancy not known",
            f"In {_share(untold.sum(axis=0) > 0)} the readings hardly narrowed the occupancy of "
            f"{'one or more of ' if len(names) > 1 else ''}{listed(names, 6)}. No figure is given.",
            window=_first(timeline, untold.sum(axis=0) > 0),
        )
    shares = run.estimates.groupby("parameter", sort=False)["informed"].mean()
    weak = [str(name) for name in shares.index[shares < 0.5] if not name.startswith(_NUISANCES)]
    if weak:
        yield Diagnostic(
            "hardly informed",
            f"In most windows the readings say little about {counted(len(weak), 'parameter')}, "
            f"whose values mostly repeat the prior: {listed(weak, 6)}.",
        )


def _approximations(run: Result, timeline: Timeline) -> Iterator[Diagnostic]:
    rough = (run.windows["pareto_k"] > ROUGH_PARETO_K).to_numpy()
    approximate = [method for method in run.methods if not method.exact]
    if approximate or rough.any():
        names = listed(list(dict.fromkeys(map(method_name, approximate or run.methods))))
        text = f"The posterior is approximate under {names}."
        if rough.any():
            text += f" Its intervals are rough in {_which(timeline, rough)}: Pareto k is above 0.7."
        if any(method.engine == "window" for method in approximate):
            text += " The nuts sampler is exact."
        yield Diagnostic("approximate", text)
    assumed = run.windows["assumed"]
    if (held := (assumed != "").to_numpy()).any():
        text = f"The forecast lacked future inputs in {_which(timeline, held)}."
        yield Diagnostic("inputs assumed", f"{text} {assumed[held].iloc[-1]}")


def _gaps(timeline: Timeline) -> Iterator[Diagnostic]:
    if len(after := np.flatnonzero(timeline.resumed)):
        gaps = [timeline.period(timeline.end[w - 1], timeline.start[w]) for w in after]
        yield Diagnostic(
            "gaps", f"No window covers {listed(gaps, 3)}. Nothing is claimed for that time."
        )


def _others(run: Result, timeline: Timeline) -> Iterator[Diagnostic]:
    """Group the other diagnostics by their kind, the most frequent first."""
    kinds: dict[str, list[Diagnostic]] = {}
    for each in run.diagnostics:
        if each.kind not in (NOT_CONVERGED, MISFIT):
            kinds.setdefault(each.kind, []).append(each)
    ordered = sorted(kinds.values(), key=len, reverse=True)
    for group in ordered[:_MOST_WARNINGS]:
        first = group[0]
        which = _which(timeline, np.isin(timeline.numbers, [each.window or 0 for each in group]))
        example = ", for example" if any(each.text != first.text for each in group) else ""
        text = first.text if len(first.text) < 300 else f"{first.text[:280]}…"
        yield evolve(first, text=f"In {which}{example}: {text}")
    if more := len(ordered[_MOST_WARNINGS:]):
        yield Diagnostic("more warnings", f"windows.csv has {counted(more, 'other kind')}.")
