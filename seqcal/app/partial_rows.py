"""Rows that have only some of a model's columns, as when each sensor sends its own."""

from collections.abc import Sequence
from difflib import SequenceMatcher

import pandas as pd

from seqcal.util.text import listed, plural

_ALIKE = 0.6  # share of matching letters


def _resembles(name: str, column: str) -> bool:
    name = name.casefold()
    column = column.casefold()
    is_part = name.startswith(column) or column.startswith(name)
    return is_part or SequenceMatcher(None, name, column).ratio() >= _ALIKE


def completed(rows: pd.DataFrame, columns: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """Add the absent columns as blanks. Also return a warning if others stand in their place.

    A column that may be there under a slightly different name is not added: the reader then either
    finds it, or refuses the table and suggests the name.
    """
    absent = [column for column in dict.fromkeys(columns) if column not in rows.columns]
    if not absent:
        return rows, []
    others = [str(name) for name in rows.columns if name != "time" and name not in columns]
    blank = [column for column in absent if not any(_resembles(name, column) for name in others)]
    if not blank or len(blank) == len(set(columns)) or not rows.columns.is_unique:
        return rows, []
    # In one order, since the reader is quick only while the headers stay the same.
    order = [name for name in rows.columns if name not in columns]
    order += [column for column in dict.fromkeys(columns) if column in rows or column in blank]
    unused = [repr(name) for name in others if not any(_resembles(name, c) for c in absent)]
    warning = (
        f"Took no reading from the {plural('column', len(unused))} {listed(unused)}, and found "
        f"none for {listed([repr(column) for column in blank])}. Check the names."
    )
    return rows.reindex(columns=order), [warning] if unused else []
