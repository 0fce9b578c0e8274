"""What is left of a series' name once its quantity and unit are taken away: its place."""

import re
import unicodedata

from seqcal.logs.headers import CO2, is_temperature_word, vocabulary, words
from seqcal.logs.log import Log
from seqcal.logs.units import unit_letter, without_units

ESTIMATED = vocabulary("est estimate estimated eco2 co2eq co2e equivalent")
UNCORRECTED = vocabulary("raw uncorrected uncalibrated")
AVERAGED = vocabulary("mean avg average median rolling smoothed filtered overall combined")
INDOOR = vocabulary("in int inside indoor indoors internal interior innen")
_FILLER = vocabulary(
    "carbon t air sensor sensors value state reading level last corrected compensated calibrated "
    "concentration conc current meter column log logs data export history readings rel rh ch "
    "climate zn uplink message decoded payload object attributes fields result"
)
_NO_PLACE = CO2 | ESTIMATED | UNCORRECTED | AVERAGED | INDOOR | _FILLER
ROOMS = vocabulary(
    "room raum office kitchen bedroom living lounge bathroom hall hallway corridor lab classroom "
    "class study meeting library gym attic basement cellar garage nursery zone büro küche"
)
_CHIP = re.compile(r"(?i)(?:bm[ep]|sc[dh]|sht|dht|ds18b|mhz)\d+\w?")
_ENTITY = re.compile(r"[a-z_]+\.\w+")


def place_words(name: str) -> list[str]:
    """Return the words of a name that say where, not what or how."""
    text = re.sub(r"\b(?:LGR|SEN) S/N: ?\d+|#\d+|\(\d\)$|^Ch: ?\d+ -", " ", without_units(name))
    text = re.sub(r"(?<=[{,])\s*\w+ ?[:=]|\b(?:LBL:)", " ", unicodedata.normalize("NFKC", text))
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=CO2)(?=[A-Z])|(?<=\bT)(?=\d)", " ", text)
    text = re.sub(r"(?i)(?<![^\W_])(co2|temperature|temp)(?=\d)", r"\1 ", text)
    return [
        token
        for token in re.findall(r"[^\W_]+", text)
        if token.lower() not in _NO_PLACE
        and not is_temperature_word(token.lower())
        and not _CHIP.fullmatch(token)
    ]


def full_name(log: Log, name: str) -> str:
    """Return a series' label without its instrument, but with the entity that it belongs to."""
    series = log.series[name]
    own = series.label.removeprefix(f"{series.device}:") if series.device else series.label
    entities = [tag for tag in series.tags if _ENTITY.fullmatch(tag) and tag not in own]
    return " ".join([*entities[:1], own])


def places_of(log: Log, names: list[str]) -> dict[str, list[str]]:
    """Return the place of each of these sensors."""
    # Unless rooms go by letters, the C of "temp_c" is a unit.
    lettered = any(
        unit_letter(series.label) not in ((None,) if series.quantity == "co2" else (None, "C"))
        for series in log.series.values()
        if series.quantity and not series.label.endswith(("°C", "°F"))
    )
    places = {}
    for name in names:
        own = full_name(log, name)
        if log.series[name].quantity == "temperature" and not lettered:
            own = re.sub(r"[_ ][cC]$", "", own)
        places[name] = place_words(own)
    return places


def says(name: str, vocabulary: frozenset[str]) -> bool:
    """Tell whether a name has one of these words."""
    return not vocabulary.isdisjoint(words(name))
