"""One building's folder in a batch: what it was made from, and so what is left to do."""

import json
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from attrs import asdict

from seqcal.app.estimator import new_session
from seqcal.app.fitting import choose_for_fit
from seqcal.app.settings import Settings, differences
from seqcal.app.target import Target
from seqcal.building.judging import room_standard, stated_record, with_standard
from seqcal.results import checkpoint, folder, migrations
from seqcal.results.tables import COLUMNS
from seqcal.util.errors import InputError
from seqcal.util.files import claimed, replacing
from seqcal.util.text import listed
from seqcal.util.times import Clock

FORMAT = 1
INPUTS = "batch_inputs.npz"
FINISHED = "batch_finished.json"
_NO_SETTINGS = ("about", "standard", "change")  # of the arguments of `fit`


def _standards(record: Mapping[str, Any], zones: Iterable[str]) -> str:
    return listed(list(dict.fromkeys(room_standard(record, zone).name for zone in zones)))


def _inputs(job: Target, fit: bool) -> dict[str, Any]:
    """Gather what the results depend on, as understood: comments and file names do not count."""
    clock = Clock.of(job.readings.index)
    if fit:
        arguments = {k: v for k, v in job.fit_arguments().items() if k not in _NO_SETTINGS}
        settings = choose_for_fit(Settings(job.building, **arguments))[1].described()
    else:
        settings = new_session(job.estimator()).described
    stated = stated_record(job.building)
    record = {**stated, **with_standard(job.about, job.settings.standard, stated)}
    return {
        "fit": fit,
        "settings": {"seqcal": version("seqcal"), "clock": asdict(clock), **settings},
        "standard": _standards(record, job.building.zones),
        "change": job.change or "",
        "times": clock.seconds(job.readings.index),
        "values": job.readings.to_numpy(float),
    }


def _only_grew(old: Mapping[str, Any], new: Mapping[str, Any], end: float) -> bool:
    """Say whether the rows up to `end`, which were used, and the later values still stand."""
    used = np.searchsorted(old["times"], end, side="right")
    if used != np.searchsorted(new["times"], end, side="right") or not all(
        np.array_equal(old[key][:used], new[key][:used], equal_nan=True)
        for key in ("times", "values")
    ):
        return False
    # Beyond that, blanks may have been filled in, and the last row may have been half written.
    times = old["times"][used:-1]
    values = old["values"][used:-1]
    kept = np.isin(new["times"], times)
    return bool(
        kept.sum() == len(times) and ((new["values"][kept] == values) | np.isnan(values)).all()
    )


def _obstacle(path: Path, new: Mapping[str, Any]) -> tuple[str, bool]:
    """Say why the folder's run cannot go on, if so, and whether all its inputs are the same."""
    try:
        old = checkpoint.load(path / INPUTS)
        record = folder.read_record(path)
        if record.get("batch") is not True or folder.is_fit(record) != new["fit"]:
            return "another command has written to the folder", False
        state = {} if new["fit"] else folder.load_checkpoint(path)
        settings = migrations.batch_settings(old, state)
        if changed := next(differences(settings, new["settings"]), ""):
            return changed, False
        same = all(np.array_equal(old[k], new[k], equal_nan=True) for k in ("times", "values"))
        standard = _standards(record, record["network"]["volumes"])
        if new["fit"] and standard != new["standard"]:
            return f"standard is {new['standard']} instead of {standard}", False
        if old.get("change", "") != new["change"]:
            return "the time of the change is another", False
        if new["fit"]:
            return "the fit is not whole" if same else "the readings have changed", same
        same &= standard == new["standard"]  # a run goes on, and is judged anew
        if not _only_grew(old, new, float(state["stream"]["end"])):
            return "readings that were used have changed", False
        folder.rewind(path, state)
    except (InputError, KeyError):
        return "the folder's files are incomplete, changed or of another format", False
    return "", same


def clear_if_barren(path: Path) -> None:
    """Remove what a run left that ended before its first window, as it is not worth keeping."""
    tables = [folder.table_path(path, name) for name in COLUMNS]
    if not (path / folder.CHECKPOINT).exists() and (path / INPUTS).exists():
        with claimed(path):
            if tables[-1].exists() and tables[-1].read_bytes().count(b"\n") <= 1:
                for file in (*tables, path / folder.RECORD):
                    file.unlink(missing_ok=True)


def _sizes(path: Path) -> dict[str, int]:
    return {file.name: file.stat().st_size for file in folder.result_files(path) if file.exists()}


def _finished(path: Path) -> dict[str, Any] | None:
    try:
        mark = json.loads((path / FINISHED).read_bytes())
        whole = mark["format"] == FORMAT and mark["sizes"] == _sizes(path)
        return dict(mark["figures"]) if whole else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def prepare(path: Path, job: Target, fit: bool) -> tuple[str, str, dict[str, Any] | None]:
    """Make a folder ready for `job` to resume in it.

    Returns
    -------
    action : {"new", "unchanged", "continued", "restarted"}
    reason
        For a restart, whose earlier files are then in `previous`.
    figures
        Those given to `finish`, if nothing is left to do.
    """
    new = _inputs(job, fit)
    action = "new"
    reason = ""
    clear_if_barren(path)
    with claimed(path):
        if any(file.exists() for file in folder.result_files(path)):
            reason, same = _obstacle(path, new)
            if same and (figures := _finished(path)) is not None:
                return "unchanged", "", figures
            action = "restarted" if reason else "continued"
        (path / FINISHED).unlink(missing_ok=True)
        if reason:
            folder.clear(path)
        checkpoint.save(path / INPUTS, new)
    return action, reason, None


def finish(path: Path, figures: Mapping[str, Any]) -> None:
    """Mark a folder as complete for the inputs that it was prepared for."""
    with claimed(path), replacing(path / FINISHED) as file:
        file.write(
            json.dumps({"format": FORMAT, "sizes": _sizes(path), "figures": figures}).encode()
        )


def pack(path: Path) -> dict[str, bytes]:
    """Read a folder's results, to send them to another machine."""
    return {file.name: file.read_bytes() for file in folder.result_files(path) if file.exists()}


def unpack(path: Path, files: Mapping[str, bytes]) -> None:
    """Invert `pack`. Cut short, it leaves a folder that resumes from its old checkpoint."""
    with claimed(path):
        for target in folder.result_files(path):
            if target.name in files:
                with replacing(target) as file:
                    file.write(files[target.name])
