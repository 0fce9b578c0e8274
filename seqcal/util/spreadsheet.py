"""Keep names as text when a spreadsheet opens a CSV file."""

import re

# Apostrophes in front count too, so that a name which already has one survives the round trip.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@＝＋－＠])")


def as_text(cell: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would take for a formula.

    Use it on names only: it would turn a negative number into text as well.
    """
    return f"'{cell}" if _FORMULA.match(cell) else cell


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell[1:]) else cell
