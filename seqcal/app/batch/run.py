"""Estimate every building in a folder, through any executor."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack, closing, suppress
from functools import partial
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
from seqcal.report import room_row
from seqcal.results import folder as output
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
_TIMES = ("start", "end", "from", "until", "change_time")
_MOST_STORES = 100  # of the summary in one batch, so that its cost grows only with its length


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


def _fitted(job: Target, out: Path) -> dict[str, Any]:
    """Fit a job into a folder. Return its cells, with those of its worst room."""
    result = fit(job.building, job.readings, **job.fit_arguments())
    with claimed(out):
        output.save_result(out, result)
        answers = result.write_views(out)
    worst = room_row.room_row(answers.rooms[0], answers) if answers.rooms else {}
    return _fit_figures(result) | worst


def _estimate(task: BuildingTask, out: Path) -> BuildingOutcome:
    job = task.job
    try:
        job = evolve(job, about={**job.about, "batch": True})
        with whole_process():
            if task.fit:
                return BuildingOutcome(_fitted(job, out))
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


def table_bytes(table: pd.DataFrame) -> bytes:
    """Write a table as CSV, in which no text can pass for a formula."""
    texts = [name for name in table if table[name].dtype.kind == "O" and name not in _TIMES]
    safe = {str(name): table[name].map(lambda cell: as_text(_printable(cell))) for name in texts}
    return (
        table.assign(**safe).to_csv(index=False, float_format="%.8g", lineterminator="\n").encode()
    )


def table_of(rows: Iterable[Mapping[str, Any]], columns: Mapping[str, str]) -> pd.DataFrame:
    """Gather rows under columns of these types. Text that a row lacks is empty."""
    blank = {name: "" for name, kind in columns.items() if kind == "str"}
    return pd.DataFrame([{**blank, **row} for row in rows], columns=list(columns)).astype(columns)


def estimate_each(
    jobs: Mapping[str, Callable[[], Target]],
    root: Path,
    executor: Executor | None,
    finish: Callable[[str, Mapping[str, Any]], None],
    *,
    fit: bool,
) -> None:
    """Load each job, and do what its folder lacks. `finish` gets the folder's name and its cells.

    Jobs are loaded only a little ahead of the workers, so they need not all fit in memory.
    """
    root = root.absolute()
    submitted: list[tuple[str, dict[str, Any]]] = []

    def tasks(local: bool) -> Iterator[BuildingTask]:
        for name, load in jobs.items():
            done = {}
            try:
                job = load()
                action, reason, figures = building_folder.prepare(root / name, job, fit)
                done = {"action": action, "message": reason}
                if figures is None:
                    place = root / name if local else building_folder.pack(root / name)
                    task = BuildingTask(evolve(job, log=None), place, fit)
            except Exception as error:
                figures = failure(error)
            if figures is None:
                submitted.append((name, done))
                yield task
            else:
                finish(name, done | figures)

    with ExitStack() as stack:
        if executor is None:
            executor = stack.enter_context(open_executor(min(available_threads(), len(jobs))))
        outcomes = as_finished(executor, perform, tasks(is_local(executor)))
        for finished in stack.enter_context(closing(outcomes)):
            name, done = submitted[finished.index]
            try:
                if finished.error is None:
                    cells = finished.result().cells
                    building_folder.unpack(root / name, finished.result().files)
                    if cells["status"] == "done":
                        building_folder.finish(root / name, cells)
                else:
                    cells = failure(finished.error)
            except InputError as error:
                cells = failure(error)
            finish(name, {**done, **cells})


class _Summary:
    """A row for each building, stored again as the batch goes on."""

    def __init__(self, names: Iterable[str], out: Path, fit: bool) -> None:
        self._columns = _COLUMNS | (room_row.COLUMNS if fit else {})
        self._blank = {name: "" for name, kind in self._columns.items() if kind == "str"}
        self.rows = {name: {"building": _printable(name), "status": "pending"} for name in names}
        self._path = out / SUMMARY
        self._closed = 0

    def table(self) -> pd.DataFrame:
        return table_of(self.rows.values(), self._columns)

    def store(self) -> None:
        with replacing(self._path) as file:
            file.write(table_bytes(self.table()))

    def close(self, name: str, cells: Mapping[str, Any]) -> dict[str, Any]:
        """Fill in a building's row, and return it."""
        self.rows[name] |= {column: _printable(cell) for column, cell in cells.items()}
        if cells["status"] == "failed":
            self.rows[name]["problem"] = self.rows[name]["message"]
        self._closed += 1
        if self._closed % (1 + len(self.rows) // _MOST_STORES) == 0:
            with suppress(InputError):  # on Windows, while a spreadsheet has it open
                self.store()
        return self._blank | self.rows[name]


def _load(file: Path, owner: str, settings: Mapping[str, Any]) -> Target:
    if owner != file.name:
        raise InputError(f"{file}: its output folder would clash with {owner}; rename the file")
    return load_target(str(file), settings=settings)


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
        Fit each whole log, as `seqcal fit` does, and not window by window. The summary then has
        the columns of a survey too, for each building's worst room.
    on_building
        Called with each building's row as it is finished.
    **settings
        Keys of a building file's `[run]` table, such as `engine="window"`, for every building.

    Returns
    -------
    The summary, a row for each building. Its `status` is "done" or "failed".
    """
    _check_settings(settings)
    owners = {SUMMARY: SUMMARY}  # of each folder's name, without case as on macOS and Windows
    jobs = {}
    for file in building_files(Path(folder)):
        owner = owners.setdefault(file.stem.casefold(), file.name)
        jobs[file.name if file.stem in jobs else file.stem] = partial(_load, file, owner, settings)
    summary = _Summary(jobs, Path(out), fit)

    def finish(name: str, cells: Mapping[str, Any]) -> None:
        row = summary.close(name, cells)
        if on_building is not None:
            on_building(row)

    with claimed(Path(out)):
        summary.store()
        estimate_each(jobs, Path(out), executor, finish, fit=fit)
        summary.store()
    return summary.table()
