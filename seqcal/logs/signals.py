"""Find the columns of a log that tell of a room's contacts, motion, ventilation and heating."""

from collections.abc import Collection
from typing import NamedTuple

from seqcal.logs.headers import SET_POINT, vocabulary, words
from seqcal.logs.log import Log
from seqcal.logs.places import ROOMS, full_name, says

# The first that a name has a word of decides: a "radiator valve" is a heater.
_KINDS = {
    "sun": vocabulary("sol solar solrad sun irradiance ghi shortwave"),
    "heater": vocabulary("radiator heater heating heat hea htg reheat vpos trv hvac heizung"),
    "damper": vocabulary("damper dpr dmp dpos vav fan ventilation vent airflow valve lüftung"),
    "window": vocabulary("window windows fenster"),
    "door": vocabulary("door tür"),
    "contact": vocabulary("contact magnet reed"),
    "motion": vocabulary("motion pir presence occupancy occupied movement bewegung"),
    "booking": vocabulary("booking booked reserved reservation"),
}
# What is named after such a thing without being its state.
_ASIDE = SET_POINT | vocabulary(
    "battery rssi lqi linkquality voltage signal energy kwh wh index tamper timeout duration "
    "humidity rh illuminance lux co2 temp temperature diffuse direct elevation azimuth"
)


class Signal(NamedTuple):
    """A column, its kind, and the room that it tells of, if its name shows that."""

    column: str
    kind: str
    room: str | None


def find_signals(log: Log, rooms: Collection[str]) -> list[Signal]:
    """Return the signals, first those that are named after their room."""
    own_words = {room: set(words(room)) for room in rooms}
    signals = []
    for name, series in log.series.items():
        if series.quantity is not None or says(name, _ASIDE):
            continue
        label = full_name(log, name)
        found = set(words(label))
        matches = [room for room in rooms if own_words[room] <= found]
        room = max(matches, key=lambda room: len(own_words[room]), default=None)
        # In the room "front_door", that word does not make a contact of everything.
        found -= own_words[room] if room else set()
        kind = next((kind for kind, signs in _KINDS.items() if signs & found), None)
        if kind is None and room and _is_ecobee_motion(log, name, room):
            kind = "motion"
        elsewhere = room is None and found & ROOMS and list(rooms) != ["room"]
        if kind is not None and not elsewhere:
            signals.append(Signal(name, kind, room))
    return sorted(signals, key=lambda signal: signal.room is None)


def _is_ecobee_motion(log: Log, name: str, room: str) -> bool:
    """Beside the temperature "Bedroom", the motion is "Bedroom2"."""
    return words(name) == [*words(room), "2"] and bool(log.table[name].dropna().isin((0, 1)).all())
