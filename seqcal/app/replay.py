"""Take a session through a whole log, into memory or into an output folder."""

from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from attrs import asdict, evolve

from seqcal.app.buffer import RowBuffer
from seqcal.app.later_rows import LaterRows
from seqcal.app.session import Horizon, Session, method_record
from seqcal.app.settings import describe
from seqcal.app.views import Estimate, Run
from seqcal.core.intake import Source
from seqcal.core.windows import Sliding
from seqcal.results import folder
from seqcal.results.result import Result, merged
from seqcal.results.tables import Tables
from seqcal.util.arrays import Floats
from seqcal.util.errors import InputError
from seqcal.util.files import locked, writing
from seqcal.util.times import Clock

_CHUNK = 256  # rows fed at a time, which keeps checkpoints small
_SAME_READING = 1e-9  # relative difference
_FEWEST_READINGS = 4
_CHECKPOINT_EVERY = 0.5  # seconds


def run_record(session: Session, about: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    """Return the contents of run.json."""
    settings = session.settings
    metadata = settings.model.run_metadata()
    record: dict[str, Any] = describe(
        {
            "seqcal": version("seqcal"),
            "name": metadata.pop("name"),
            "simulated": False,
            **about,
            "notes": list(dict.fromkeys([*about.get("notes", ()), *notes])),
            "seed": settings.seed,
            **method_record(session.methods),
            "clock": asdict(session.clock or Clock()),
            "units": {output.quantity: output.unit for output in settings.model.outputs},
            **metadata,
            "settings": session.described,
        }
    )
    return record


def _source_prefix(readings: Source, about: Mapping[str, Any]) -> str:
    """Name the log files at the start of an error, if they are known."""
    files = about.get("data") or ([] if isinstance(readings, pd.DataFrame) else [readings])
    return f"{', '.join(map(str, files))}: " if files and isinstance(files, list) else ""


def check_length(session: Session, times: Floats, values: Floats, source: str) -> list[str]:
    """Raise unless there is something to estimate. Return notes on what is unusual."""
    rehearsal = session.new_buffer()
    rehearsal.add(times, values)
    if missing := rehearsal.missing_inputs():
        raise InputError(f"{source}input column '{missing[0]}' has no usable values")
    usable = len(rehearsal.usable()[0])
    read = int((~np.isnan(values[:, : rehearsal.sensors]).all(axis=1)).sum())
    notes = []
    if early := read - usable:
        notes.append(
            f"Left out the first {early} readings, which precede the first value of an input."
        )
    if rehearsal.next_window(Clock()) is None:
        if (
            usable < _FEWEST_READINGS
            or rehearsal.next_window(Clock(), Sliding(usable, usable)) is None
        ):
            raise InputError(
                f"{source}there are {usable} usable readings, too few to estimate anything; at "
                f"least {_FEWEST_READINGS} are needed, without a gap"
            )
        notes.append(f"The log is shorter than a window, so its {usable} readings make one.")
    return notes


def estimates_of(
    session: Session,
    times: Floats,
    values: Floats,
    later: LaterRows,
    horizon: Horizon | None = None,
) -> Iterator[Estimate]:
    """Feed a session the rows that it has not seen. A log shorter than a window makes one."""
    unseen = np.searchsorted(times, session.buffer.end, side="right")
    for first in range(unseen, len(times), _CHUNK):
        chunk = slice(first, first + _CHUNK)
        session.buffer.add(times[chunk], values[chunk])
        yield from (estimate for estimate, _ in session.due(later, horizon=horizon))
    if not session.windows_done:
        count = len(session.buffer.usable()[0])
        yield from (estimate for estimate, _ in session.due(later, Sliding(count, count), horizon))


def _store(
    session: Session,
    estimates: Iterator[Estimate],
    out: Path,
    on_window: Callable[[Estimate], None],
) -> None:
    """Write each window at once. Quick ones share a checkpoint, which costs more than they do."""
    saved_at = -np.inf
    saved = session.windows_done

    def save() -> None:
        nonlocal saved_at, saved
        if saved < session.windows_done:
            with writing(out):
                folder.save_checkpoint(out, session.state())
            saved_at, saved = perf_counter(), session.windows_done

    for estimate in estimates:
        with writing(out):
            folder.append(out, estimate.tables)
        if perf_counter() - saved_at >= _CHECKPOINT_EVERY:
            save()
        try:
            on_window(estimate)
        except BaseException:
            save()
            raise
    save()


def _is_same_log(buffer: RowBuffer, times: Floats, values: Floats) -> bool:
    """A log that was rotated may start later, but where it overlaps it must be the same."""
    _, old, new = np.intersect1d(buffer.times, times, return_indices=True)
    if not len(old):
        return bool(times[0] > buffer.end)
    tolerance = _SAME_READING * (1 + np.abs(values[new]))
    altered = np.abs(buffer.values[old] - values[new]) > tolerance
    if len(old) > 1:  # the last row may have been half written when the run read it
        altered[buffer.times[old] == buffer.end] = False
    return not altered.any()


def _resume(session: Session, out: Path, times: Floats, values: Floats) -> list[str]:
    """Go back to the folder's last whole window, and return the notes of its run."""
    state = folder.load_checkpoint(out)
    if folder.WATCH in state:
        raise InputError(f"cannot resume from {out}, which `watch` wrote. Choose another folder.")
    notes: list[str] = folder.read_record(out)["notes"]
    log_clock = session.clock
    session.restore(state, out / folder.CHECKPOINT)
    session.buffer.forget_pending()
    assert log_clock is not None
    assert session.clock is not None
    same_clock = log_clock.describe() == session.clock.describe()
    if not (same_clock and _is_same_log(session.buffer, times, values)):
        end = session.clock.times([session.buffer.end])[0]
        raise InputError(
            f"cannot resume from {out}: the readings up to {end} "
            "differ from those that the run has used. Give the same log, or start afresh."
        )
    folder.rewind(out, state)
    return notes


def replay(
    session: Session,
    readings: Source,
    out: Path | None,
    resume: bool,
    on_window: Callable[[Estimate], None],
    about: Mapping[str, Any],
) -> Run:
    """Do the work of `Estimator.run`."""
    if resume and out is None:
        raise InputError("resuming needs the folder of the earlier run")
    times, values, notes = session.read(readings)
    has_checkpoint = out is not None and (out / folder.CHECKPOINT).exists()
    resuming = resume and has_checkpoint and len(times) > 0
    if not resuming:
        notes += check_length(session, times, values, _source_prefix(readings, about))

    later = LaterRows(session.settings.model, session.intake, times, values)
    estimates = estimates_of(session, times, values, later)
    if out is None:
        windows = []
        for estimate in estimates:
            tables = Tables(estimate.tables.given, estimate.clock)  # kept without the draws
            windows.append(Result(tables, diagnostics=estimate.diagnostics))
            on_window(estimate)
        record = run_record(session, about, notes)
        return Run.of(evolve(merged(windows), about=record, methods=session.methods))

    with locked(out):
        with writing(out):
            if resuming:
                earlier_notes = _resume(session, out, times, values)
                folder.write_record(out, run_record(session, about, earlier_notes + notes))
            else:
                folder.start(out, run_record(session, about, notes))
        _store(session, estimates, out, on_window)
        run = Run.load(out)
        run.write_views(out)
    return run
