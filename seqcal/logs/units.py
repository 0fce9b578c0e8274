"""Units: their spellings, and the way to °C and ppm."""

import re
import unicodedata

from seqcal.logs.rates import RATE_PATTERNS

# (zero, scale): the value in °C or ppm is (logged - zero) * scale.
CONVERSIONS = {
    "temperature": {"°C": (0.0, 1.0), "°F": (32.0, 5 / 9), "K": (273.15, 1.0)},
    # 1 ppm of CO2 weighs 1.83 mg/m³ at 20 °C and 1013 hPa.
    "co2": {"ppm": (0.0, 1.0), "ppb": (0.0, 1e-3), "%": (0.0, 1e4), "mg/m³": (0.0, 1 / 1.83)},
}
STANDARD = {"temperature": "°C", "co2": "ppm"}
AS_LOGGED = "none"

_OTHER_UNIT = re.compile(r"[km]?wh|[kmg]?j|btu|hp|k?va|m[3³]|.+/.+", re.IGNORECASE)
_START = r"(?<![^\W_])"
_END = r"(?![^\W_])"
# The degree sign, with what keyboards and wrong code pages make of it.
_DEGREE = rf"(?:Â?[°º˚*\ufffd]\s?|{_START}deg(?:rees?)?[ ._]?)"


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
