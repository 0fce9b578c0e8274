"""What the switching model takes from a building before it has seen a reading."""

from collections.abc import Mapping

import numpy as np
from attrs import evolve

from seqcal.building import defaults
from seqcal.building.defaults import OUTDOOR_CO2
from seqcal.building.quantities import Expression, Term
from seqcal.building.resolved import ResolvedBuilding
from seqcal.building.spec import AMBIENT, Building, Shared
from seqcal.core.priors import Prior
from seqcal.engines.switching.tuning import Tuning
from seqcal.engines.switching.zone_model import (
    NOBODY,
    HeadCounts,
    StaticParameter,
    StaticParameters,
    inflows_of,
    levels_of,
)
from seqcal.util.times import HOUR

_STANDING = 1.2  # times the seats


def _with_outdoor_air(building: Building) -> Building:
    """Fix the outdoor CO2 if it is not stated. Each sensor's offset takes up the difference."""
    if building.ambient.co2 is not None:
        return building
    return evolve(building, ambient=evolve(building.ambient, co2=OUTDOOR_CO2))


class RoomPriors:
    """Each zone's inflows, its possible head counts, and the CO2 of one of its people."""

    def __init__(self, building: Building, tuning: Tuning, priors: Mapping[str, Prior]) -> None:
        self.priors = priors
        self.building = building
        self.tuning = tuning
        self.resolved = ResolvedBuilding(_with_outdoor_air(building), ["co2"])
        self.parameters = StaticParameters(
            (p.name, StaticParameter(p.name, priors.get(p.name, p.prior), p.unit, p.directed))
            for p in self.resolved.parameters
        )
        self.inflows = inflows_of(self.resolved)
        self._bound_leaks()
        self.boundaries = {name: terms for (name, _), terms in self.resolved.boundary.items()}
        self.outdoor = self.boundaries.get(AMBIENT) or next(
            iter(self.boundaries.values()), (Term(OUTDOOR_CO2),)
        )
        self.levels = {name: self._levels(name) for name in building.zones}
        self.person = {name: self._person(name) for name in building.zones}

    def _bound_leaks(self) -> None:
        """A restless sensor looks like a draught, and a default leak would grow to explain it."""
        for name, zone in self.building.zones.items():
            leak = self.parameters.get(f"leakage[{name}]")
            usual = defaults.leakage(zone.volume)
            if leak and zone.leakage is None and leak.prior == usual:
                most = self.tuning.most_leakage * zone.volume / HOUR
                self.parameters[leak.name] = evolve(leak, prior=evolve(usual, upper=most))

    def _crowd(self, name: str) -> Prior | None:
        """Return the prior of a head count, or None if the occupancy is known or measured."""
        zone = self.building.zones[name]
        if zone.occupancy is None:
            return defaults.occupancy(zone.volume, zone.seats, self.tuning.crowd)
        if isinstance(zone.occupancy, Prior | Shared):
            return self.parameters.used_by([self.resolved.occupancy[name]])[0].prior
        return None

    def _levels(self, name: str, most_counted: float = 0.0) -> HeadCounts:
        if (prior := self._crowd(name)) is None:
            return NOBODY
        scale = self.resolved.occupancy[name][0].weight
        return levels_of(prior, scale, most_counted)

    def known_people(self, name: str) -> Expression:
        """Return a zone's occupancy if it is stated or measured, else nothing."""
        return self.resolved.occupancy[name] if self.levels[name] is NOBODY else ()

    def most_people(self, name: str) -> float:
        """Return the largest count that a zone can be given. Some may stand when seats run out."""
        standing = _STANDING if self.building.zones[name].occupancy is None else 1.0
        return float(np.floor(standing * self.levels[name].people[-1] + 0.5))

    def states_people(self, name: str) -> bool:
        """Say whether a zone's occupancy is known without any CO2."""
        return self.levels[name] is NOBODY and not any(t.parameter for t in self.known_people(name))

    def own_person(self, name: str) -> StaticParameter | None:
        """Return the CO2 of one person, if that and the zone's people are both inferred."""
        return None if self.levels[name] is NOBODY else self.parameters.get(f"person_co2[{name}]")

    def _person(self, name: str) -> Expression:
        """Return the CO2 of one person. Each room whose people are inferred has its own."""
        shared = self.resolved.person["co2"]
        activity = self.building.zones[name].activity
        if self.levels[name] is NOBODY and not any(t.weight for t in self.known_people(name)):
            return (Term(defaults.PERSON_CO2.median),)
        if activity is not None:
            return self.parameters.add(f"person_co2[{name}]", defaults.ACTIVITIES[activity], "m³/s")
        if self.levels[name] is NOBODY or shared != (Term(1.0, "person_co2"),):
            return shared
        return self.parameters.add(
            f"person_co2[{name}]", self.parameters["person_co2"].prior, "m³/s"
        )
