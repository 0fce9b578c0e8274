"""Tell a room's sensors from the weather, from plant, and from columns worked out from others."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

import attrs
import numpy as np

from seqcal.logs.headers import (
    CO2,
    OUTDOOR,
    PLANT,
    SET_POINT,
    is_temperature_word,
    vocabulary,
    words,
)
from seqcal.logs.log import Log
from seqcal.logs.naming import file_stems
from seqcal.logs.sheet import Values
from seqcal.util.times import Clock, gaps_in
from seqcal.util.units import unit_letter, without_units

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

MOST_COMPARED = 150  # sensors; every pair of them costs time
_MOST_TIMES = 2000
_FEWEST_TIMES = 12
_MOSTLY = 0.9
_ROUNDING = {"co2": 1.0, "temperature": 0.11}  # ppm and K
_MARGIN = {"co2": 1.0, "temperature": 0.3}  # a thermostat rounds its average coarsely
# In ppm.
_LEAST_OUTDOOR = 300.0
_LEAST_SWING = 50.0
_MOST_OFFSET = 250.0
# The spread of two sensors' difference, as a share of that of their readings.
_SAME_AIR = 0.2

_GASES = vocabulary("voc tvoc co no nox o so h nh ch hcho")
_USUAL_CO2 = (350, 5000)  # ppm, as a median
_DERIVED = vocabulary(
    "dew dewpt dewpoint dpt dwpt dp td taupunkt frost index humidex feels feel apparent chill "
    "windchill wet wetbulb wb wbt wbgt min max tmin tmax minimum maximum excess anomaly "
    "forecast predicted threshold limit"
)
_ABOVE_OUTDOOR = re.compile(r"\b(?:above|over|minus) (?:out|amb|back|base)")
_NOT_AIR = PLANT | vocabulary("soil surface")
_WEATHER = vocabulary(
    "wind windspeed winddir wspd wdir wpgt gust prcp precip precipitation rain rainfall snow "
    "snowfall cloud cloudcover clouds tsun coco rhum visibility"
)
_ABOVE_GROUND = re.compile(r"(?i)\b(?:temperature_?(?:2|\d\d+)m|t2m)\b")
_WEATHER_SERVICES = vocabulary("meteo meteostat dwd knmi noaa metar wetter")
_DRY_BULB = vocabulary("dry bulb drybulb hourly station")
_HEATED = vocabulary("heater heating radiator thermostat hvac")
_COLDEST_ROOM = 10.0  # °C, as a median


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


class Likeness:
    """The readings of some series at the same times, whatever their own clocks."""

    def __init__(self, log: Log, names: Sequence[str]) -> None:
        self._values: dict[str, Values] = {}
        if not names:
            return
        seconds = Clock.of(log.table.index).seconds(log.table.index)
        times = seconds[:: len(seconds) // _MOST_TIMES + 1]
        for name in names:
            values = log.table[name].to_numpy()
            known = ~np.isnan(values)
            self._values[name] = _interpolated(seconds[known], values[known], times)

    def _together(self, *names: str) -> Values:
        """Return the (series, times) values at the times that all of them cover."""
        values = np.array([self._values[name] for name in names])
        return values[:, ~np.isnan(values).any(axis=0)]

    def is_copy(self, name: str, other: str, quantity: str) -> bool:
        """Tell the same readings, perhaps rounded in another unit."""
        own, theirs = self._together(name, other)
        return bool(len(own) and np.abs(own - theirs).max() <= _ROUNDING[quantity])

    def is_excess(self, name: str, other: str) -> bool:
        """Tell a CO2 that is the other one less the outdoor level."""
        own, theirs = self._together(name, other)
        if len(own) < _FEWEST_TIMES or own.min() >= _LEAST_OUTDOOR:
            return False
        taken = theirs - own
        return bool(np.median(taken) > _LEAST_OUTDOOR and taken.std() < _SAME_AIR * own.std())

    def lies_between(self, name: str, others: Sequence[str], quantity: str) -> bool:
        """Tell a series that could be an average of the others, with any weights."""
        own, *rest = self._together(name, *others)
        low = np.min(rest, axis=0) - _MARGIN[quantity]
        high = np.max(rest, axis=0) + _MARGIN[quantity]
        return bool(len(own) and ((own >= low) & (own <= high)).mean() >= _MOSTLY)

    def is_mean(self, name: str, others: Sequence[str], quantity: str) -> bool:
        """Tell the plain mean of others that differ too freely for that to be chance."""
        own, *rest = self._together(name, *others)
        if len(own) < _FEWEST_TIMES:
            return False
        rounding = _ROUNDING[quantity]
        free = np.ptp(rest, axis=0).std() > 2 * rounding
        return bool(free and (np.abs(own - np.mean(rest, axis=0)) <= rounding).mean() >= _MOSTLY)

    def share_air(self, name: str, other: str) -> bool:
        """Tell two CO2 sensors that rise and fall as one, apart from an offset."""
        own, theirs = self._together(name, other)
        if len(own) < _FEWEST_TIMES or (swing := min(own.std(), theirs.std())) < _LEAST_SWING:
            return False
        apart = own - theirs
        return bool(abs(apart.mean()) < _MOST_OFFSET and apart.std() < _SAME_AIR * swing)


def _interpolated(own_times: Values, values: Values, times: Values) -> Values:
    """Interpolate, but not across a gap or beyond the ends."""
    following = np.minimum(np.searchsorted(own_times, times), len(own_times) - 1)
    in_gap = gaps_in(own_times)[following] & (own_times[following] != times)
    return np.where(in_gap, np.nan, np.interp(times, own_times, values, np.nan, np.nan))


@attrs.frozen(eq=False)
class Roles:
    """The CO2 and temperature series of a log.

    Attributes
    ----------
    quantities
        What each measures.
    inside
        The place of each sensor of a room, in words.
    outside
        Why each is taken for the air outside.
    passed_over
        Why each of the others is no sensor of either.
    likeness
        Compares those inside.
    """

    quantities: dict[str, str]
    inside: dict[str, list[str]]
    outside: dict[str, str]
    passed_over: dict[str, str]
    likeness: Likeness


def find_roles(log: Log) -> Roles:
    """Judge each series by its name, by the rest of its file, and by its readings."""
    quantities = {name: found for name in log.series if (found := _quantity(log, name))}
    passed_over = {name: why for name in quantities if (why := _no_sensor(log, name))}
    places = places_of(log, [name for name in quantities if name not in passed_over])
    outside = _outside(log, places, quantities)
    inside = {name: place for name, place in places.items() if name not in outside}
    passed_over |= {name: "no room's air" for name in inside if says(name, _NOT_AIR)}
    inside = {name: place for name, place in inside.items() if name not in passed_over}
    likeness = Likeness(log, list(inside))
    if len(inside) <= MOST_COMPARED:
        for name in sorted(inside, key=lambda name: not says(name, AVERAGED)):
            if why := _worked_out(log, name, inside, quantities, likeness):
                passed_over[name] = why
                del inside[name]
    return Roles(quantities, inside, outside, passed_over, likeness)


def _is_set_point(log: Log, name: str) -> bool:
    """Tell by its name, or as Home Assistant has it: `temperature` beside the current one."""
    current = re.sub(r"temperature$", "current_temperature", name)
    return says(name, SET_POINT) or (current != name and current in log.series)


def could_be_co2(log: Log, name: str) -> bool:
    """Tell values that would be usual for CO2 in ppm."""
    low, high = _USUAL_CO2
    return bool(low < log.table[name].median() < high)


def _quantity(log: Log, name: str) -> str | None:
    series = log.series[name]
    if not log.table[name].notna().any():
        return None
    if series.quantity is None and series.unit == "ppm" and not says(name, _GASES):
        return "co2" if could_be_co2(log, name) else None
    return series.quantity


def _no_sensor(log: Log, name: str) -> str | None:
    if _is_set_point(log, name):
        return "a set point"
    derived = says(name, _DERIVED) or _ABOVE_OUTDOOR.search(" ".join(words(name)))
    return "worked out from other readings" if derived else None


def _outside(log: Log, places: dict[str, list[str]], quantities: dict[str, str]) -> dict[str, str]:
    stems = file_stems([series.source for series in log.series.values()])
    files = defaultdict(list)
    for name in places:
        files[log.series[name].source].append(name)
    outside: dict[str, str] = {}
    for source, names in files.items():
        stem = stems[source] if len(files) > 1 and ", " not in source else ""
        named = {
            name: "named so"
            for name in names
            if says(" ".join(places[name] or place_words(stem)), OUTDOOR)
            or says(name, vocabulary("tout tamb"))
            or _ABOVE_GROUND.search(name)
        }
        outside |= {name: why for name, why in named.items() if not says(name, INDOOR - {"in"})}
        if not named and all(quantities[name] == "temperature" for name in names):
            outside |= _weather(log, source, stem, {name: places[name] for name in names})
    # Some loggers call the room's own air ambient, so that is outside only beside another room.
    doubtful = {
        name: "named so" if is_ambient else "labelled so"
        for name, place in places.items()
        if (is_ambient := words(" ".join(place)) == ["ambient"]) or is_labelled_outdoor(log, name)
    }
    others = {quantities[name] for name in places if name not in outside | doubtful}
    if others.intersection(quantities[name] for name in doubtful):
        outside = doubtful | outside
    return outside


def is_labelled_outdoor(log: Log, name: str) -> bool:
    """Tell a series whose rows say, in a column of their own, that its sensor is outdoors."""
    return any(tag.lower() in OUTDOOR for tag in log.series[name].tags)


def _weather(log: Log, source: str, stem: str, places: dict[str, list[str]]) -> dict[str, str]:
    """Find the outdoor air among the temperatures of a file that names none so.

    `stem` is the file's name, if other files hold sensors too.
    """
    beside = " ".join(name for name, series in log.series.items() if series.source == source)
    if says(beside, _HEATED) or says(stem, INDOOR):
        return {}
    no_place = _DRY_BULB.union(words(stem))
    unplaced = [
        name
        for name, place in places.items()
        if no_place.issuperset(words(" ".join(place))) and not says(full_name(log, name), INDOOR)
    ]
    if says(beside, _WEATHER) or says(stem, _WEATHER_SERVICES):
        alone = [name for name in places if stem and len(places) == 1 and not says(name, INDOOR)]
        return dict.fromkeys(unplaced or alone, "in a file of weather")
    cold = [name for name in unplaced if stem and log.table[name].median() < _COLDEST_ROOM]
    return dict.fromkeys(cold, "too cold for a room")


def _worked_out(
    log: Log,
    name: str,
    inside: dict[str, list[str]],
    quantities: dict[str, str],
    likeness: Likeness,
) -> str | None:
    """Tell an excess or an average of other columns in the same file."""
    quantity = quantities[name]
    in_file = [other for other in inside if log.series[other].source == log.series[name].source]
    peers = [other for other in in_file if other != name and quantities[other] == quantity]
    if quantity == "co2" and any(likeness.is_excess(name, other) for other in peers):
        return "an excess over the outdoor level"
    parts = [other for other in peers if inside[other] and not says(other, AVERAGED)]
    parts = [other for other in parts if inside[other] != inside[name]]
    if not parts:
        return None
    partnered = any(
        inside[other] == inside[name] and quantities[other] != quantity for other in in_file
    )
    # A thermostat's "Current Temp" names no place, as it sums up those that do.
    unplaced = not inside[name] and not partnered and not says(name, INDOOR)
    if unplaced and len(parts) == 1 and not says(name, AVERAGED | {"current"}):
        return None
    suspect = unplaced or (says(name, AVERAGED) and len(parts) > 1)
    if (suspect and likeness.lies_between(name, parts, quantity)) or (
        len(parts) > 1 and likeness.is_mean(name, parts, quantity)
    ):
        return "an average of other sensors"
    return None
