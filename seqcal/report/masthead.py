"""What stands above the answers, in the terminal, the notebook and the page alike."""

from typing import NamedTuple, Self

from seqcal.answers.building import Answers
from seqcal.report import heat_sentences, sentences
from seqcal.report.account import Account
from seqcal.results.run import Run


class Masthead(NamedTuple):
    """`scope` is empty while no window is finished. Only a run with windows has an `account`."""

    name: str
    scope: str
    alarm: str
    account: Account | None

    @classmethod
    def of(cls, answers: Answers) -> Self:
        result = answers.result
        account = Account.of(result) if isinstance(result, Run) and len(result.windows) else None
        linear = answers.linear
        untitled = "Ventilation report" if answers.rooms else "Fit" if linear else "Run"
        name = result.about["name"] or untitled
        if answers.rooms:
            alarm = sentences.alarm(answers) or heat_sentences.alarm(linear)
            return cls(name, f"{sentences.scope(answers)}.", alarm, account)
        if linear is not None:
            return cls(name, heat_sentences.scope(linear), heat_sentences.alarm(linear), None)
        if account is None:
            return cls(name, "", "", None)
        return cls(name, account.scope(), account.alarm(), account)
