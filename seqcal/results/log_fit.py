"""The result of fitting a whole log."""

import os
from collections import ChainMap
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import pandas as pd
from attrs import field, frozen

from seqcal.results import checkpoint, folder
from seqcal.results.arviz_export import to_arviz
from seqcal.results.draws import unpack_draws
from seqcal.results.tables import empty_table
from seqcal.results.views import Views
from seqcal.util.arrays import Floats
from seqcal.util.clock import Clock
from seqcal.util.errors import InputError
from seqcal.util.files import claimed

_OPTIONAL_TABLES = {"forecasts": "fit_forecasts", "residuals": "residuals"}


def _optional_table(path: Path, name: str, clock: Clock) -> pd.DataFrame:
    exists = folder.table_path(path, name).exists()
    return folder.load_table(path, name, clock) if exists else empty_table(name, clock)


def _optional_arrays(path: Path) -> dict[str, Any]:
    return checkpoint.load(path) if path.exists() else {}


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
        Each slow parameter and derived figure, with its 95% interval and whether the readings
        informed it.
    forecasts
        From `until` on: each state with its bands, and what was `observed`.
    residuals
        For heat or a linear model: each reading that was fitted, and what was expected of it.
    history, stored
        The latest readings, from which a run can start; and the draws. Both are internal.
    """

    about: Mapping[str, Any]
    tracks: pd.DataFrame
    parameters: pd.DataFrame
    history: Mapping[str, Any]
    forecasts: pd.DataFrame = field(factory=lambda: empty_table("fit_forecasts", Clock()))
    residuals: pd.DataFrame = field(factory=lambda: empty_table("residuals", Clock()))
    stored: Mapping[str, Any] = field(factory=dict)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read an output folder of `fit`."""
        record = folder.read_record(path := Path(path))
        if not folder.is_fit(record):
            raise InputError(f"{path} was written by `run`; open it with Run.load")
        clock = Clock(**record["clock"])
        return cls(
            record,
            **{name: folder.load_table(path, name, clock) for name in folder.FIT_TABLES},
            **{name: _optional_table(path, kind, clock) for name, kind in _OPTIONAL_TABLES.items()},
            history=_optional_arrays(path / folder.HISTORY),
            stored=_optional_arrays(path / folder.POSTERIOR),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an output folder. An earlier result in it moves to `previous`."""
        with claimed(out := Path(path)):
            folder.clear(out)
            optional = [name for name in _OPTIONAL_TABLES if len(getattr(self, name))]
            for name in (*folder.FIT_TABLES, *optional):
                folder.save_table(folder.table_path(out, name), getattr(self, name))
            checkpoint.save(out / folder.HISTORY, dict(self.history))
            checkpoint.save(out / folder.POSTERIOR, dict(self.stored))
            folder.write_record(out, self.about)  # last, as it marks the tables as whole
            self.write_views(out)

    @property
    def doubts(self) -> pd.DataFrame:
        """What to distrust: a row for each, with its `kind`, `zone` and `text`."""
        return pd.DataFrame(self.about["doubts"], columns=["kind", "zone", "text"])

    @property
    def draws(self) -> dict[str, Floats]:
        """The (chains, draws) of each parameter. Those of air and of heat have their own chains."""
        return dict(ChainMap(*map(unpack_draws, self.stored.get("draws", ()))))

    def to_arviz(self, *, air: bool = False) -> Any:
        """Export the draws: those of heat if it was fitted, unless those of `air` are asked for."""
        blocks = self.stored.get("draws", ())
        if not blocks or (air and "regimes" not in self.about):
            raise InputError(f"this fit has no draws{' of people and air' if air else ''}")
        return to_arviz(unpack_draws(blocks[0 if air else -1]))

    def what_if_heat(
        self,
        zone: str | None = None,
        *,
        set_point: float | None = None,
        extra_air: float = 0.0,
        power: float | None = None,
    ) -> dict[str, Any]:
        """Replay the log's weather with other heating or air: its energy, comfort and warm-up.

        Parameters
        ----------
        zone
            The one to change; by default, all that are heated.
        set_point
            In °C. By default the temperatures stay as they were logged.
        extra_air
            Air changes an hour from outdoors, with no heat recovery.
        power
            The most W of heating in each zone. By default any, and for the warm-up the most logged.
        """
        from seqcal.answers.export import heat_what_if_data
        from seqcal.answers.heat_what_if import heat_what_if

        return heat_what_if_data(heat_what_if(self, zone, set_point, extra_air, power))

    def __repr__(self) -> str:
        kind = "simulated fit" if self.about["simulated"] else "fit"
        state = "" if self.about["converged"] else ", not converged"
        times = (self.tracks if len(self.tracks) else self.residuals)["time"].nunique()
        return f"<{kind} '{self.about['name']}': {times} times{state}>"
