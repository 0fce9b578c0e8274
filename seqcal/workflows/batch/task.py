"""What a worker does for one building of a batch."""

import tempfile
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from attrs import evolve, field, frozen

from seqcal.results.estimate import SEPARATOR
from seqcal.results.run import Run
from seqcal.util.clock import format_times
from seqcal.util.errors import InputError
from seqcal.workflows.batch import building_folder
from seqcal.workflows.executors import whole_process
from seqcal.workflows.target import Target


@frozen(eq=False, repr=False)
class BuildingTask:
    """A job, and its folder: a path on this machine, or the contents for a worker elsewhere."""

    job: Target
    folder: Path | Mapping[str, bytes]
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


def _estimate(job: Target, out: Path) -> BuildingOutcome:
    try:
        with whole_process():
            about = {**job.about, "batch": True}
            return BuildingOutcome(
                _figures(job.estimator().run(job.readings, out, resume=True, about=about))
            )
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
        return _estimate(task.job, task.folder)
    with tempfile.TemporaryDirectory(prefix="seqcal-batch-") as scratch:
        building_folder.unpack(Path(scratch), task.folder)
        return evolve(_estimate(task.job, Path(scratch)), files=building_folder.pack(Path(scratch)))
