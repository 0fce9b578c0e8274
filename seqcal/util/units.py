"""Units: how headers spell them, and their conversion to ppm, °C, W and m³/s."""

import re
import unicodedata
from functools import cache
from typing import Any, NamedTuple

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

# (zero, scale): the value in °C or ppm is (logged - zero) * scale.
CONVERSIONS = {
    "temperature": {"°C": (0.0, 1.0), "°F": (32.0, 5 / 9), "K": (273.15, 1.0)},
    # 1 ppm of CO2 weighs 1.83 mg/m³ at 20 °C and 1013 hPa.
    "co2": {"ppm": (0.0, 1.0), "ppb": (0.0, 1e-3), "%": (0.0, 1e4), "mg/m³": (0.0, 1 / 1.83)},
}
STANDARD = {"co2": "ppm", "temperature": "°C"}  # in the order of a building's states
AS_LOGGED = "none"
# The entry of a table's `attrs` that gives the units of its values, whatever the headers say.
UNITS_ATTRIBUTE = "seqcal_units"

_OTHER_UNIT = re.compile(r"[km]?wh|[kmg]?j|btu|hp|k?va|m[3³]|.+/.+", re.IGNORECASE)
_START = r"(?<![^\W_])"
_END = r"(?![^\W_])"
# The degree sign, with what keyboards and wrong code pages make of it.
_DEGREE = rf"(?:Â?[°º˚*\ufffd]\s?|{_START}deg(?:rees?)?[ ._]?)"


def rate_unit(header: str) -> str | None:
    """Return the unit of power or flow that a header states.

    A number before it makes it a rating, as in "Heater 2 kW", and not the unit of the values.
    """
    for unit, rule in RATE_PATTERNS.items():
        for match in rule.finditer(header):
            if not re.search(r"(?<![^\W_])\d[\d.,]*\s?$", header[: match.start()]):
                return unit
    return None


def _scale(letter: str, name: str) -> str:
    return (
        rf"{_DEGREE}(?:{name}|{letter}){_END}|{_START}{name}{_END}"
        rf"|(?<=[(\[（])\s*{letter}\s*(?=[)\]）])"
    )


_PATTERNS = {
    unit: re.compile(pattern, re.IGNORECASE)
    for unit, pattern in {
        "°C": _scale("C", "cel[sc]ius") + "|℃",
        "°F": _scale("F", "fahrenheit") + "|℉",
        "K": _scale("K", "kelvin"),
        "ppm": rf"(?<![a-z])ppmv?{_END}",
        "ppb": rf"(?<![a-z])ppb{_END}",
        "mg/m³": rf"{_START}mg/m\^?[3³]",
        "%": rf"(?:vol\.?[ -]?)?%|{_START}(?:percent|pct){_END}",
    }.items()
}


def canonical_unit(text: str) -> str | None:
    """Return the usual spelling of a unit that stands alone, if it is one that is converted."""
    text = unicodedata.normalize("NFKC", text.replace("˚", "°").replace("º", "°")).strip("()[] ")
    if text.lower() == AS_LOGGED:
        return AS_LOGGED
    letter = {"C": "°C", "F": "°F", "K": "K"}.get(text.upper())
    patterns = _PATTERNS | RATE_PATTERNS
    return letter or next((unit for unit, rule in patterns.items() if rule.fullmatch(text)), None)


def is_unit(text: str) -> bool:
    """Tell a unit from other words that stand in brackets."""
    return bool(canonical_unit(text) or _OTHER_UNIT.fullmatch(text))


def header_unit(header: str) -> str | None:
    """Return the unit that a header states."""
    for unit, rule in _PATTERNS.items():
        if rule.search(header):
            return unit
    bracketed = re.search(r"[(\[]\s*([^\d\s()\[\]][^\s()\[\]]{0,9})\s*[)\]]", header)
    return bracketed[1] if bracketed else None


def unit_letter(header: str) -> str | None:
    """Return the lone letter that ends a header: F may be a unit, or the name of a room."""
    match = re.search(r"(?:[\W_]|temp|temperature)([a-z])$", header, re.IGNORECASE)
    return match[1].upper() if match else None


def without_units(name: str) -> str:
    """Blank out the units in a name."""
    for rule in _PATTERNS.values():
        name = rule.sub(" ", name)
    return name


def relabel(name: str, logged: str, standard: str) -> str:
    """Rewrite the unit in a name, so that a converted table is not converted again."""
    label = (_PATTERNS | RATE_PATTERNS)[logged].sub(standard, name)
    if label == name and logged in ("°F", "K") and unit_letter(name) == logged[-1]:
        return name[:-1] + standard
    return label


class Conversion(NamedTuple):
    """The value in ppm, °C, W or m³/s is (logged - zero) * scale."""

    zero: float = 0.0
    scale: float = 1.0

    def forward(self, logged: Any) -> Any:
        return (logged - self.zero) * self.scale

    def reverse(self, standard: Any) -> Any:
        return standard / self.scale + self.zero


@cache
def conversion(header: str, quantity: str | None, stated: str | None = None) -> Conversion:
    """Return the conversion from the unit that is `stated`, or else from the one in a header.

    A column with no unit of its quantity is taken as it is. So is one whose quantity is not
    known, unless it is in °F.
    """
    if quantity in RATES:
        return Conversion(0.0, RATES[quantity].get(stated or rate_unit(header) or "", 1.0))
    unit = stated or header_unit(header) or ""
    if quantity is None and (unit == "°F" or stated == "K"):
        quantity = "temperature"
    return Conversion(*CONVERSIONS.get(quantity or "", {}).get(unit, (0.0, 1.0)))
