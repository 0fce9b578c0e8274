"""`fit`: a whole log at once, with hindsight."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from attrs import asdict

from seqcal.building.network import Network
from seqcal.building.spec import Building
from seqcal.building.standards import with_standard
from seqcal.core.sampler import Sampler, Samples, get_sampler, sampler_name
from seqcal.following.history import History
from seqcal.inference.verdict import checked_sample, judge
from seqcal.logs.rows import Readings
from seqcal.pipeline.intake import Intake
from seqcal.pipeline.settings import describe
from seqcal.results.log_fit import LogFit
from seqcal.switching.best_fit import BestFit, find_best_fit
from seqcal.switching.counts import read_counts
from seqcal.switching.doubts import Caveat, doubts_of
from seqcal.switching.evidence import SpotCounts
from seqcal.switching.posing import LogRows, PosedLog
from seqcal.switching.problem import SlowProblem
from seqcal.switching.tables import parameters_table, tracks_table, zone_tracks
from seqcal.switching.tracks import leading_draws
from seqcal.switching.tuning import Tuning
from seqcal.tracking.adaptive.settings import Adaptive
from seqcal.util.clock import Clock
from seqcal.util.errors import InputError
from seqcal.util.files import claimed
from seqcal.util.text import listed
from seqcal.util.threads import single_threaded_blas

Progress = Callable[[str, float], None]


def fit(
    building: Building,
    readings: Readings,
    out: str | os.PathLike[str] | None = None,
    *,
    counts: Readings | None = None,
    sampler: str | Sampler = "laplace",
    seed: int = 0,
    on_progress: Progress | None = None,
    about: Mapping[str, Any] | None = None,
    standard: str | None = None,
) -> LogFit:
    """Estimate each room's occupancy and ventilation at every reading of a finished log.

    Parameters
    ----------
    readings
        A table with a `time` column or index, or a log file.
    out
        A folder to save the result in.
    counts
        Spot counts, with `time`, `people` and, for several rooms, `zone`. They set the scale.
    sampler
        Draws the slow parameters. The hidden tracks are summed out for it, and drawn afterwards.
    seed
        One seed gives one result, whatever the number of threads.
    on_progress
        Called with what is being done, and the share of the work that is finished.
    about
        Notes to keep in `LogFit.about`. With `simulated: True`, summaries and reports say so.
    standard
        What the rooms are judged against, such as "bb101" or "1000ppm"; by default "en16798-ii".
    """
    about = with_standard(about or {}, standard)
    if out is not None:
        with claimed(Path(out)):  # a folder that cannot be written is an error now, not at the end
            pass
    with single_threaded_blas():
        result = tuned_fit(building, readings, counts, sampler, seed, on_progress, about, Tuning())
    if out is not None:
        result.save(out)
    return result


def _checked(building: Building, sampler: str | Sampler, seed: int) -> Sampler:
    if not isinstance(building, Building):
        raise InputError(
            f"`building` must be a Building, not {building!r:.60}; `load_building` reads a file"
        )
    if not hasattr(seed, "__index__") or seed < 0:
        raise InputError(f"the seed must be a whole number from 0 up, not {seed!r}")
    chosen = get_sampler(sampler) if isinstance(sampler, str) else sampler
    if not isinstance(chosen, Sampler):
        raise InputError(f"`sampler` must be a Sampler, not {chosen!r}")
    if chosen.sequential:
        raise InputError(f"{sampler_name(chosen)} is a filter for `run`; fit with laplace or nuts")
    return chosen


def _read(network: Network, readings: Readings) -> tuple[LogRows, list[str]]:
    if not any(output.column for output in network.outputs):
        raise InputError("no zone has a CO2 sensor, which `fit` needs; try `seqcal run`")
    intake = Intake(network)
    rows = intake.read(readings)
    clock = Clock.of(rows.times)
    columns = dict(zip(intake.columns, rows.values.T, strict=True))
    return LogRows(clock.seconds(rows.times), columns, clock), [
        *intake.rules.doubts,
        *rows.warnings,
    ]


def _sample(
    best: BestFit, sampler: Sampler, rng: np.random.Generator
) -> tuple[Samples, list[Caveat]]:
    problem = SlowProblem(best)
    samples = checked_sample(sampler, problem, rng, {})
    verdict = judge(sampler, problem, samples)
    failures = verdict.warnings or ["Not converged."] * (not verdict.converged)
    if best.unsettled:
        failures.append(f"Not converged: the search did not settle for {listed(best.unsettled)}.")
    doubts = [Caveat("not converged", "", text) for text in failures]
    return samples, doubts + [Caveat("sampler", "", text) for text in samples.warnings]


def _steps(posed: PosedLog, on_progress: Progress | None) -> Callable[[str], Callable[[], None]]:
    """Return a function that names a stage, and returns what to call after each of its steps."""
    notify = on_progress or (lambda stage, share: None)
    total = 2 * len(posed.sensed) + len(posed.building.zones)
    finished: Iterator[int] = count(1)

    def stage(name: str) -> Callable[[], None]:
        return lambda: notify(name, next(finished) / total)

    notify("learning the rooms", 0.0)
    return stage


def tuned_fit(
    building: Building,
    readings: Readings,
    counts: Readings | None,
    sampler: str | Sampler,
    seed: int,
    on_progress: Progress | None,
    about: Mapping[str, Any],
    tuning: Tuning,
) -> LogFit:
    """Do the work of `fit`, with any tuning."""
    started = time.perf_counter()
    sampler = _checked(building, sampler, seed)
    network = Network(building, quantities=["co2"])
    log, notes = _read(network, readings)
    clock = log.clock
    dayfirst = about.get("reading", {}).get("dayfirst")
    spot: dict[str, SpotCounts] = {}
    if counts is not None:
        spot, warnings = read_counts(counts, list(building.zones), clock, dayfirst)
        notes = [*notes, *warnings]
    posed = PosedLog(building, log, spot, tuning)
    stage = _steps(posed, on_progress)
    for_sampler, for_tracks, for_table = np.random.default_rng(seed).spawn(3)

    best = find_best_fit(posed, stage("learning the rooms"))
    samples, doubts = _sample(best, sampler, for_sampler)
    z = dict(zip(best.point, leading_draws(samples.draws, sampler.exact).T, strict=True))
    models = {model.name: model for model in best.models}
    tracks = zone_tracks(posed, models, z, for_tracks, stage("drawing the tracks"))
    for name, track in tracks.items():
        doubts += doubts_of(posed, name, models.get(name), z, track.columns["occupancy"])

    record = {
        "seqcal": version("seqcal"),
        "command": "fit",
        "simulated": False,
        **network.run_metadata(),
        **about,
        "notes": list(dict.fromkeys([*about.get("notes", ()), *notes, *posed.notes])),
        "doubts": [doubt._asdict() for doubt in doubts],
        "converged": not any(doubt.kind == "not converged" for doubt in doubts),
        "seed": seed,
        "sampler": sampler_name(sampler),
        "exact": sampler.exact,
        "statistics": samples.statistics,
        "seconds": time.perf_counter() - started,
        "clock": asdict(clock),
        "counts": {name: len(each.times) for name, each in posed.counts.items()},
        "scales": {n: track.rescaling[1:] for n, track in tracks.items() if track.rescaling},
        "regimes": {model.name: model.chain.regimes for model in best.models},
    }
    parameters = parameters_table(posed, z, tracks, for_table)
    history = History.of(log).trimmed(Adaptive().forgetting).state()
    return LogFit(describe(record), tracks_table(posed, tracks), parameters, history)
