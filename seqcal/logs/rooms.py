"""Guess from the names of a log's series which rooms it covers."""

import re
import unicodedata
from collections import defaultdict

import attrs

from seqcal.logs.headers import (
    CO2,
    DERIVED,
    OUTDOOR,
    PLANT,
    is_temperature_word,
    vocabulary,
    words,
)
from seqcal.logs.log import Log
from seqcal.logs.naming import file_stems
from seqcal.logs.units import unit_letter, without_units

_SECOND_BEST = vocabulary("est estimate estimated eco2 co2eq co2e equivalent raw")
_FILLER = vocabulary(
    "carbon t in int inside indoor internal air sensor sensors value state reading level mean avg "
    "average last corrected compensated calibrated concentration conc current meter column "
    "log logs data export history readings rel rh"
)
_GASES = vocabulary("voc tvoc co no nox o so h nh ch")


@attrs.frozen
class RoomColumns:
    """Candidate columns for each quantity, best first: by room, and for the air outside."""

    inside: dict[str, dict[str, list[str]]]
    outside: dict[str, list[str]]


def find_rooms(log: Log) -> RoomColumns:
    """Group the CO2 and temperature series by what is left of their names."""
    stems = file_stems([series.source for series in log.series.values()])
    places: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    outside: dict[str, list[str]] = defaultdict(list)
    # Unless rooms go by letters, the C of "temp_c" is a unit.
    lettered = any(
        unit_letter(series.label) not in ((None,) if series.quantity == "co2" else (None, "C"))
        for series in log.series.values()
        if series.quantity and not series.label.endswith(("°C", "°F"))
    )
    spelling: dict[str, str] = {}
    for name in sorted(log.series, key=lambda name: _rank(log, name)):
        series = log.series[name]
        quantity = _quantity(log, name)
        found = set(words(name))
        if quantity is None or (found & DERIVED and "dry" not in found):
            continue
        own = series.label.removeprefix(f"{series.device}:") if series.device else series.label
        if quantity == "temperature" and not lettered and re.search(r"[_ ][cC]$", own):
            own = own[:-1]
        tokens = _place(own)
        if not tokens and len(stems) > 1 and ", " not in series.source:
            tokens = _place(stems[series.source])
        if OUTDOOR.intersection(words(" ".join(tokens))) or found & {"tout", "tamb"}:
            outside[quantity].append(name)
        elif not found & PLANT:
            key = "_".join(tokens)
            places[spelling.setdefault(key.casefold(), key)][quantity].append(name)

    # Some loggers call the room's own air ambient, so it is outside only beside another room.
    ambient: dict[str, list[str]] = places.get(spelling.get("ambient", "ambient"), {})
    if ambient and sum(bool(room.keys() & ambient.keys()) for room in places.values()) > 1:
        for quantity, names in places.pop(spelling["ambient"]).items():
            outside[quantity] += names
    order = {name: place for place, name in enumerate(log.series)}
    rooms = dict(
        sorted(places.items(), key=lambda room: min(order[n[0]] for n in room[1].values()))
    )
    # One CO2 series and one temperature belong together, whatever they are called.
    if sorted(tuple(sensors) for sensors in rooms.values()) == [("co2",), ("temperature",)]:
        name = next(name for name, sensors in rooms.items() if "co2" in sensors)
        rooms = {name: {key: names for room in rooms.values() for key, names in room.items()}}
    unnamed = "room" if "room" not in rooms else "_".join(["room", *rooms])
    inside = {name or unnamed: dict(sorted(sensors.items())) for name, sensors in rooms.items()}
    return RoomColumns(inside, dict(outside))


def _quantity(log: Log, name: str) -> str | None:
    series = log.series[name]
    values = log.table[name].dropna()
    if values.empty:
        return None
    unnamed_gas = series.unit == "ppm" and not _GASES.intersection(words(name))
    return series.quantity or ("co2" if unnamed_gas and 350 < values.median() < 5000 else None)


def _rank(log: Log, name: str) -> tuple[bool, int]:
    """Put real sensors before estimates, then those with many more readings first."""
    return bool(_SECOND_BEST.intersection(words(name))), -int(log.table[name].count()).bit_length()


def _place(name: str) -> list[str]:
    """Return the words of a name that say where, not what or how."""
    text = re.sub(r"\b(?:LGR|SEN) S/N: ?\d+|#\d+|\(\d\)$", " ", without_units(name))
    text = re.sub(r"(?<=[{,])\s*\w+ ?[:=]|\b(?:LBL:)", " ", unicodedata.normalize("NFKC", text))
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=CO2)(?=[A-Z])|(?<=\bT)(?=\d)", " ", text)
    text = re.sub(r"(?i)(?<![^\W_])(co2|temperature|temp)(?=\d)", r"\1 ", text)
    return [
        token
        for token in re.findall(r"[^\W_]+", text)
        if token.lower() not in CO2 | _FILLER | _SECOND_BEST
        and not is_temperature_word(token.lower())
        and not re.fullmatch(r"(?i)(?:bm[ep]|sc[dh]|sht|dht|ds18b|mhz)\d+\w?", token)
    ]
