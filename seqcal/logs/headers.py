"""What the words in a header say about its column."""

import re
import unicodedata

from seqcal.util.text import from_text


def vocabulary(text: str) -> frozenset[str]:
    """Make a set of the words in `text`."""
    return frozenset(text.split())


TIME = vocabulary(
    "time times timestamp datetime date ts epoch unix unixtime elapsed seconds minutes hours "
    "recorded created changed updated utc zeit zeitstempel uhrzeit datum tijd tid dato heure "
    "horodatage fecha hora"
)
# Headers of the labels in a long table.
UNIT = vocabulary("unit units uom einheit")
WHAT = vocabulary(
    "field entity series variable parameter metric quantity point topic property object"
)
WHERE = vocabulary(
    "source sensor device room zone location site node station logger channel id serial mac "
    "name tag measurement host raum eui deveui"
)
_VALUE = vocabulary("value values state reading val wert messwert valeur waarde valor mean")
_BEFORE_VALUE = vocabulary("object present point trend")
CO2 = vocabulary("co2 eco2 co2eq co2e rco2 dioxide carbondioxide kohlendioxid")
TEMPERATURE = vocabulary("temp tmp atmp tempc tempf tout tin tamb tair troom dewpt dewpoint dew")
# Columns that are named after CO2 or temperature without being a level of either.
NOT_A_LEVEL = vocabulary(
    "baseline offset delta diff difference rise error err sd std stddev variance count status "
    "alarm flag quality valve damper rate flow emission emissions intensity gain color colour "
    "battery signal id calibration noise indices score"
)
_OTHER_QUANTITIES = vocabulary("rh pressure voc tvoc power voltage energy uptime rssi lux motion")
OUTDOOR = vocabulary(
    "outdoor outdoors outside out ext exterior external tout oa oat weather atm aussen außen "
    "aussentemperatur buiten ude extérieur extérieure"
)
# Temperatures that are not those of a room's air.
PLANT = vocabulary(
    "supply return water radiator boiler pipe tank coil heater exhaust duct cpu chip board "
    "discharge da sa vorlauf rücklauf zuluft"
)
SET_POINT = vocabulary("setpoint set setpt target sp stpt sollwert soll")


def tidy(header: object) -> str:
    """Return a header as it is compared: on one line, without padding or invisible marks."""
    text = re.sub("[\ufeff\u200b\u200e\u200f]", "", unicodedata.normalize("NFC", str(header)))
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", from_text(text.strip(" "))).split())


def words(header: str) -> list[str]:
    """Split a header into lower-case words, so that "roomCO₂_2" gives room, co2 and 2."""
    text = unicodedata.normalize("NFKC", header)
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).lower()
    return re.findall(r"[er]?co2(?:eq|e\b)?|(?:(?!co2)[^\W\d_])+|\d+", text)


def names_time(header: str) -> bool:
    """Tell whether a header speaks of time."""
    found = words(header)
    return bool(TIME.intersection(found)) or found[:1] == ["t"]


def is_plain_value(header: str) -> bool:
    """Tell a header such as "Value", which leaves the naming to other columns."""
    *before, last = words(header.partition("(")[0].partition("[")[0]) or [""]
    return last in _VALUE and (not before or (last == "value" and _BEFORE_VALUE.issuperset(before)))


def is_temperature_word(word: str) -> bool:
    """Tell whether a word means temperature, in the languages that share its root."""
    return word in TEMPERATURE or "temperat" in word or "températ" in word


def named_quantity(name: str) -> str | None:
    """Return "co2" or "temperature" where a series is named after one of them."""
    found = words(name)
    if NOT_A_LEVEL.intersection(found):
        return None
    # The last mention decides: "co2_meter_temperature" is a temperature.
    for word in reversed(found):
        if word in CO2:
            return "co2"
        if is_temperature_word(word):
            return "temperature"
        if word in _OTHER_QUANTITIES or word.startswith(("humid", "occupan")):
            return None
    return "temperature" if re.search(r"(?:^|:)T(?:$|[_ (\[\d])", name) else None
