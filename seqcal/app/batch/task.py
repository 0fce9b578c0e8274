"""What a worker does for one building of a batch."""

import tempfile
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from attrs import evolve, field, frozen

from seqcal.app.batch import building_folder
from seqcal.app.executors import whole_process
from seqcal.app.fitting import fit
from seqcal.app.target import Target
from seqcal.app.views import LogFit, Run
from seqcal.core.diagnostic import MISFIT
from seqcal.results.tables import SEPARATOR
from seqcal.util.clock import format_times
from seqcal.util.errors import InputError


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
