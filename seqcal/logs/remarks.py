"""The reader's account of what it did."""

from collections.abc import Sequence
from typing import Any

import attrs
from numpy.typing import NDArray

from seqcal.util.text import listed, plural

_MOST_SENTENCES = 40


@attrs.define
class Remarks:
    """Collects notes and warnings."""

    notes: list[str] = attrs.Factory(list)
    warnings: list[str] = attrs.Factory(list)

    def note(self, source: str, sentence: str) -> None:
        """Record something understood, converted or left out as a matter of course."""
        self.notes.append(f"{source}: {sentence}")

    def warn(self, source: str, sentence: str) -> None:
        """Record a reading that was lost, or a doubt."""
        self.warnings.append(f"{source}: {sentence}")


def capped(sentences: list[str]) -> tuple[str, ...]:
    """Drop repeats, and cut a long list short."""
    distinct = list(dict.fromkeys(sentences))
    if len(distinct) > _MOST_SENTENCES:
        distinct[_MOST_SENTENCES:] = [f"And {len(distinct) - _MOST_SENTENCES:,} more."]
    return tuple(distinct)


def quoted(cell: object) -> str:
    """Show a cell in a message: short, on one line, and unable to steer a terminal."""
    text = "".join(char if char.isprintable() else " " for char in str(cell)[:81])
    return f"'{text[:77]}...'" if len(text) > 80 else f"'{text}'"


def name_rows(rows: Sequence[int] | NDArray[Any]) -> str:
    """Say "row 4", or "rows 4, 9, 11"."""
    return f"{plural('row', len(rows))} {listed([str(row) for row in rows[:5]], total=len(rows))}"
