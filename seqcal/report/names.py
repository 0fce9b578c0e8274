"""Take parameters' names apart, order them and shorten them, for plots and pages alike."""

import unicodedata

_FIRST = ("occupancy", "airflow", "exchange", "leakage", "resistance", "capacitance")
_LAST = ("noise_", "offset_", "process_noise_", "initial_")


def kind_of(parameter: str) -> str:
    return parameter.partition("[")[0]


def place_of(parameter: str) -> str:
    return parameter.partition("[")[2].removesuffix("]")


def rank(kind: str) -> int:
    """Order kinds of parameter: what is asked about first, the sensors' own last."""
    if kind in _FIRST:
        return _FIRST.index(kind)
    return len(_FIRST) + next((i + 1 for i, end in enumerate(_LAST) if kind.startswith(end)), 0)


def words(kind: str) -> str:
    """Write a quantity, or a kind of parameter, as a title."""
    text = kind.replace("co2", "CO2").replace("_", " ").strip() or kind
    return text[:1].upper() + text[1:]


def shortened(text: str, most: int) -> str:
    """Put text on one line and cut its middle, as names tend to differ at their ends."""
    text = "".join(" " if unicodedata.category(c) in ("Cc", "Zl", "Zp") else c for c in text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
