"""The result of fitting a whole log."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import pandas as pd
from attrs import frozen

from seqcal.results import checkpoint, folder
from seqcal.results.views import Views
from seqcal.util.clock import Clock
from seqcal.util.errors import InputError
from seqcal.util.files import claimed


@frozen(eq=False, repr=False)
class LogFit(Views):
    """What `fit` found, in the tables of its output folder.

    Attributes
    ----------
    about
        The contents of run.json: name, versions, notes, doubts, and whether it is simulated.
    tracks
        Each zone's occupancy and air changes at each reading. What is not known is NaN.
    parameters
        Each slow parameter, with its 95% interval and whether the readings informed it.
    history
        The latest readings, from which a run can start. It is internal.
    """

    about: Mapping[str, Any]
    tracks: pd.DataFrame
    parameters: pd.DataFrame
    history: Mapping[str, Any]

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read an output folder of `fit`."""
        record = folder.read_record(Path(path))
        if not folder.is_fit(record):
            raise InputError(f"{path} was written by `run`; open it with Run.load")
        clock = Clock(**record["clock"])
        tracks, parameters = (folder.load_table(Path(path), n, clock) for n in folder.FIT_TABLES)
        stored = Path(path) / folder.HISTORY
        return cls(record, tracks, parameters, checkpoint.load(stored) if stored.exists() else {})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an output folder. An earlier result in it moves to `previous`."""
        with claimed(out := Path(path)):
            folder.clear(out)
            for name in folder.FIT_TABLES:
                folder.save_table(folder.table_path(out, name), getattr(self, name))
            checkpoint.save(out / folder.HISTORY, dict(self.history))
            folder.write_record(out, self.about)  # last, as it marks the tables as whole
            self.write_views(out)

    @property
    def doubts(self) -> pd.DataFrame:
        """What to distrust: a row for each, with its `kind`, `zone` and `text`."""
        return pd.DataFrame(self.about["doubts"], columns=["kind", "zone", "text"])

    def __repr__(self) -> str:
        kind = "simulated fit" if self.about["simulated"] else "fit"
        state = "" if self.about["converged"] else ", not converged"
        return f"<{kind} '{self.about['name']}': {self.tracks['time'].nunique()} times{state}>"
