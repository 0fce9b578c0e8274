"""What stands above the answers, in the terminal, the notebook and the page alike."""

from typing import NamedTuple, Self

from seqcal.answers.summary import Answers
from seqcal.core.diagnostic import MISFIT, NOT_CONVERGED
from seqcal.report import heat_sentences, sentences
from seqcal.report.run_details import RunDetails
from seqcal.util.text import counted


class Header(NamedTuple):
    """`scope` is empty while no window is finished. Only a run with windows has `details`."""

    name: str
    scope: str
    alarm: str
    details: RunDetails | None

    @classmethod
    def of(cls, answers: Answers) -> Self:
        result = answers.result
        details = RunDetails.of(result) if len(result.windows) else None
        linear = answers.linear
        untitled = "Ventilation report" if answers.rooms else "Run" if result.has_windows else "Fit"
        name = result.about["name"] or untitled
        if answers.rooms:
            alarm = sentences.alarm(answers) or heat_sentences.alarm(linear)
            return cls(name, f"{sentences.scope(answers)}.", alarm, details)
        if linear is not None:
            return cls(name, heat_sentences.scope(linear), heat_sentences.alarm(linear), None)
        if not result.has_windows:
            grave = [
                each.text for each in result.diagnostics if each.kind in (NOT_CONVERGED, MISFIT)
            ]
            alarm = f"Do not rely on this yet. {grave[0]}" if grave else ""
            return cls(name, f"{counted(len(result.parameters), 'parameter')}.", alarm, None)
        if details is None:
            return cls(name, "", "", None)
        return cls(name, details.scope(), details.alarm(), details)
