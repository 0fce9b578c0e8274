"""`fit`: a whole log at once."""

import os
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime, timedelta
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from attrs import asdict, evolve

from seqcal.app.choice import Choice
from seqcal.app.counts import read_counts
from seqcal.app.later_rows import LaterRows
from seqcal.app.replay import check_length, estimates_of
from seqcal.app.session import Session, method_record
from seqcal.app.settings import AUTO, Settings, describe
from seqcal.app.temperatures import temperatures
from seqcal.app.views import Estimate, LogFit
from seqcal.building.heat import has_heat_balance
from seqcal.building.judging import with_standard
from seqcal.building.model import BuildingModel
from seqcal.building.network import Network
from seqcal.building.spec import Building
from seqcal.core.diagnostic import MANY_WINDOWS, NOT_CONVERGED, Diagnostic
from seqcal.core.intake import Intake, Source
from seqcal.core.likelihoods import Likelihood, ProcessNoise
from seqcal.core.model import ForwardModel, sensors_of, zones_of
from seqcal.core.priors import Prior
from seqcal.core.readings import Readings
from seqcal.core.sampler import Sampler
from seqcal.core.windows import EndingAt, WindowPolicy
from seqcal.engines.base import PROGRESS, Engine, checked_result, engine_name, has_hindsight
from seqcal.engines.kalman.engine import MOST_NODES
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.window.tracking import Adaptive
from seqcal.results.result import PATHS, TEMPERATURES, Result
from seqcal.results.tables import Tables, joined, make_table
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError
from seqcal.util.files import claimed
from seqcal.util.text import counted
from seqcal.util.threads import single_threaded_blas
from seqcal.util.times import Span, time_text

Moment = str | float | datetime


def fit(
    building: Building | ForwardModel,
    readings: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    counts: Source | None = None,
    until: Moment | None = None,
    change: Moment | None = None,
    engine: str | Engine = AUTO,
    sampler: str | Sampler | None = None,
    windows: WindowPolicy | None = None,
    tracking: str | Adaptive = "adaptive",
    likelihood: str | Likelihood | None = None,
    priors: Mapping[str, Prior] | None = None,
    horizon: int | str | timedelta | None = None,
    seed: int = 0,
    on_progress: Callable[[str, float], None] | None = None,
    about: Mapping[str, Any] | None = None,
    standard: str | None = None,
) -> LogFit:
    """Estimate each room's occupancy and ventilation, and the heat balance, from a finished log.

    Parameters
    ----------
    building
        Or any forward model.
    readings
        A table with a `time` column or index, or a log file.
    out
        A folder to save the result in.
    counts
        Spot counts, with `time`, `people` and, for several rooms, `zone`. They set the scale.
    until
        Fit the readings before this time, and forecast the rest from the inputs alone.
    change
        When something was done to the ventilation. The answers compare the two periods.
    engine, sampler, windows, tracking, likelihood, priors, seed
        As for `Estimator`. An engine that has no hindsight, such as `window`, goes through the log
        window by window; only such an engine takes `windows`.
    horizon
        How far to forecast after the log's end, with the inputs held. By default not at all.
    on_progress
        Called with what is being done, and the share of the work that is finished.
    about
        Notes to keep in `LogFit.about`. With `simulated: True`, summaries and reports say so.
    standard
        What the rooms are judged against, such as "bb101" or "1000ppm", unless a zone has its own.
        By default a room's `use` chooses, and without one it is "en16798-ii".
    """
    settings = Settings(
        building,
        engine=engine,
        sampler=sampler,
        windows=windows,
        tracking=tracking,
        likelihood=likelihood,
        priors=priors or {},
        horizon=horizon,
        seed=seed,
    )
    about = with_standard(about or {}, standard, settings.model.run_metadata())
    if until is not None and horizon is not None:
        raise InputError("`until` and `horizon` both say what to forecast; give one of them")
    if out is not None:
        with claimed(Path(out)):  # a folder that cannot be written is an error now, not at the end
            pass
    listening = PROGRESS.set(on_progress or PROGRESS.get())
    try:
        with single_threaded_blas():
            result = _fit(settings, readings, counts, until, change, about)
    finally:
        PROGRESS.reset(listening)
    if out is not None:
        result.save(out)
    return result


def choose_for_fit(settings: Settings, has_counts: bool = False) -> tuple[Settings, Choice]:
    """Choose the engine, for the model without any thermometers that it could make nothing of."""
    model = settings.model
    note = ""
    if type(model) is Network and model.resolved.quantities == ("co2", "temperature"):
        nodes = len(model.resolved.nodes)
        air_alone = evolve(settings, model=evolve(model, quantities=["co2"]))
        if not has_heat_balance(model.resolved):
            names = ParameterSpace(air_alone.model, ProcessNoise()).index.keys()
            settings = air_alone if names >= settings.priors.keys() else settings
        elif nodes > MOST_NODES:
            chosen = Choice(settings, "fit", has_counts=has_counts).parts[0].engine
            if engine_name(chosen) == "rooms":
                settings = air_alone
                note = (
                    f"Heat is fitted for up to {MOST_NODES} zones and masses, and this building "
                    f"has {nodes}. Fit a part of it, or use `seqcal run`."
                )
    choice = Choice(settings, "fit", has_counts=has_counts)
    choice.notes += filter(None, [note])
    return settings, choice


def _fit(
    settings: Settings,
    source: Source,
    counts: Source | None,
    until: Moment | None,
    change: Moment | None,
    about: Mapping[str, Any],
) -> LogFit:
    started = perf_counter()
    settings, choice = choose_for_fit(settings, counts is not None)
    ((model, engine, _),) = choice.parts
    intake = Intake(model)
    log, notes = intake.whole_log(source)
    if counts is not None:
        dayfirst = about.get("reading", {}).get("dayfirst")
        zones = list(model.building.zones) if isinstance(model, BuildingModel) else zones_of(model)
        spot, remarks = read_counts(counts, zones, log.clock, dayfirst)
        log = evolve(log, counts=spot)
        notes += remarks
    later = LaterRows(model, intake, log.times, _matrix(log, intake))
    end = None if until is None else log.clock.seconds_of(until, "`until`")
    if until is not None:
        log = log.split(until)
    elif settings.horizon is not None:
        future, assumed = later.future(log, settings.horizon)
        log = evolve(log, future=future)
        notes += filter(None, [assumed])
    if change is not None:
        log = _with_change(log, change, model)
    if has_hindsight(engine):
        rng = np.random.default_rng(settings.seed)
        result = checked_result(engine, engine.fit(model, log, rng))
    else:
        result = _window_by_window(Session(settings, choice), log, later)

    methods = choice.parts[0].methods(result)
    diagnostics = result.diagnostics
    notes = [*about.get("notes", ()), *choice.notes, *notes, *result.about.get("notes", ())]
    record = {
        "seqcal": version("seqcal"),
        "command": "fit",
        "simulated": False,
        "scales": {},
        **model.run_metadata(),
        **about,
        **result.about,
        **method_record(methods),
        "notes": list(dict.fromkeys(notes)),
        "seed": settings.seed,
        "until": None if end is None else time_text(log.clock.moment(end)),
        "change": None if log.change is None else time_text(log.clock.moment(log.change)),
        "doubts": [
            {"kind": each.kind, "zone": zone, "text": each.text}
            for each in diagnostics
            for zone in each.zones or [""]
        ],
        "converged": not any(each.kind.endswith(NOT_CONVERGED) for each in diagnostics),
        "clock": asdict(log.clock),
        "settings": choice.described(),
        "seconds": perf_counter() - started,
    }
    forecasts = result.tables.columns("forecasts") if log.future else {}
    forecasts = forecasts and forecasts | {"window": 0, "observed": later.observed_at(forecasts)}
    tables = {
        name: result.table(name) for name in ("tracks", "parameters", "residuals", "door_flows")
    }
    tables["forecasts"] = make_table("reconstructions", forecasts, log.clock)
    stored = Tables(tables, log.clock)
    if isinstance(model, BuildingModel) and PATHS in result.arrays:
        kept = temperatures(model.building, source, log.times, log.clock)
        result = evolve(result, arrays={**result.arrays, TEMPERATURES: kept})
    return LogFit.of(evolve(result, tables=stored, about=describe(record), methods=methods))


def _with_change(log: Readings, change: Moment, model: ForwardModel) -> Readings:
    if not any(sensor.quantity == "co2" for sensor in sensors_of(model)):
        raise InputError("`change` compares the air of two periods, which needs a CO2 sensor")
    time = log.clock.seconds_of(change, "`change`")
    read = log.times[log.has_reading()]
    if not read[1] < time <= read[-2]:
        period = log.clock.period(read[0], read[-1])
        raise InputError(f"`change` is {log.clock.text(time)}, but the readings run from {period}")
    return evolve(log, change=time)


def _matrix(log: Readings, intake: Intake) -> Floats:
    return np.column_stack([log.columns[name] for name in intake.columns])


def _window_by_window(session: Session, log: Readings, later: LaterRows) -> Result:
    """Join the tracks of all windows. The last one ends with the log, and gives all else."""
    values = _matrix(log, session.intake)
    notes = check_length(session, log.times, values, "")
    session.clock = log.clock
    last = log.times[log.has_reading()][-1]

    def horizon(window: Readings) -> Span:
        if log.future is None or window.times[-1] < last:
            return 1
        return timedelta(seconds=log.future.times[-1] - last)

    def remainder() -> Iterator[Estimate]:
        if session.buffer.end < last:
            rows = int((session.buffer.times <= session.buffer.end).sum())
            policy = EndingAt(rows, (last,))
            yield from (estimate for estimate, _ in session.due(later, policy, horizon))

    tracks = []
    found: dict[str, list[Diagnostic]] = {}
    for estimate in chain(estimates_of(session, log.times, values, later, horizon), remainder()):
        share = log.times.searchsorted(session.buffer.end) / len(log.times)
        PROGRESS.get()(f"window {estimate.window + 1}", share)
        tracks.append(estimate.tables.columns("tracks"))
        for kind, each in {each.kind: each for each in estimate.diagnostics}.items():
            found.setdefault(kind, []).append(each)
    count = session.windows_done
    diagnostics = [
        Diagnostic(
            kind if len(each) > MANY_WINDOWS * count else f"occasional {kind}",
            f"In {len(each)} of {counted(count, 'window')}, such as: {each[0].text}",
        )
        for kind, each in found.items()
    ]
    notes.append(
        "This engine has no hindsight. The tracks are as each window saw them, and the parameters "
        "are those at the end."
    )
    tables = {
        "tracks": joined(tracks),
        "parameters": estimate.tables.columns("estimates"),
        "forecasts": estimate.tables.columns("forecasts"),
    }
    stored = Tables(tables, log.clock)
    return Result(stored, diagnostics=diagnostics, about={"notes": notes}, chains=estimate.chains)
