"""Turn cells into numbers, with either decimal mark."""

import attrs
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from seqcal.logs.cells import NO_VALUE, NUMBER, STATES
from seqcal.logs.log import quoted
from seqcal.logs.options import setting
from seqcal.logs.sheet import Cells, Indices, Mask, Sheet, Values, distinct, is_text, mask, sample
from seqcal.util.errors import InputError

_OTHER = {".": ",", ",": "."}


@attrs.frozen
class Notation:
    """What is known about a file's decimal mark: by a setting, from its cells, or by custom."""

    stated: str | None = None
    seen: str | None = None
    separator: str | None = None


@attrs.frozen(eq=False)
class Numbers:
    """Values with NaN for none, which cells made no sense, and units written in the cells."""

    values: Values
    unreadable: Mask
    units: tuple[str, ...] = ()
    mark: str = "."


def find_notation(sheet: Sheet, stated: str | None) -> Notation:
    """Look through a sheet for numbers that can be read in one way only."""
    texts = pa.array(
        [
            cell
            for column in sheet.columns[:50]
            if is_text(column.cells) and column.kind == "number"
            for cell in sample(column.cells, 40)
        ],
        pa.string(),
    )
    seen = [mark for mark in ".," if _proves(texts, mark).any()]
    return Notation(stated, seen[0] if len(seen) == 1 else None, sheet.separator)


def parse_numbers(
    cells: Cells, rows: Indices, notation: Notation, source: str, quantity: str | None = None
) -> Numbers:
    """Parse one series. Knowing its `quantity` can settle whether 1,234 is a thousand."""
    if not is_text(cells):
        return Numbers(_floats(cells), np.zeros(len(cells), bool))
    if notation.stated != ",":
        try:
            values = _floats(cells)
        except pa.ArrowInvalid:
            pass
        else:
            if (
                _proves(cells[:200], ".").any()
                or not pc.any(pc.match_substring(cells, ".")).as_py()
            ):
                return Numbers(values, np.zeros(len(cells), bool))

    texts, which = distinct(cells)
    texts = pc.replace_substring(pc.replace_substring(texts, "º", "°"), "’", "'")
    texts = pc.replace_substring(pc.utf8_normalize(texts, "NFKC"), "−", "-")
    parts = pc.extract_regex(texts, f"^{NUMBER}$")
    digits = pc.replace_substring_regex(pc.struct_field(parts, "number"), "[ ']", "")
    mark = notation.stated or _decimal_mark(digits, which, notation, quantity)
    if mark is None:
        first = int(np.argmax(mask(pc.match_substring(digits, ","))[which]))
        raise InputError(
            f"{source}, row {rows[first]}: the comma in {quoted(cells[first].as_py())} may mark "
            f"decimals or thousands. Name the decimal mark with {setting('decimal', ',')} or "
            f"{setting('decimal', '.')}."
        )
    values = _with_mark(digits, mark)
    if notation.stated is None:  # a file that two programs wrote to can have both marks
        values = np.where(_proves(digits, _OTHER[mark]), _with_mark(digits, _OTHER[mark]), values)
    lower = pc.utf8_lower(texts)
    for state in set(STATES.values()):
        names = [name for name, value in STATES.items() if value == state]
        values[mask(pc.is_in(lower, pa.array(names, lower.type)))] = state
    blank = mask(pc.is_in(lower, pa.array(sorted(NO_VALUE), lower.type)))
    units = tuple(filter(None, pc.struct_field(parts, "unit").unique().to_pylist()))
    return Numbers(values[which], (np.isnan(values) & ~blank)[which], units, mark)


def _floats(cells: Cells) -> Values:
    return np.array(cells.cast(pa.float64()).to_numpy(zero_copy_only=False), dtype=np.float64)


def _proves(texts: Cells, mark: str) -> Mask:
    """Find the numbers in which `mark` can only be the decimal mark."""
    own = f"[{mark}]"
    other = f"[{_OTHER[mark]}]"
    forms = (
        rf"\d*{own}(?:\d{{1,2}}|\d{{4,}})|(?:0?|\d{{4,}}){own}\d+|\d*{own}\d+[eE][+-]?\d+"
        rf"|\d+(?:{other}\d{{3}})+{own}\d+|\d+(?:{other}\d{{3}}){{2,}}"
    )
    return mask(pc.match_substring_regex(texts, rf"^[+-]?(?:{forms})$"))


def _with_mark(digits: Cells, mark: str) -> Values:
    own = f"[{mark}]"
    other = f"[{_OTHER[mark]}]"
    form = rf"^[+-]?(?:\d*|[1-9]\d{{0,2}}(?:{other}\d{{3}})+)(?:{own}\d*)?(?:[eE][+-]?\d+)?$"
    digits = pc.if_else(pc.match_substring_regex(digits, form), digits, None)
    return _floats(pc.replace_substring(pc.replace_substring(digits, _OTHER[mark], ""), ",", "."))


def _decimal_mark(
    digits: Cells, which: Indices, notation: Notation, quantity: str | None
) -> str | None:
    proofs = {mark: int(_proves(digits, mark)[which].sum()) for mark in ".,"}
    if any(proofs.values()):
        return max(proofs, key=proofs.__getitem__)
    marked = {mark: mask(pc.match_substring(digits, mark)) for mark in ".,"}
    mark = "," if marked[","].any() else "."
    if not marked[mark].any():
        return "."
    # Every marked number is like 1,234. Among 987 and 995 that is a thousand.
    sizes = np.abs(_with_mark(digits, mark))
    with_mark = np.nan_to_num(sizes[marked[mark]]).max()
    plain = sizes[~marked[mark] & ~np.isnan(sizes)]
    customary = notation.seen or ("," if notation.separator == ";" else ".")
    if len(plain) and with_mark < 50 and 300 <= plain.max() < 1000 and mark != customary:
        return _OTHER[mark]
    if quantity == "co2":
        return _OTHER[mark] if with_mark < 50 else mark
    if quantity == "temperature":
        return mark
    return notation.seen or (mark if mark == "." or notation.separator == ";" else None)
