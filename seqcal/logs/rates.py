"""Units of power and of airflow, and the way to W and m³/s."""

import re

POWER = "power"
FLOW = "flow"
RATES = {
    POWER: {"W": 1.0, "kW": 1e3, "MW": 1e6, "Btu/h": 0.29307107},
    FLOW: {
        "m³/s": 1.0,
        "m³/min": 1 / 60,
        "m³/h": 1 / 3600,
        "L/s": 1e-3,
        "L/min": 1e-3 / 60,
        "cfm": 0.3048**3 / 60,
    },
}
SI = {POWER: "W", FLOW: "m³/s"}

_PER = r"\s*(?:/|_|per|_per_|p)?\s*"
_CUBIC_METRES = r"m\^?[3³]"
_HOUR = "h(?:r|our)?"
_SECOND = "s(?:ec)?"
_SPELLINGS = {
    "kW": "kw|kilowatts?",
    "MW": "(?-i:MW)",
    "W": r"(?<=[(\[])w(?=[)\]])|^w$|watts?",  # a lone letter could be west
    "Btu/h": rf"btu{_PER}{_HOUR}",
    "m³/s": rf"{_CUBIC_METRES}{_PER}{_SECOND}",
    "m³/min": rf"{_CUBIC_METRES}{_PER}min",
    "m³/h": rf"{_CUBIC_METRES}{_PER}{_HOUR}|cmh",
    "L/s": rf"(?:l|dm\^?[3³])\s*(?:/|_|p)\s*{_SECOND}",
    "L/min": r"l\s*(?:/|_)\s*min|lpm",
    "cfm": r"cfm|ft\^?[3³]\s*/\s*min",
}
# Neither part of a word, nor of a longer unit such as kW/m².
RATE_PATTERNS = {
    unit: re.compile(rf"(?<![^\W_])(?:{spelling})(?![^\W_]|\s*/)", re.IGNORECASE)
    for unit, spelling in _SPELLINGS.items()
}


def rate_unit(header: str) -> str | None:
    """Return the unit of power or flow that a header states.

    A number before it makes it a rating, as in "Heater 2 kW", and not the unit of the values.
    """
    for unit, rule in RATE_PATTERNS.items():
        for match in rule.finditer(header):
            if not re.search(r"(?<![^\W_])\d[\d.,]*\s?$", header[: match.start()]):
                return unit
    return None
