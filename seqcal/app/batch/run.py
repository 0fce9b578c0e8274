"""Estimate every building in a folder, through any executor."""

import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import pandas as pd
from attrs import evolve, fields_dict

from seqcal.app.batch import building_folder
from seqcal.app.batch.task import BuildingTask, failure, perform
from seqcal.app.executors import as_finished, is_local, open_executor
from seqcal.app.target import load_target
from seqcal.building.file_settings import RunSettings, check_setting
from seqcal.util.errors import InputError, unknown
from seqcal.util.files import claimed, replacing
from seqcal.util.text import as_text
from seqcal.util.threads import available_threads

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
