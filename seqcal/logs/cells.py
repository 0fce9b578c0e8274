"""The forms that a single cell can take."""

import re
import unicodedata
from functools import lru_cache

from seqcal.logs.headers import vocabulary

NO_VALUE = vocabulary(
    "na n/a n.a. nan -nan nat null none nil unavailable unknown missing nodata offline undefined "
    "- -- --- ---- – — ? . #n/a #na #nv #value! #div/0! #num! #ref! <na> \\n"
) | {"no data", ""}
SWITCHES = dict.fromkeys(vocabulary("true on yes open occupied detected wahr"), 1.0) | (
    dict.fromkeys(vocabulary("false off no closed unoccupied clear falsch"), 0.0)
)
# These words can also be labels, as "heating" may name a meter, so alone they make no switch.
STATES = (
    SWITCHES
    | dict.fromkeys(vocabulary("heating preheating active running trigger triggered opened"), 1.0)
    | dict.fromkeys(
        vocabulary("idle inactive stopped standby vacant close fan drying defrosting"), 0.0
    )
    | {"cooling": -1.0}
)

# These patterns are written for both `re` and Arrow's RE2.
NUMBER = (
    r"(?P<number>[+-]?(?:[0-9]+(?:[.,' ][0-9]{3})*(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r" ?(?P<unit>(?:°|[Dd]eg)? ?[CFK]|%(?: ?(?i:r?[hf]|open))?|(?i:pp[mb]|cfm|l/s)"
    r"|[kmh]?(?:W|Wh|Pa|V)|lx|W/m2|m3/h)?"
)
_CLOCK = (
    r"(?P<hour>[0-9]{1,2})[:.h](?P<minute>[0-9]{2})"
    r"(?:[:.](?P<second>[0-9]{2})(?:[.,:](?P<fraction>[0-9]{1,9}))?)?"
    r" ?(?P<half>[AaPp]\.? ?[Mm]\.?)?"
)
_ZONE = r" ?(?P<zone>(?:UTC|GMT)? ?[+-][0-9]{1,2}(?::?[0-9]{2})?|[A-Z]{1,5}|z)?"
_MONTH = r"[A-Za-zÀ-ÿ]{3,10}"
STAMP = (
    r"(?:(?i:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    rf"(?P<a>[0-9]{{1,4}}|{_MONTH})(?:st|nd|rd|th)?(?:[-/. 年]|\. )"
    rf"(?P<b>[0-9]{{1,2}}|{_MONTH})(?:st|nd|rd|th)?(?:[-/. 月]|[.,] )"
    r"(?P<c>[0-9]{4}|[0-9]{1,2})[.日]?"
    rf"(?:(?:[Tt_ ]|, | at | - ){_CLOCK})?{_ZONE}(?: ?[\[(][\w/ +-]+[\])]| [A-Z]{{3,5}})?"
)
COMPACT_STAMP = (
    r"((?:19|20)[0-9]{2})([01][0-9])([0-3][0-9])[T_ ]([0-2][0-9]):?([0-9]{2}):?([0-9]{2})"
)
TIME_OF_DAY = _CLOCK.replace("{1,2})[:.h]", "{1,5}):") + _ZONE

_KINDS = {
    "number": re.compile(NUMBER),
    "date": re.compile(f"{STAMP}|{COMPACT_STAMP}Z?"),
    "clock": re.compile(TIME_OF_DAY),
}


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> str:
    """Return "empty", "number", "date", "clock", "switch" or "text"."""
    cell = unicodedata.normalize("NFKC", cell[:200].replace("º", "°")).replace("−", "-")
    cell = " ".join(cell.replace("’", "'").split()).strip("'\"")
    if cell.lower() in NO_VALUE:
        return "empty"
    if cell.lower() in SWITCHES:
        return "switch"
    return next((kind for kind, rule in _KINDS.items() if rule.fullmatch(cell)), "text")
