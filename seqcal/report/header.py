"""What stands above the answers, in the terminal, the notebook and the page alike."""

from typing import NamedTuple, Self

from seqcal.answers.summary import Answers
from seqcal.report import heat_sentences, sentences
from seqcal.report.run_details import RunDetails
from seqcal.results.run import Run


class Header(NamedTuple):
    """`scope` is empty while no window is finished. Only a run with windows has an `account`."""

    name: str
    scope: str
    alarm: str
    details: RunDetails | None

    @classmethod
    def of(cls, answers: Answers) -> Self:
        result = answers.result
        details = RunDetails.of(result) if isinstance(result, Run) and len(result.windows) else None
        linear = answers.linear
        untitled = "Ventilation report" if answers.rooms else "Fit" if linear else "Run"
        name = result.about["name"] or untitled
        if answers.rooms:
            alarm = sentences.alarm(answers) or heat_sentences.alarm(linear)
            return cls(name, f"{sentences.scope(answers)}.", alarm, details)
        if linear is not None:
            return cls(name, heat_sentences.scope(linear), heat_sentences.alarm(linear), None)
        if details is None:
            return cls(name, "", "", None)
        return cls(name, details.scope(), details.alarm(), details)
