"""Take an engine through a whole log, into memory or into an output folder."""

from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from attrs import asdict

from seqcal.building.base import BuildingModel
from seqcal.core.window_policies import span_text
from seqcal.pipeline.buffer import Stream
from seqcal.pipeline.future_inputs import Outlook
from seqcal.pipeline.session import Engine
from seqcal.pipeline.settings import describe
from seqcal.results import folder
from seqcal.results.estimate import Estimate
from seqcal.results.run import Run
from seqcal.results.tables import COLUMNS
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError
from seqcal.util.plugins import sampler_name

if TYPE_CHECKING:
    from seqcal.estimator import Readings

_CHUNK = 256  # rows fed at a time, which keeps checkpoints small


def _record(engine: Engine, about: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    estimator, model = engine.estimator, engine.estimator.model
    assert engine.clock is not None
    network = None
    if isinstance(model, BuildingModel):
        plan = model.plan
        network = {
            "volumes": {name: zone.volume for name, zone in model.building.zones.items()},
            "masses": list(model.building.masses),
            **{
                kind: [
                    {"between": link.ends, "parameter": link.name} for link in getattr(plan, kind)
                ]
                for kind in ("openings", "exchanges", "walls")
            },
        }
    record: dict[str, Any] = describe(
        {
            "seqcal": version("seqcal"),
            "name": model.building.name
            if isinstance(model, BuildingModel)
            else type(model).__name__,
            "simulated": False,
            **about,
            "notes": list(dict.fromkeys([*about.get("notes", ()), *notes])),
            "seed": estimator.seed,
            "sampler": sampler_name(estimator.sampler),
            "exact": estimator.sampler.exact,
            "tracking": "paper" if estimator.tracking == "paper" else "adaptive",
            "clock": asdict(engine.clock),
            "units": {output.quantity: output.unit for output in model.outputs},
            "network": network,
            "settings": engine.settings(),
        }
    )
    return record


def _check_length(engine: Engine, times: Floats, values: Floats, source: str) -> list[str]:
    """Raise unless there is at least one window. Return notes on rows that cannot be used."""
    trial = Stream(engine.estimator.windows, len(engine.sensors), engine.inputs)
    trial.add(times, values)
    if missing := trial.missing_inputs():
        raise InputError(f"{source}input column '{missing[0]}' has no usable values")
    read = np.asarray(~np.isnan(values[:, : len(engine.sensors)]).all(axis=1))
    given = ~np.isnan(values[:, len(engine.sensors) :])
    first = given.argmax(axis=0).max(initial=0) if len(times) else 0
    if trial.take() is None:
        size = getattr(engine.estimator.windows, "size", None)
        window = "one window" + ("" if size is None else f" of {span_text(size)}")
        raise InputError(
            f"{source}there are {read[first:].sum()} usable readings, fewer than {window}; "
            "give a longer log, or a shorter window with --window"
        )
    early = int(read[:first].sum())
    return (
        [f"Left out the first {early} readings, which precede the first value of an input."]
        if early
        else []
    )


def _estimates(engine: Engine, times: Floats, values: Floats) -> Iterator[Estimate]:
    outlook = Outlook(times, values, engine.sensors, engine.inputs)
    for first in range(np.searchsorted(times, engine.stream.end, side="right"), len(times), _CHUNK):
        engine.stream.add(times[first : first + _CHUNK], values[first : first + _CHUNK])
        yield from engine.due(outlook)


def _resume(engine: Engine, out: Path, times: Floats, values: Floats) -> list[str]:
    """Go back to the folder's last whole window, and return the notes of its run."""
    state, clock = folder.load_checkpoint(out), engine.clock
    notes: list[str] = folder.read_record(out)["notes"]
    engine.restore(state, out / folder.CHECKPOINT)
    stream = engine.stream
    stream.forget_pending()
    assert clock is not None
    assert engine.clock is not None
    # A log that was rotated may start later, but where it overlaps it must be the same log.
    _, old, new = np.intersect1d(stream.times, times, return_indices=True)
    altered = np.abs(stream.values[old] - values[new]) > 1e-9 * (1 + np.abs(values[new]))
    # Its last row may have been half written when the run read it.
    altered[(stream.times[old] == stream.end) & (len(old) > 1)] = False
    foreign = times[0] <= stream.end and not len(old)
    if altered.any() or foreign or clock.describe() != engine.clock.describe():
        raise InputError(
            f"cannot resume from {out}: the readings up to {engine.clock.times([stream.end])[0]} "
            "differ from those that the run has used. Give the same log, or start afresh."
        )
    folder.rewind(out, state)
    return notes


def run_log(
    engine: Engine,
    readings: "Readings",
    out: Path | None,
    resume: bool,
    on_window: Callable[[Estimate], None] | None,
    about: Mapping[str, Any],
) -> Run:
    """Do the work of `Estimator.run`."""
    if resume and out is None:
        raise InputError("resuming needs the folder of the earlier run")
    times, values, notes = engine.read(readings)
    resume = resume and out is not None and (out / folder.CHECKPOINT).exists() and bool(len(times))
    files = about.get("data") or ([] if isinstance(readings, pd.DataFrame) else [readings])
    source = f"{', '.join(map(str, files))}: " if files and isinstance(files, list) else ""
    notes += [] if resume else _check_length(engine, times, values, source)
    notify = on_window or (lambda estimate: None)
    if out is None:
        tables = []
        for estimate in _estimates(engine, times, values):
            tables.append(estimate.tables)
            notify(estimate)
        joined = {name: pd.concat([t[name] for t in tables], ignore_index=True) for name in COLUMNS}
        return Run.from_tables(_record(engine, about, notes), joined)
    with folder.locked(out):
        with folder.writing(out):
            if resume:
                notes = [*_resume(engine, out, times, values), *notes]
            (folder.write_record if resume else folder.start)(out, _record(engine, about, notes))
        for estimate in _estimates(engine, times, values):
            with folder.writing(out):
                folder.append(out, estimate.tables, engine.state())
            notify(estimate)
        run = Run.load(out)
        with folder.writing(out):
            run.write_views(out)
    return run
