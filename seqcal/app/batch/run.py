"""Estimate every building in a folder, through any executor."""

import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack, closing, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
from attrs import evolve, field, fields_dict, frozen

from seqcal.app.batch import building_folder
from seqcal.app.executors import as_finished, is_local, open_executor, whole_process
from seqcal.app.fitting import fit
from seqcal.app.target import Target, load_target
from seqcal.app.views import LogFit, Run
from seqcal.building.file import RunSettings, check_setting
from seqcal.core.diagnostic import MISFIT
from seqcal.results.tables import SEPARATOR
from seqcal.util.errors import InputError, unknown
from seqcal.util.files import claimed, replacing
from seqcal.util.text import as_text
from seqcal.util.threads import available_threads
from seqcal.util.times import format_times

SUMMARY = "summary.csv"
_COLUMNS = {
    **dict.fromkeys(["building", "status", "action"], "str"),
    **dict.fromkeys(["windows", "not_converged", "misfit"], "Int64"),
    **dict.fromkeys(["start", "end"], "str"),
    **dict.fromkeys(["occupancy", "nrmse_co2", "nrmse_temperature", "seconds"], "float"),
    "simulated": "boolean",
    **dict.fromkeys(["notes", "error", "message"], "str"),
}
_TEXT = [name for name, kind in _COLUMNS.items() if kind == "str"]


@frozen(eq=False, repr=False)
class BuildingTask:
    """A job, and its folder: a path on this machine, or the contents for a worker elsewhere.

    `fit` says whether to fit the whole log, or to run it window by window.
    """

    job: Target
    folder: Path | Mapping[str, bytes]
    fit: bool = False
    release: str = field(factory=lambda: version("seqcal"))


@frozen(eq=False, repr=False)
class BuildingOutcome:
    """A building's cells in the summary, and the files that the client has yet to store."""

    cells: Mapping[str, Any]
    files: Mapping[str, bytes] = field(factory=dict)


def failure(error: BaseException) -> dict[str, str]:
    """Return the summary's cells for an error."""
    return {"status": "failed", "error": type(error).__name__, "message": str(error)}


def _figures(run: Run) -> dict[str, Any]:
    windows = run.windows
    latest = run.rooms[run.rooms["window"] == windows["window"].max()]
    return {
        "status": "done",
        "windows": len(windows),
        "not_converged": int((~windows["converged"]).sum()),
        "misfit": int(windows["misfit"].sum()),
        "start": format_times(windows["start"])[0],
        "end": format_times(windows["end"])[-1],
        "occupancy": float(latest["occupancy"].sum(min_count=1)),
        "nrmse_co2": float(windows["nrmse_co2"].mean()),
        "nrmse_temperature": float(windows["nrmse_temperature"].mean()),
        "seconds": float(windows["seconds"].sum()),
        "simulated": bool(run.about["simulated"]),
        "notes": SEPARATOR.join(run.about["notes"]),
    }


def _fit_figures(result: LogFit) -> dict[str, Any]:
    tracks = result.tracks
    start, end = format_times(tracks["time"].iloc[[0, -1]])
    latest = tracks[tracks["time"] == tracks["time"].iloc[-1]]
    doubts = [
        f"{doubt.zone}: {doubt.text}".removeprefix(": ") for doubt in result.doubts.itertuples()
    ]
    return {
        "status": "done",
        "not_converged": int(not result.about["converged"]),
        "misfit": sum(each.kind.endswith(MISFIT) for each in result.diagnostics),
        "start": start,
        "end": end,
        "occupancy": float(latest["occupancy"].sum(min_count=1)),
        "seconds": result.about["seconds"],
        "simulated": bool(result.about["simulated"]),
        "notes": SEPARATOR.join([*result.about["notes"], *doubts]),
    }


def _estimate(task: BuildingTask, out: Path) -> BuildingOutcome:
    job = task.job
    try:
        job = evolve(job, about={**job.about, "batch": True})
        with whole_process():
            if task.fit:
                result = fit(job.building, job.readings, out, **job.fit_arguments())
                return BuildingOutcome(_fit_figures(result))
            standard = job.settings.standard
            run = job.estimator().run(
                job.readings, out, resume=True, about=job.about, standard=standard
            )
            return BuildingOutcome(_figures(run))
    except Exception as error:  # returned, so that the windows before it reach the client too
        return BuildingOutcome(failure(error))


def perform(task: BuildingTask) -> BuildingOutcome:
    """Estimate the windows that the task's folder lacks."""
    if task.release != version("seqcal"):
        raise InputError(
            f"a worker has seqcal {version('seqcal')}, and the client {task.release}; "
            "install the same release on every machine"
        )
    if isinstance(task.folder, Path):
        building_folder.clear_if_barren(task.folder)  # after a lost worker
        return _estimate(task, task.folder)
    with tempfile.TemporaryDirectory(prefix="seqcal-batch-") as scratch:
        building_folder.unpack(Path(scratch), task.folder)
        return evolve(_estimate(task, Path(scratch)), files=building_folder.pack(Path(scratch)))


def building_files(folder: Path) -> list[Path]:
    """List the TOML files directly in a folder, but for hidden ones."""
    try:
        found = [path for path in sorted(folder.iterdir()) if path.suffix.lower() == ".toml"]
    except OSError as error:
        raise InputError(
            f"{folder} cannot be listed: {error.strerror}. Name a folder of building files."
        ) from error
    if files := [path for path in found if not (path.name[0] == "." or os.path.isdir(path))]:
        return files
    raise InputError(f"{folder} has no building files (*.toml); `seqcal init LOG` writes one")


def _check_settings(settings: Mapping[str, Any]) -> None:
    """Refuse once what would fail every building."""
    for name, value in settings.items():
        if name not in fields_dict(RunSettings):
            raise unknown("setting", name, fields_dict(RunSettings))
        if value is not None:
            try:
                check_setting(name, value)
            except (InputError, TypeError) as error:
                raise InputError(f"{name}: {error}") from None


def _printable(cell: Any) -> Any:
    """Spell out the bytes of a file name that is not UTF-8."""
    return cell.encode(errors="backslashreplace").decode() if isinstance(cell, str) else cell


class _Summary:
    """A row for each building, stored after every change so that it is true at any moment."""

    def __init__(
        self, files: list[Path], out: Path, notify: Callable[[Mapping[str, Any]], None] | None
    ) -> None:
        blank = dict.fromkeys(_TEXT, "")
        self.rows = {
            file: {**blank, "building": _printable(file.stem), "status": "pending"}
            for file in files
        }
        self.path = out / SUMMARY
        self.notify = notify
        self.store()

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(list(self.rows.values()), columns=list(_COLUMNS)).astype(_COLUMNS)

    def store(self) -> None:
        table = self.table()
        table = table.assign(
            **{c: table[c].map(as_text) for c in _TEXT if c not in ("start", "end")}
        )
        with replacing(self.path) as file:
            file.write(table.to_csv(index=False, float_format="%.8g", lineterminator="\n").encode())

    def close(self, file: Path, cells: Mapping[str, Any]) -> None:
        self.rows[file] |= {name: _printable(cell) for name, cell in cells.items()}
        with suppress(InputError):  # on Windows, while a spreadsheet has it open
            self.store()
        if self.notify is not None:
            self.notify(dict(self.rows[file]))


def _check_name(file: Path, taken: dict[str, str]) -> None:
    # Compared without case, as on macOS and Windows.
    if (owner := taken.setdefault(file.stem.casefold(), file.name)) != file.name:
        raise InputError(f"{file}: its output folder would clash with {owner}; rename the file")


def run_batch(
    folder: str | os.PathLike[str],
    out: str | os.PathLike[str],
    executor: Executor | None = None,
    *,
    fit: bool = False,
    on_building: Callable[[Mapping[str, Any]], None] | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Estimate each building file in a folder from the logs that it names.

    A building that fails is reported in its row and costs no other result. Run again, it does only
    what is missing: the windows of a log that has grown, and buildings that have changed.

    Parameters
    ----------
    folder
        Holds the building files, `*.toml`.
    out
        Gets an output folder for each, named after its file, and `summary.csv`.
    executor
        Any `concurrent.futures` executor, such as Dask's `client.get_executor()`. Its workers need
        seqcal, but not these files. By default a local process for each core, for which a script
        needs an `if __name__ == "__main__":` guard.
    fit
        Fit each whole log, as `seqcal fit` does, and not window by window.
    on_building
        Called with each building's row as it is finished.
    **settings
        Keys of a building file's `[run]` table, such as `engine="window"`, for every building.

    Returns
    -------
    The summary, a row for each building. Its `status` is "done" or "failed".
    """
    _check_settings(settings)
    files = building_files(Path(folder))
    root = Path(out).absolute()
    submitted: list[Path] = []

    def tasks(local: bool) -> Iterator[BuildingTask]:
        taken = {SUMMARY: SUMMARY}
        for file in files:
            try:
                _check_name(file, taken)
                job = load_target(str(file), settings=settings)
                path = root / file.stem
                action, reason, figures = building_folder.prepare(path, job, fit)
                summary.rows[file] |= {"action": action, "message": reason}
                if figures is None:
                    place = path if local else building_folder.pack(path)
                    task = BuildingTask(evolve(job, log=None), place, fit)
            except Exception as error:
                figures = failure(error)
            if figures is None:
                submitted.append(file)
                yield task
            else:
                summary.close(file, figures)

    with ExitStack() as stack:
        stack.enter_context(claimed(Path(out)))
        summary = _Summary(files, root, on_building)
        if executor is None:
            executor = stack.enter_context(open_executor(min(available_threads(), len(files))))
        outcomes = as_finished(executor, perform, tasks(is_local(executor)))
        for finished in stack.enter_context(closing(outcomes)):
            file = submitted[finished.index]
            try:
                if finished.error is None:
                    cells = finished.result().cells
                    building_folder.unpack(root / file.stem, finished.result().files)
                    if cells["status"] == "done":
                        building_folder.finish(root / file.stem, cells)
                else:
                    cells = failure(finished.error)
            except InputError as error:
                cells = failure(error)
            summary.close(file, cells)
        summary.store()
    return summary.table()
