"""The result as users hold it: with its answers, its report and its folder.

The pages are imported when they are asked for, as Matplotlib and the templates are slow to load.
"""

import os
from datetime import timedelta
from pathlib import Path
from typing import Any, Self

import pandas as pd
from attrs import evolve

from seqcal.answers.export import answers_data, heat_what_if_data, what_if_data
from seqcal.answers.heat_what_if import heat_what_if
from seqcal.answers.summary import Answers
from seqcal.answers.what_if import what_if
from seqcal.building.judging import judged_again
from seqcal.results import folder
from seqcal.results.arviz_export import to_arviz
from seqcal.results.result import Result
from seqcal.util.errors import InputError
from seqcal.util.files import claimed


class _Reported(Result):
    """Each `standard` is for all rooms. By default each has the one that it was made with."""

    def answers(self, standard: str | None = None) -> dict[str, Any]:
        """Return each room's verdict, exposure, ventilation and use, as in summary.json."""
        return answers_data(Answers.of(self, standard))

    def what_if(
        self,
        zone: str | None = None,
        *,
        people: float | None = None,
        air_changes: float | None = None,
        duration: str | timedelta | None = None,
        extra_air: float | None = None,
        air_cleaner: float | None = None,
        standard: str | None = None,
    ) -> dict[str, Any]:
        """Say what a gathering would do to a room's CO2, and what air it would need.

        Parameters
        ----------
        zone
            By default, the worst room.
        people, air_changes, duration
            By default as in the log: a busy time, the usual air changes an hour, and a usual stay.
        extra_air
            Air changes an hour with which to replay the log; by default, the least that would do.
        air_cleaner
            The m³ an hour of clean air to try, for the risk of infection.
        """
        answers = Answers.of(self, standard)
        found = what_if(answers, zone, people, air_changes, duration, extra_air, air_cleaner)
        return what_if_data(found)

    def summary(self, standard: str | None = None) -> str:
        """Say in plain text what was found, and what to distrust."""
        from seqcal.report.text import summary

        return summary(Answers.of(self, standard))

    def report(self, path: str | os.PathLike[str], standard: str | None = None) -> None:
        """Write the report, one HTML file that opens offline."""
        from seqcal.report.page import write_report

        write_report(Answers.of(self, standard), Path(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an output folder, without a checkpoint. An earlier result moves to `previous`."""
        with claimed(out := Path(path)):
            folder.save_result(out, self)
            self.write_views(out)

    def write_views(self, out: Path) -> Answers:
        """Write the files that follow from the tables. Return the answers that they show."""
        from seqcal.report.page import write_report

        if self.has_windows:
            from seqcal.report.plots.tracks import write_overview

            folder.save_table(out / folder.CHANGES, self.changes)
            write_overview(self, out / folder.PICTURE)
        answers = Answers.of(self)
        folder.write_json(out / folder.SUMMARY, answers_data(answers))
        write_report(answers, out / folder.REPORT)
        return answers

    def _repr_html_(self) -> str:
        from seqcal.report.page import result_html

        return result_html(Answers.of(self))


class Run(_Reported):
    """The `Result` of every window of a run, in the tables of its output folder."""

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read an output folder, also that of a run which was interrupted."""
        if folder.is_fit(folder.read_record(Path(path))):
            raise InputError(f"{path} was written by `fit`; open it with LogFit.load")
        return cls.of(folder.load_result(Path(path)))

    def __repr__(self) -> str:
        failed = int((~self.windows["converged"]).sum())
        kind = "simulated run" if self.about["simulated"] else "run"
        return (
            f"<{kind} '{self.about['name']}': {len(self.windows)} windows, {failed} not converged>"
        )


class LogFit(_Reported):
    """The `Result` of `fit`, in the tables of its output folder."""

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read an output folder of `fit`."""
        if not folder.is_fit(folder.read_record(Path(path))):
            raise InputError(f"{path} was written by `run`; open it with Run.load")
        return cls.of(folder.load_result(Path(path)))

    @property
    def doubts(self) -> pd.DataFrame:
        """The `diagnostics` as a table, with the `kind`, `zone` and `text` of each."""
        return pd.DataFrame(self.about["doubts"], columns=["kind", "zone", "text"])

    def to_arviz(self, *, air: bool = False) -> Any:
        """Export the draws: those of heat if it was fitted, unless those of `air` are asked for."""
        has_air = any("co2" in method.quantities for method in self.methods)
        if not self.draws or (air and not has_air):
            raise InputError(f"this fit has no draws{' of people and air' if air else ''}")
        return to_arviz(self.chains[0 if air else -1])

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
        return heat_what_if_data(heat_what_if(self, zone, set_point, extra_air, power))

    def __repr__(self) -> str:
        kind = "simulated fit" if self.about["simulated"] else "fit"
        state = "" if self.about["converged"] else ", not converged"
        times = (self.tracks if len(self.tracks) else self.residuals)["time"].nunique()
        return f"<{kind} '{self.about['name']}': {times} times{state}>"


class Estimate(Result):
    """The `Result` of one window. Whatever varies inside the window is given at its end."""

    def _cell(self, column: str) -> Any:
        return self.tables.columns("windows")[column][0]

    @property
    def window(self) -> int:
        """Its number, from zero."""
        return int(self._cell("window"))

    @property
    def start(self) -> Any:
        """The time of its first reading."""
        return self.clock.times([self._cell("start")]).tolist()[0]

    @property
    def end(self) -> Any:
        """The time of its last reading."""
        return self.clock.times([self._cell("end")]).tolist()[0]

    @property
    def converged(self) -> bool:
        return bool(self._cell("converged"))

    @property
    def misfit(self) -> bool:
        """Whether the model fails to explain the readings."""
        return bool(self._cell("misfit"))

    @property
    def seconds(self) -> float:
        """The cost of the inference."""
        return float(self._cell("seconds"))

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each of its `diagnostics`."""
        return tuple(each.text for each in self.diagnostics)

    @property
    def parameters(self) -> pd.DataFrame:
        """Mean, sd, 95% interval and diagnostics, indexed by parameter."""
        return super().parameters.set_index("parameter")

    @property
    def forecast(self) -> pd.DataFrame:
        """The states after the window, with 95% bands for the state and for a new reading."""
        return self.forecasts.drop(columns="window")

    @property
    def reconstruction(self) -> pd.DataFrame:
        """The same inside the window, beside what was observed."""
        return self.reconstructions.drop(columns="window")

    def to_arviz(self) -> Any:
        """Return the draws as ArviZ data. This needs the `arviz` extra."""
        return to_arviz(self.draws)

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        if self.misfit:
            verdict += ", misfit"
        return f"<Estimate of window {self.window}, {self.start} to {self.end}: {verdict}>"

    def _repr_html_(self) -> str:
        from seqcal.report.page import estimate_html

        return estimate_html(self)


def load_result(path: Path, standard: str | None) -> Run | LogFit:
    """Read an output folder of either kind, to be judged against a standard if one is given."""
    result = folder.load_result(path)
    judged = evolve(result, about=judged_again(result.about, standard))
    return (Run if result.has_windows else LogFit).of(judged)
