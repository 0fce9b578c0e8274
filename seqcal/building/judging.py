"""What a result records of how its rooms are to be judged, so that it can be judged again."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from attrs import asdict

from seqcal.building.spec import Building, Column, Exchange, Opening, Zone
from seqcal.building.standards import Standard, get_standard, standard_for, standards_in
from seqcal.util.errors import InputError

OVERRIDES = "standard_overrides"  # in a record, if its standard goes before the zones' own
Record = Mapping[str, Any]


class RoomFacts(NamedTuple):
    """What is stated of a zone that its answers depend on.

    The fields are those of `Zone`, but for `metered`: whether its outdoor air is logged.
    """

    use: str | None = None
    activity: str | None = None
    seats: float | None = None
    hours: str | None = None
    area: float | None = None
    standard: str | None = None
    air_cleaner: float | None = None
    metered: bool = False

    @classmethod
    def of(cls, zone: Zone, building: Building) -> Self:
        facts = cls(*(getattr(zone, name) for name in cls._fields[:-1]))
        return facts._replace(activity=zone.activity or building.person.activity)

    @classmethod
    def recorded(cls, about: Record, zone: str) -> Self:
        return cls(**about.get("rooms", {}).get(zone, {}))

    @property
    def kind(self) -> str | None:
        """The use as which it is judged. People who sleep make a bedroom of all but a ward."""
        return "bedroom" if self.activity == "sleeping" and self.use != "ward" else self.use

    @property
    def by_night(self) -> bool:
        return self.kind == "bedroom"


def stated_record(building: Building) -> dict[str, Any]:
    """Return what a result's record keeps of a building for its answers."""
    zones = building.zones
    links: list[Exchange | Opening] = [*building.exchanges, *building.openings]
    ways = (way for way in links if isinstance(way.airflow, Column))
    metered = {end for way in ways if not zones.keys() >= {*way.between} for end in way.between}
    rooms = {}
    for name, zone in zones.items():
        facts = RoomFacts.of(zone, building)._replace(metered=name in metered)
        if facts != RoomFacts():
            rooms[name] = {key: each for key, each in facts._asdict().items() if each is not None}
    return {"rooms": rooms, "standards": {n: asdict(s) for n, s in building.standards.items()}}


def general_standard(about: Record) -> Standard:
    """Return the standard of a room of which nothing is stated."""
    return get_standard(about.get("standard"), standards_in(about.get("standards", {})))


def room_standard(about: Record, zone: str) -> Standard:
    """Return the standard that a zone is judged against."""
    facts = RoomFacts.recorded(about, zone)
    name = (
        about.get("standard") if about.get(OVERRIDES) else facts.standard or about.get("standard")
    )
    try:
        return standard_for(name, facts.kind, standards_in(about.get("standards", {})))
    except InputError as error:
        raise InputError(f"{zone}: {error}") from None


def with_standard(about: Record, standard: str | None, of_model: Record) -> Record:
    """Note the standard for a result's record. One that cannot be used is an error now."""
    if standard is not None:
        about = {**about, "standard": general_standard({**of_model, "standard": standard}).name}
    whole = {**of_model, **about}
    for zone in whole.get("rooms", ()):
        room_standard(whole, zone)
    return about


def judged_again(about: Record, standard: str | None) -> Record:
    """Let a standard, if one is given, replace those of all the rooms in a result's record."""
    return about if standard is None else with_standard({**about, OVERRIDES: True}, standard, about)
