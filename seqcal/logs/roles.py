"""Tell a room's sensors from the weather, from plant, and from columns worked out from others."""

import re
from collections import defaultdict

import attrs

from seqcal.logs.headers import OUTDOOR, PLANT, SET_POINT, vocabulary, words
from seqcal.logs.likeness import MOST_COMPARED, Likeness
from seqcal.logs.log import Log
from seqcal.logs.naming import file_stems
from seqcal.logs.places import AVERAGED, INDOOR, full_name, place_words, places_of, says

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
