"""A building with its defaults filled in and every quantity resolved: what both models compute."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from typing import TypeVar

from attrs import evolve, frozen
from scipy.cluster.hierarchy import DisjointSet

from seqcal.building import defaults
from seqcal.building.checks import check, link_place
from seqcal.building.mass_balance import pressure_ratio
from seqcal.building.quantities import Expression, ParameterRegistry
from seqcal.building.spec import (
    AMBIENT,
    Building,
    Column,
    Exchange,
    Mass,
    Opening,
    Quantity,
    Wall,
    Zone,
)
from seqcal.building.topology import Topology
from seqcal.core.model import Output
from seqcal.core.priors import Prior, at_least
from seqcal.util.errors import InputError
from seqcal.util.units import STANDARD

Value = TypeVar("Value")
Default = TypeVar("Default")
Edge = TypeVar("Edge", Opening, Exchange, Wall)


@frozen
class Link:
    """An opening, exchange or wall. A dependent opening has no terms."""

    ends: tuple[str, str]
    name: str
    amount: Expression


def _or(given: Value | None, default: Default) -> Value | Default:
    return default if given is None else given


def _labelled(edges: Iterable[Edge], joint: str) -> Iterator[tuple[Edge, str]]:
    seen: Counter[tuple[str, str]] = Counter()
    for edge in edges:
        seen[edge.between] += 1
        repeat = f"#{seen[edge.between]}" if seen[edge.between] > 1 else ""
        yield edge, joint.join(edge.between) + repeat


class ResolvedBuilding:
    """Resolve a building. A quantity that no sensor measures is not modelled, unless asked for."""

    def __init__(self, building: Building, quantities: Sequence[str] = ()) -> None:
        check(building)
        self.building = building
        self._registry = ParameterRegistry(building.parameters)
        self.nodes: dict[str, Mass] = {**building.zones, **building.masses}
        sensed = {quantity for node in self.nodes.values() for quantity in node.sensors}
        self.quantities = tuple(quantities or [q for q in STANDARD if q in sensed])
        # With no outside temperature and no heat capacity to go by, a thermometer would only
        # mislead about air and people. What they do to the temperature is then unlogged heat.
        described = [b.temperature for b in (building.ambient, *building.boundaries.values())]
        described += [building.person.heat, *(node.capacitance for node in self.nodes.values())]
        described += [z.occupancy for z in building.zones.values() if "co2" not in z.sensors]
        self.coupled = "co2" not in self.quantities or any(d is not None for d in described)
        # J/(m³ K) of the air that flows carry
        self.heat_capacity = building.air.density * building.air.specific_heat * self.coupled
        self.topology = Topology(
            building.zones,
            [AMBIENT, *building.boundaries],
            [opening.between for opening in building.openings],
            [e for e, opening in enumerate(building.openings) if opening.airflow is not None],
        )
        self._across: dict[str, list[str]] = {name: [] for name in self.nodes}
        for wall in building.walls:
            for end, other in (wall.between, wall.between[::-1]):
                self._across.get(end, []).append(other)
        thermal = "temperature" in self.quantities
        self.occupancy = {name: self._occupancy(name, z) for name, z in building.zones.items()}
        self.openings = list(self._openings())
        self.exchanges = [*self._exchanges(), *self._leaks()]
        self.walls = list(self._walls()) if thermal else []
        self.capacitance = {name: self._capacitance(name) for name in self.nodes if thermal}
        self.heat = {name: self._heat(name) for name in self.nodes if thermal}
        self.person = {quantity: self._person(quantity) for quantity in self.quantities}
        self._own_person = dict(self._activities())
        self.boundary: dict[tuple[str, str], Expression] = {}
        self.outputs: list[Output] = []
        for quantity in self.quantities:
            self._resolve_boundaries(quantity)
            names = building.zones if quantity == "co2" else self.nodes
            self.outputs += [self._output(name, quantity) for name in names]
        self.parameters, self.inputs = self._registry.parameters, list(self._registry.inputs)
        self.floors = self._registry.inputs

    def links(self, quantity: str) -> list[Link]:
        """List what carries a quantity."""
        return self.openings + self.exchanges + (self.walls if quantity == "temperature" else [])

    def inside(self, names: Iterable[str]) -> list[str]:
        """Leave out the boundaries."""
        return [name for name in names if name in self.nodes]

    def _place(self, name: str) -> str:
        return f"[{'zones' if name in self.building.zones else 'masses'}.{name}]"

    def _volume(self, names: Iterable[str]) -> float:
        """Return the smallest volume among these; a mass counts as the zones that it touches."""
        zones = self.building.zones
        own = [zones[name].volume for name in names if name in zones]
        near = {z for name in self.inside(names) for z in self._across[name] if z in zones}
        return min(own) if own else sum(zones[z].volume for z in sorted(near) or zones)

    def _occupancy(self, name: str, zone: Zone) -> Expression:
        if zone.occupancy is None and zone.seats is None and "co2" not in self.quantities:
            return ()  # without CO2, nothing tells people from other heat
        value = _or(zone.occupancy, defaults.occupancy(zone.volume, zone.seats, zone.use))
        where = ([name], f"[zones.{name}] occupancy", "zero or more")
        jumps = defaults.OCCUPANCY_JUMPS
        return self._registry.add(value, "occupancy", name, "people", *where, jumps=jumps)

    def _is_ordinary(self, name: str) -> bool:
        """Say whether a zone's people are left to the defaults, and are told by their CO2."""
        return "co2" in self.quantities and self.building.zones[name].occupancy is None

    def _exchanged(
        self, stated: Quantity | None, kind: str, label: str, zones: list[str], place: str
    ) -> Expression:
        """Resolve a flow that goes both ways, between two zones or between one and the outside."""
        volume, drift = self._volume(zones), 0.0
        prior = defaults.exchange(volume)
        if stated is None and any(map(self._is_ordinary, zones)):
            prior = defaults.ventilation(volume) if len(zones) == 1 else prior
            drift = defaults.UNDESCRIBED_AIR_DRIFT * prior.median
        where = (zones, place, "zero or more")
        jumps = defaults.EXCHANGE_JUMPS
        return self._registry.add(
            _or(stated, prior), kind, label, "m³/s", *where, jumps=jumps, drift=drift, scale="log"
        )

    def _openings(self) -> Iterator[Link]:
        moved = {
            e: dict.fromkeys(self.inside(self.topology.openings[e])) for e in self.topology.free
        }
        for e, causes in enumerate(self.topology.causes):
            for cause in causes:
                moved[cause].update(dict.fromkeys(self.inside(self.topology.openings[e])))
        for e, (opening, label) in enumerate(_labelled(self.building.openings, "->")):
            amount: Expression = ()
            if e in moved:
                value = _or(opening.airflow, defaults.airflow(self._volume(opening.between)))
                where = (moved[e], f"{link_place('openings', opening)}: airflow")
                amount = self._registry.add(
                    value,
                    "airflow",
                    label,
                    "m³/s",
                    *where,
                    jumps=defaults.AIRFLOW_JUMPS,
                    directed=True,
                )
            yield Link(opening.between, f"airflow[{label}]", amount)

    def _exchanges(self) -> Iterator[Link]:
        for exchange, label in _labelled(self.building.exchanges, "--"):
            place = f"{link_place('exchanges', exchange)}: airflow"
            zones = self.inside(exchange.between)
            amount = self._exchanged(exchange.airflow, "exchange", label, zones, place)
            yield Link(exchange.between, f"exchange[{label}]", amount)

    def _leaks(self) -> Iterator[Link]:
        """A room leaks by default if no outside air reaches it while measured exchanges are off."""
        building = self.building
        joined = DisjointSet([AMBIENT, *building.boundaries, *building.zones])
        ways = [(AMBIENT, name) for name in building.boundaries]
        ways += [(AMBIENT, n) for n, zone in building.zones.items() if zone.leakage is not None]
        ways += [e.between for e in building.exchanges if not isinstance(e.airflow, Column)]
        for ends in (*ways, *compress(self.topology.openings, self.topology.causes)):
            joined.merge(*ends)
        aired = joined.subset(AMBIENT)
        for exchange in building.exchanges:
            joined.merge(*exchange.between)
        vented = joined.subset(AMBIENT)
        for name, zone in building.zones.items():
            if zone.leakage != 0 and (zone.leakage is not None or name not in aired):
                flow = _or(zone.leakage, defaults.leakage(zone.volume) if name in vented else None)
                amount = self._exchanged(flow, "leakage", name, [name], f"[zones.{name}] leakage")
                yield Link((AMBIENT, name), f"leakage[{name}]", amount)

    def _walls(self) -> Iterator[Link]:
        bare = [
            Wall((name, AMBIENT))
            for name, zone in self.building.zones.items()
            if not self._across[name] and zone.capacitance is None
        ]
        for wall, label in _labelled([*self.building.walls, *bare], "--"):
            inside = self.inside(wall.between)
            default = defaults.inner_resistance
            if len(inside) == 1:
                default = defaults.outer_resistance
            elif any(name in self.building.masses for name in inside):
                default = defaults.mass_resistance
            value = _or(wall.resistance, default(self._volume(inside)))
            where = (inside, f"{link_place('walls', wall)}: resistance", "positive")
            amount = self._registry.add(
                value, "resistance", label, "K/W", *where, slow=True, scale="reciprocal"
            )
            yield Link(wall.between, f"resistance[{label}]", amount)

    def _capacitance(self, name: str) -> Expression:
        masses = self.building.masses
        volume = self._volume([name])
        default = defaults.capacitance(volume, any(other in masses for other in self._across[name]))
        if name in masses:
            default = defaults.mass_capacitance(volume)
        where = ([name], f"{self._place(name)} capacitance", "positive")
        value = _or(self.nodes[name].capacitance, default)
        return self._registry.add(value, "capacitance", name, "J/K", *where, slow=True)

    def _heat(self, name: str) -> Expression:
        node = self.nodes[name]
        place = self._place(name)
        terms: Expression = ()
        for i, value in enumerate(node.heat):
            label = f"{name}#{i + 1}" if i else name
            terms += self._registry.add(
                value, "heat", label, "W", [name], f"{place} heat", slow=True
            )
        if not isinstance(node, Zone):
            return terms
        # If people can be told by their heat alone, other heat would hide them.
        by_heat = "co2" not in node.sensors and any(t.parameter for t in self.occupancy[name])
        if node.unlogged_heat is None and (
            (by_heat and self.coupled) or "temperature" not in node.sensors
        ):
            return terms
        unlogged = _or(node.unlogged_heat, defaults.unlogged_heat(node.volume))
        jumps = defaults.heat_jumps(node.unlogged_heat is None and node.capacitance is not None)
        where = ([name], f"{place} unlogged_heat")
        return terms + self._registry.add(unlogged, "unlogged_heat", name, "W", *where, jumps=jumps)

    def given_off(self, zone: str, quantity: str) -> Expression:
        """Return what one person in a zone gives off."""
        return self._own_person.get((zone, quantity), self.person[quantity])

    def _peopled(self) -> list[str]:
        return [name for name, terms in self.occupancy.items() if any(t.weight for t in terms)]

    def _own_prior(self, name: str) -> Prior | None:
        """Return the CO2 of a zone's own kind of people. What is stated goes before its `use`."""
        zone, person = self.building.zones[name], self.building.person
        if zone.activity is not None:
            return defaults.ACTIVITIES[zone.activity]
        is_stated = person.co2 is not None or person.activity is not None
        return None if is_stated or zone.use is None else defaults.USES[zone.use].person

    def _at_altitude(self, exhaled: Expression) -> Expression:
        """In thin air, the same mass of CO2 takes more room."""
        ratio = pressure_ratio(self.building.altitude)
        return tuple(evolve(term, weight=term.weight / ratio) for term in exhaled)

    def _activities(self) -> Iterator[tuple[tuple[str, str], Expression]]:
        for name in self._peopled() if "co2" in self.quantities else ():
            if (prior := self._own_prior(name)) is not None:
                where = ([name], f"[zones.{name}] activity")
                exhaled = self._registry.add(prior, "person_co2", name, "m³/s", *where)
                yield (name, "co2"), self._at_altitude(exhaled)

    def _person(self, quantity: str) -> Expression:
        zones = self._peopled()
        if quantity == "co2":
            zones = [name for name in zones if self._own_prior(name) is None]
        if not zones:
            return ()
        if quantity == "co2":
            person = self.building.person
            value = _or(person.co2, defaults.ACTIVITIES[person.activity or "office"])
            where = (zones, "[person] co2", "positive")
            return self._at_altitude(self._registry.add(value, "person_co2", "", "m³/s", *where))
        heat = _or(self.building.person.heat, defaults.PERSON_HEAT * self.coupled)
        return self._registry.add(
            heat, "person_heat", "", "W", zones, "[person] heat", "zero or more"
        )

    def _resolve_boundaries(self, quantity: str) -> None:
        for link in self.links(quantity):
            for end in set(link.ends) - self.nodes.keys():
                own = getattr(self.building.boundaries.get(end), quantity, None)
                name = AMBIENT if own is None else end
                place = "[ambient]" if own is None else f"[boundaries.{end}]"
                ambient = _or(getattr(self.building.ambient, quantity), defaults.AMBIENT[quantity])
                self.boundary[end, quantity] = self._registry.add(
                    _or(own, ambient),
                    quantity,
                    name,
                    STANDARD[quantity],
                    self.inside(link.ends),
                    f"{place} {quantity}",
                    "positive" if quantity == "co2" else "",
                    slow=True,
                    drift=defaults.AMBIENT_DRIFT[quantity],
                )

    def _output(self, name: str, quantity: str) -> Output:
        node = self.nodes[name]
        unit = STANDARD[quantity]
        place = self._place(name)
        initial = node.initial.get(quantity, defaults.INITIAL[quantity])
        kind = f"initial_{quantity}"
        (term,) = self._registry.add(initial, kind, name, unit, [name], f"{place} initial")
        process = defaults.PROCESS_NOISE[quantity]
        if quantity == "temperature" and node.capacitance is None:
            process = defaults.UNDESCRIBED_HEAT
        elif quantity == "co2" and self._is_ordinary(name):
            process = defaults.UNDESCRIBED_CO2
        noise = node.noise.get(quantity, defaults.NOISE[quantity])
        try:
            return Output(
                name,
                quantity,
                next(iter(node.columns(quantity)), None),
                at_least(noise, 0.0) if isinstance(noise, Prior) else noise,
                unit,
                initial=term.parameter,
                offset=node.offset.get(quantity, 0.0),
                process_noise=process,
                mixing=defaults.MIXING.get(quantity),
                recalibration=defaults.RECALIBRATION.get(quantity),
                floor=defaults.NOISE_FLOOR[quantity],
            )
        except InputError as error:
            raise InputError(f"{place} noise: {error}") from None
