"""The results of a whole run."""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import pandas as pd
from attrs import frozen

from seqcal.results import folder
from seqcal.results.changes import merge_changes
from seqcal.results.tables import COLUMNS
from seqcal.results.views import Views
from seqcal.util.clock import Clock
from seqcal.util.errors import InputError, unknown
from seqcal.util.files import claimed


@frozen(eq=False, repr=False, slots=False)
class Run(Views):
    """Every window's results, in the tables of the output folder.

    Attributes
    ----------
    about
        The contents of run.json: name, versions, settings, notes, and whether it is simulated.
    estimates
        Each parameter in each window.
    forecasts, reconstructions
        Each state after and inside each window.
    rooms
        Each room's occupancy and fresh air at each window's end.
    windows
        Each window's verdicts, cost and errors.
    window_changes
        The changes as each window saw them; `changes` lists each once.
    tracks
        Each room's occupancy and fresh air at every reading, as the first window to reach it saw.
    """

    about: Mapping[str, Any]
    estimates: pd.DataFrame
    forecasts: pd.DataFrame
    reconstructions: pd.DataFrame
    rooms: pd.DataFrame
    windows: pd.DataFrame
    window_changes: pd.DataFrame
    tracks: pd.DataFrame

    @classmethod
    def from_tables(cls, about: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> Self:
        """Build a run from tables named as in `Estimate.tables`."""
        return cls(about, **{_attribute(name): tables[name] for name in COLUMNS})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read an output folder, also that of a run which was interrupted."""
        record = folder.read_record(Path(path))
        if folder.is_fit(record):
            raise InputError(f"{path} was written by `fit`; open it with LogFit.load")
        return cls.from_tables(record, folder.read_tables(Path(path), Clock(**record["clock"])))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an output folder. It has no checkpoint, so it cannot be resumed."""
        with claimed(out := Path(path)):
            folder.start(out, self.about)
            for name in COLUMNS:
                folder.save_table(folder.table_path(out, name), getattr(self, _attribute(name)))
            self.write_views(out)

    @cached_property
    def changes(self) -> pd.DataFrame:
        """The jumps that more likely happened than not: time, zone, size and probability."""
        return merge_changes(self.window_changes, self.windows)

    def track(self, parameter: str) -> pd.DataFrame:
        """Return one parameter's estimates, indexed by the end of each window."""
        rows = self.estimates[self.estimates["parameter"] == parameter]
        if rows.empty:
            raise unknown("parameter", parameter, self.estimates["parameter"].unique())
        return rows.set_index("end")

    def write_views(self, out: Path) -> None:
        """Write the files that follow from the tables, with the changes and the picture."""
        from seqcal.report.plots.tracks import write_overview

        folder.save_table(out / folder.CHANGES, self.changes)
        write_overview(self, out / folder.PICTURE)
        super().write_views(out)

    def __repr__(self) -> str:
        failed = int((~self.windows["converged"]).sum())
        kind = "simulated run" if self.about["simulated"] else "run"
        return (
            f"<{kind} '{self.about['name']}': {len(self.windows)} windows, {failed} not converged>"
        )


def _attribute(name: str) -> str:
    return "window_changes" if name == "changes" else name
