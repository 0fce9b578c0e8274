"""What a fit and a run can both say of themselves. The work is done where they are shown."""

import os
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seqcal.results import folder

if TYPE_CHECKING:
    from seqcal.answers.summary import Answers


def _answers(result: Any, standard: str | None = None) -> "Answers":
    from seqcal.answers.summary import Answers

    return Answers.of(result, standard)


class Views:
    """Each `standard` is by default the one that the result was made with, else "en16798-ii"."""

    __slots__ = ()

    def answers(self, standard: str | None = None) -> dict[str, Any]:
        """Return each room's verdict, exposure, ventilation and use, as in summary.json."""
        from seqcal.answers.export import answers_data

        return answers_data(_answers(self, standard))

    def what_if(
        self,
        zone: str | None = None,
        *,
        people: float | None = None,
        air_changes: float | None = None,
        duration: str | timedelta | None = None,
        extra_air: float | None = None,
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
        """
        from seqcal.answers.export import what_if_data
        from seqcal.answers.what_if import what_if

        answers = _answers(self, standard)
        return what_if_data(what_if(answers, zone, people, air_changes, duration, extra_air))

    def summary(self, standard: str | None = None) -> str:
        """Say in plain text what was found, and what to distrust."""
        from seqcal.report.text import summary

        return summary(_answers(self, standard))

    def report(self, path: str | os.PathLike[str], standard: str | None = None) -> None:
        """Write the report, one HTML file that opens offline."""
        from seqcal.report.page import write_report

        write_report(_answers(self, standard), Path(path))

    def write_views(self, out: Path) -> None:
        """Write the files that follow from the tables."""
        from seqcal.answers.export import answers_data
        from seqcal.report.page import write_report

        answers = _answers(self)
        folder.write_json(out / folder.SUMMARY, answers_data(answers))
        write_report(answers, out / folder.REPORT)

    def _repr_html_(self) -> str:
        from seqcal.report.page import result_html

        return result_html(_answers(self))
