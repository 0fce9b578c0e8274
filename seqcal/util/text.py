"""Counts and lists in running text, and names that stay text in a spreadsheet."""

import re
from collections.abc import Sequence

# Apostrophes in front count too, so that a name which already has one survives the round trip.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@＝＋－＠])")


def plural(noun: str, count: int) -> str:
    """Return "row" for one, and "rows" for any other count."""
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    """Say "1 row", or "2 rows"."""
    return f"{count:,} {plural(noun, count)}"


def hours_text(hours: float) -> str:
    """Say "25 min", "2.5 h" or "340 h"."""
    if hours < 0.995:
        return f"{60 * hours:.0f} min"
    return f"{round(hours, 1 if hours < 100 else 0):g} h"


def listed(items: Sequence[str], most: int = 8, *, total: int | None = None) -> str:
    """Say "a, b and c", or "a, b and 7 more" beyond `most`.

    `total` is the full count, where `items` are only the first few.
    """
    total = len(items) if total is None else total
    words = list(items)
    # "And 1 more" would be no shorter than the item itself.
    if total > min(len(items), most + 1):
        words = words[:most]
        words.append(f"{total - len(words):,} more")
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"


def as_text(cell: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would take for a formula.

    Use it on names only: it would turn a negative number into text as well.
    """
    return f"'{cell}" if _FORMULA.match(cell) else cell


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell[1:]) else cell
