"""What a building states of each of its rooms, in the terms of the `rooms` engine."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from seqcal.building import defaults
from seqcal.building.quantities import Expression, Term, evaluate
from seqcal.building.resolved import ResolvedBuilding
from seqcal.building.spec import AMBIENT, Zone
from seqcal.core.priors import Prior
from seqcal.engines.rooms.copula import Scores
from seqcal.engines.rooms.heat_inputs import heat_inputs
from seqcal.engines.rooms.room_values import CANDIDATES
from seqcal.engines.rooms.stated import StatedValues
from seqcal.util.arrays import Floats
from seqcal.util.times import HOUR

Values = Mapping[str, Any]
"""A number or some draws of each parameter, by name."""

_LEAST_MIXING = 2.0  # air changes an hour of an annex, for its people to show in good time
_LEAST_REACHING = 0.5  # the share of an annex's CO2 that must reach the sensor


class Inflow(NamedTuple):
    """Air from a zone or a boundary, in m³/s. It flows only while the sum is positive."""

    link: str
    origin: str
    amount: Expression
    is_exchange: bool = False

    @property
    def parameters(self) -> set[str]:
        return {term.parameter for term in self.amount if term.parameter}

    @property
    def is_measured(self) -> bool:
        return any(term.column for term in self.amount)


def _summed(*parts: tuple[Expression, float]) -> Expression:
    """Add up some sums, each times a factor."""
    weights: dict[tuple[str | None, str | None], float] = defaultdict(float)
    for terms, factor in parts:
        for term in terms:
            weights[term.parameter, term.column] += factor * term.weight
    return tuple(Term(weight, *factors) for factors, weight in weights.items() if weight)


def _inflows(resolved: ResolvedBuilding) -> dict[str, list[Inflow]]:
    """List each zone's inflows. Those through dependent openings follow from mass balance."""
    amounts = [link.amount for link in resolved.openings]
    for to, cause, sign in resolved.topology.transfers:
        amounts[to] = _summed((amounts[to], 1), (amounts[cause], sign))
    ways = [
        (link, amount, _summed((amount, -1)))
        for link, amount in zip(resolved.openings, amounts, strict=True)
    ]
    ways += [(link, link.amount, link.amount) for link in resolved.exchanges]
    exchanges = {link.name for link in resolved.exchanges}
    inflows: dict[str, list[Inflow]] = {name: [] for name in resolved.building.zones}
    for link, forward, backward in ways:
        for (origin, zone), amount in ((link.ends, forward), (link.ends[::-1], backward)):
            if zone in inflows and any(term.weight > 0 or term.column for term in amount):
                inflows[zone].append(Inflow(link.name, origin, amount, link.name in exchanges))
    return inflows


class Description(StatedValues):
    """A building's rooms. `priors` replace the building's own, by parameter name.

    Attributes
    ----------
    rooms
        Each zone by itself.
    spaces
        What is inferred as one room: each zone that is no annex, together with its annexes.
    heat
        Of the zones whose temperature tells of people and air.
    """

    def __init__(self, whole: ResolvedBuilding, priors: Mapping[str, Prior]) -> None:
        self.resolved = ResolvedBuilding(whole.building, ["co2"])
        super().__init__(self.resolved, priors)
        self.building = whole.building
        self.heat = heat_inputs(whole, priors)
        inflows = _inflows(self.resolved)
        self.rooms = {name: Room(self, name, ways) for name, ways in inflows.items()}
        annexes: dict[str, dict[str, float]] = defaultdict(dict)
        for name, room in self.rooms.items():
            if share := self._reaching(room):
                annexes[room.doors[0].origin][name] = share
        self.spaces = {
            name: self._joined(name, inflows, annexes[name]) if name in annexes else room
            for name, room in self.rooms.items()
            if not (room.doors and name in annexes.get(room.doors[0].origin, ()))
        }

    def _reaching(self, room: "Room") -> float:
        """Return the share of an annex's CO2 that reaches a sensor, and zero for any other zone."""
        if room.zone.columns("co2") or len(room.doors) != 1 or room.measured:
            return 0.0
        (door,) = room.doors
        host = self.rooms[door.origin]
        is_steady = door.is_exchange and not door.is_measured and not room.is_default(door)
        is_uncounted = all(each.people is None or each.is_empty for each in (room, host))
        if not (is_steady and is_uncounted and host.zone.columns("co2")):
            return 0.0
        exchange, outdoor = (
            float(room.air_changes(ways, self.medians, {})) for ways in (room.doors, room.outside)
        )
        is_seen = exchange + outdoor >= _LEAST_MIXING and exchange >= _LEAST_REACHING * (
            exchange + outdoor
        )
        return exchange / (exchange + outdoor) if is_seen else 0.0

    def _joined(
        self, name: str, inflows: Mapping[str, list[Inflow]], annexes: Mapping[str, float]
    ) -> "Room":
        ways = [way for way in inflows[name] if way.origin not in annexes]
        for annex, share in annexes.items():
            ways += [
                way._replace(amount=_summed((way.amount, share)))
                for way in self.rooms[annex].outside
            ]
        return Room(self, name, ways, annexes)


class Room:
    """A zone, alone or with its annexes. Its ways for outdoor air are sorted by what is stated.

    Attributes
    ----------
    annexes
        The zones without a sensor that count as a part of it, each with that share (`annexes.py`).
    free
        The ways that have only a default prior, so that the population speaks for them.
    measured, leaks, steady
        The ways that are stated: by a column, as the zone's `leakage`, and otherwise.
    doors
        The air from other zones.
    """

    def __init__(
        self,
        description: Description,
        name: str,
        inflows: list[Inflow],
        annexes: Mapping[str, float] | None = None,
    ) -> None:
        self.description = description
        self.name = name
        zones = description.building.zones
        self.zone: Zone = zones[name]
        self.annexes = annexes or {}
        self.volume = self.zone.volume + sum(s * zones[n].volume for n, s in self.annexes.items())
        # The zones whose people it holds. The first says what is stated of them.
        self._peopled = [
            n
            for n in (name, *self.annexes)
            if any(t.weight for t in description.resolved.occupancy[n])
        ] or [name]
        resolved = description.resolved
        self.person = resolved.given_off(self._peopled[0], "co2") or (
            Term(defaults.PERSON_CO2.median),
        )
        self.doors = [each for each in inflows if each.origin in description.building.zones]
        self.outside = [each for each in inflows if each not in self.doors]
        self.free = [each for each in self.outside if self.is_default(each)]
        self.measured = [each for each in self.outside if each.is_measured]
        others = [each for each in self.outside if each not in self.free + self.measured]
        self.leaks = [each for each in others if each.link.startswith("leakage[")]
        self.steady = [each for each in others if each not in self.leaks]

    def is_default(self, inflow: Inflow) -> bool:
        """Say whether nothing is stated of a flow, or only what the default would say."""
        zones = self.description.building.zones
        volumes = {zones[name].volume for name in (self.name, *self.annexes)}
        if inflow.origin in zones:
            volumes = {min(self.zone.volume, zones[inflow.origin].volume)}
        kinds = (defaults.exchange, defaults.ventilation, defaults.leakage)
        usual = [default(volume) for volume in volumes for default in kinds]
        return self.description.priors.get(inflow.link) in usual

    @cached_property
    def outdoor_airs(self) -> list[Expression]:
        """The CO2 of each kind of outdoor air that reaches it."""
        boundary = self.description.resolved.boundary
        airs = [boundary[each.origin, "co2"] for each in self.outside]
        airs = airs or [boundary.get((AMBIENT, "co2"), (Term(defaults.OUTDOOR_CO2),))]
        return list(dict.fromkeys(airs))

    @cached_property
    def outdoor(self) -> Expression | None:
        """The outdoor CO2, if it is stated."""
        terms = self.outdoor_airs[0]
        priors = self.description.priors
        is_default = any(priors.get(t.parameter or "") == defaults.AMBIENT["co2"] for t in terms)
        return None if is_default or not self.description.resolved.boundary else terms

    @cached_property
    def people(self) -> Expression | None:
        """The head count, if it is stated or measured."""
        terms = self.description.resolved.occupancy[self._peopled[0]]
        return None if any(term.parameter for term in terms) else terms

    @property
    def is_empty(self) -> bool:
        """Whether it is stated that nobody is ever there."""
        return self.people is not None and not any(term.weight for term in self.people)

    @cached_property
    def peopled_zones(self) -> list[Zone]:
        return [self.description.building.zones[name] for name in self._peopled]

    @property
    def seats(self) -> float:
        """Its stated seats, else those that are usual for its use, else NaN."""
        return sum(
            zone.seats
            if zone.seats is not None
            else np.nan
            if zone.use is None
            else max(1, zone.volume / defaults.USES[zone.use].space)
            for zone in self.peopled_zones
        )

    @cached_property
    def columns(self) -> set[str]:
        """The columns that its balance reads."""
        sums = [*(each.amount for each in self.outside + self.doors), self.people, self.outdoor]
        return {term.column for terms in sums for term in terms or () if term.column}

    def of_sensor(self, key: str) -> float | Prior | None:
        """Return what is stated of its CO2 sensor's "offset" or "noise"."""
        stated: float | Prior | None = getattr(self.zone, key).get("co2")
        return self.description.priors.get(f"{key}_co2[{self.name}]", stated)

    @property
    def is_all_stated(self) -> bool:
        """Whether the stated flows are all its outdoor air. To a leak, windows may add."""
        if self.free or self.measured:
            return False
        return bool(self.steady) or not any(each.parameters for each in self.leaks)

    @property
    def carrier(self) -> str | None:
        """The exchange with the outside under which air beyond the stated flows is reported."""
        return next((way.link for way in self.free + self.outside if way.is_exchange), None)

    def air_changes(self, inflows: Iterable[Inflow], values: Values, inputs: Values) -> Any:
        """Add up some flows, in air changes an hour."""
        flows = (np.maximum(evaluate(each.amount, values, inputs), 0) for each in inflows)
        return sum(flows, np.float64(0)) * HOUR / self.volume

    def candidates(self, scores: Scores) -> dict[str, Floats]:
        """Draw each parameter of its stated flows from its prior."""
        stated = [each for each in self.outside + self.doors if not self.is_default(each)]
        return {
            name: self.description.priors[name].quantile(scores.shares(name, CANDIDATES))
            for each in stated
            for name in sorted(each.parameters)
        }

    def left_out(self) -> Iterator[str]:
        """Name what is stated of it that the engine has no use for."""
        zone = self.zone
        priors = self.description.priors
        usual = defaults.occupancy(zone.volume, zone.seats, zone.use)
        if self.people is None and priors.get(f"occupancy[{self.name}]") != usual:
            yield f"the prior of the `occupancy` of {self.name}"
        if len(self.outdoor_airs) > 1:
            yield f"the difference between the kinds of outdoor air that reach {self.name}"
        if any(term.column for term in self.person):
            yield "the measured CO2 of a person"
        # Of these, the network is told only where each lies and how wide it is.
        sums = [self.person, self.outdoor or (), *(each.amount for each in self.doors)]
        summarised = {t.parameter: priors[t.parameter] for s in sums for t in s if t.parameter}
        if isinstance(offset := self.of_sensor("offset"), Prior):
            summarised[f"offset_co2[{self.name}]"] = offset
        for name, prior in summarised.items():
            if type(prior).__module__ != Prior.__module__:
                yield f"the shape of the prior of {name}"
