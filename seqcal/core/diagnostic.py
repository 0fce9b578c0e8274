"""The one form in which every part says what to distrust."""

from collections.abc import Iterable
from enum import IntEnum

from attrs import field, frozen

from seqcal.util.arrays import as_tuple

# The kinds that change what is done with a result.
NOT_CONVERGED = "not converged"
MISFIT = "misfit"
FAR_FROM_PRIOR = "far from prior"
SUSPECT_SENSOR = "suspect sensor"
ANNEX = "annex"
CONTRADICTION = "contradiction"  # between the readings and something that is stated

ROUGH_PARETO_K = 0.7  # above which the intervals of an approximation are rough
MANY_WINDOWS = 0.1  # the share of windows from which a fault in them is one of the whole result


class Effect(IntEnum):
    """What a fault could change, the worst first."""

    EVERYTHING = 0
    VERDICT = 1
    FIGURES = 2
    LITTLE = 3


@frozen
class Diagnostic:
    """A reason to distrust a result. Programs read its fields, and people its text.

    Parameters
    ----------
    kind
        A short name. "not converged" and "misfit" mark the whole result as unreliable.
    text
        Whole sentences.
    zones, sensors
        The zones and the columns that it is about. It is about all if it names none.
    window
        In a run, the number of a window that shows it. seqcal fills this in.
    effect
        What it could change. seqcal fills this in where it ranks diagnostics for a report.
    """

    kind: str
    text: str
    zones: tuple[str, ...] = field(default=(), converter=as_tuple)
    sensors: tuple[str, ...] = field(default=(), converter=as_tuple, kw_only=True)
    window: int | None = field(default=None, kw_only=True)
    effect: Effect = field(default=Effect.FIGURES, kw_only=True)


def has_kind(diagnostics: Iterable[Diagnostic], kind: str) -> bool:
    return any(each.kind == kind for each in diagnostics)
