"""Count what becomes of the readings, and say so without flooding the log."""

import logging
import re
import reprlib
from collections import Counter
from collections.abc import Mapping
from typing import Literal, get_args

logger = logging.getLogger("seqcal.watch")

Outcome = Literal[
    "accepted",
    "repeated",
    "blank",
    "oversized",
    "malformed",
    "implausible",
    "too_frequent",
    "late",
    "ahead",
]
_HARMLESS = ("accepted", "repeated", "blank")
_MOST_SUBJECTS = 10_000
_BRIEF = reprlib.Repr()
_BRIEF.maxlevel = 2
_BRIEF.maxstring = 60
_BRIEF.maxdict = 6


class Dropped(Exception):
    """A message or a reading that cannot be used. Its text says why."""

    def __init__(self, outcome: Outcome, reason: str = "") -> None:
        super().__init__(reason)
        self.outcome = outcome


def shortened(value: object) -> str:
    """Quote what a message held, briefly and on one line."""
    return _BRIEF.repr(value)


class Tally:
    """Logs each kind of trouble the first time, the tenth, the hundredth, and so on."""

    def __init__(self) -> None:
        self.counts: dict[str, int] = dict.fromkeys(get_args(Outcome), 0)
        self._occurrences: Counter[str] = Counter()

    def count(self, outcome: Outcome, number: int = 1) -> None:
        self.counts[outcome] += number

    def drop(self, dropped: Dropped, source: str, number: int = 1) -> None:
        """Count what was dropped from a topic or a column."""
        self.count(dropped.outcome, number)
        if dropped.outcome not in _HARMLESS:
            kind = dropped.outcome.replace("_", " ")
            self._warn(f"{kind} {source}", f"{source}: dropped as {kind}: {dropped}.")

    def warn(self, text: str) -> None:
        """Log a warning. Those that differ only in their figures count as one."""
        self._warn(re.sub(r"\b\d+\b", "", text), text)

    def _warn(self, subject: str, text: str) -> None:
        if len(self._occurrences) >= _MOST_SUBJECTS:
            self._occurrences.clear()
        self._occurrences[subject] += 1
        times = self._occurrences[subject]
        if str(times).rstrip("0") == "1":
            logger.warning("%s%s", text, f" ({times:,} times now)" if times > 1 else "")

    def restore(self, counts: Mapping[str, int]) -> None:
        self.counts |= counts

    def __str__(self) -> str:
        shown = {name: n for name, n in self.counts.items() if n or name == "accepted"}
        return ", ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in shown.items())
