"""Results as a notebook shows them: plain HTML, as notebooks strip scripts."""

from seqcal.report.account import Account, values
from seqcal.report.templates import render
from seqcal.results.estimate import Estimate
from seqcal.results.run import Run


def run_html(run: Run) -> str:
    """Show a run's answers and doubts."""
    return render(
        "run.html", about=run.about, account=Account.of(run) if len(run.windows) else None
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
