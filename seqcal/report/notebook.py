"""Results as a notebook shows them: plain HTML, as notebooks strip scripts."""

from seqcal.answers.building import Answers
from seqcal.report.account import values
from seqcal.report.masthead import Masthead
from seqcal.report.templates import render
from seqcal.report.text import linear_sections
from seqcal.results.estimate import Estimate


def result_html(answers: Answers) -> str:
    """Show a result's answers and doubts."""
    heading = Masthead.of(answers)
    return render(
        "notebook.html",
        about=answers.result.about,
        heading=heading,
        answers=answers,
        linear_sections=linear_sections(answers),
    )


def estimate_html(estimate: Estimate) -> str:
    """Show one window's verdicts, warnings and parameters."""
    start, end = (
        f"{t:.15g} s" if isinstance(t, float) else t for t in (estimate.start, estimate.end)
    )
    return render(
        "estimate.html",
        estimate=estimate,
        period=f"{start} to {end}",
        values=values(estimate.tables["estimates"]),
    )
