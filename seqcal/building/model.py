"""What the compiled network and its SciPy reference have in common."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve, field, frozen
from scipy.cluster.hierarchy import DisjointSet

from seqcal.building import defaults
from seqcal.building.columns import column_rules
from seqcal.building.judging import stated_record
from seqcal.building.quantities import evaluate
from seqcal.building.resolved import ResolvedBuilding
from seqcal.building.rooms import RoomDraws, room_draws, room_figures, track_columns
from seqcal.building.spec import Building
from seqcal.core.model import ColumnRules, Derived, ForwardModel, Moment, Output, Parameter
from seqcal.core.priors import Prior
from seqcal.core.screening import ScreeningRules
from seqcal.util.arrays import Bools, Columns, Floats, as_floats, as_tuple
from seqcal.util.errors import InputError, unknown
from seqcal.util.units import STANDARD, UNITS_ATTRIBUTE, conversion

_SMALL = 16  # nodes up to which everything is taken to affect everything
_NEIGHBOURHOOD = 8  # the most nodes that are treated with dense algebra together


@frozen(slots=False)
class BuildingModel(ForwardModel):
    """The CO2 and heat balances of a building.

    `quantities` names the balances to model; by default, those that have a sensor.
    """

    building: Building
    quantities: tuple[str, ...] = field(default=(), converter=as_tuple, kw_only=True)

    def __attrs_post_init__(self) -> None:
        _ = self.resolved  # a mistake in the building is an error now, not in mid-run

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @cached_property
    def resolved(self) -> ResolvedBuilding:
        return ResolvedBuilding(self.building, self.quantities)

    @property
    def parameters(self) -> Sequence[Parameter]:
        return self.resolved.parameters

    @property
    def outputs(self) -> Sequence[Output]:
        return self.resolved.outputs

    @property
    def inputs(self) -> Sequence[str]:
        return self.resolved.inputs

    def checked(
        self, values: Mapping[str, Any], times: Floats, inputs: Mapping[str, Floats]
    ) -> tuple[dict[str, Any], Floats, dict[str, Floats]]:
        """Check `simulate`'s arguments, add the optional values, and convert the inputs."""
        full: dict[str, Any] = {
            p.name: 0.0 if p.jumps and p.jumps.optional else None for p in self.parameters
        }
        for name in values.keys() - full.keys():
            raise unknown("parameter", name, full)
        full |= values
        if missing := [name for name, value in full.items() if value is None]:
            raise InputError(f"no value is given for {', '.join(missing)}")
        times = as_floats(times)
        if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
            raise InputError("`times` must be a row of finite numbers, with at least one")
        if (backwards := np.diff(times) < 0).any():
            k = int(backwards.argmax())
            raise InputError(f"`times` must increase, but {times[k + 1]:g} follows {times[k]:g}")
        for name, value in full.items():
            if np.shape(value) not in ((), (1,), times.shape):
                raise InputError(f"{name} must be one number, or one for each of the times")
        for name in self.inputs:
            if name not in inputs or np.shape(inputs[name]) != times.shape:
                raise InputError(f"input '{name}' needs a value for each of the times")
        return full, times, self.in_standard_units(inputs)

    def in_standard_units(self, inputs: Mapping[str, Any]) -> dict[str, Floats]:
        """Convert inputs from the units that their names state, or that `read_log` left them in."""
        converted = {}
        for name in self.inputs:
            stated = getattr(inputs[name], "attrs", {}).get(UNITS_ATTRIBUTE, {}).get(name)
            unit = conversion(name, self._column_rules.converted[name], stated)
            converted[name] = unit.forward(as_floats(inputs[name]))
        return converted

    @cached_property
    def _column_rules(self) -> ColumnRules:
        return column_rules(self.resolved)

    def column_rules(self) -> ColumnRules:
        return self._column_rules

    def screening_rules(self, sensor: Output) -> ScreeningRules:
        return defaults.SCREENING.get(sensor.quantity) or super().screening_rules(sensor)

    def declared_noise(self) -> list[Output]:
        return []  # a building's are defaults

    def state_noise(self, output: Output) -> Prior | None:
        return defaults.STATE_NOISE[output.quantity]

    def extra_tables(
        self, values: Mapping[str, Floats], inputs: Mapping[str, float]
    ) -> dict[str, Columns]:
        return {"rooms": room_figures(self.resolved, self.room_draws(values, inputs))}

    def room_draws(self, values: Mapping[str, Floats], inputs: Mapping[str, float]) -> RoomDraws:
        """Work out each room's people and air under draws of the parameters."""
        return room_draws(self.resolved, self.flows(values, inputs), values, inputs)

    def track_rows(self, moments: Sequence[Moment], uninformed: Collection[str]) -> Columns:
        draws = [self.room_draws(moment.values, moment.inputs) for moment in moments]
        return track_columns(self.resolved, moments, draws, uninformed)

    def run_metadata(self) -> dict[str, Any]:
        links = {
            kind: [
                {"between": link.ends, "parameter": link.name}
                for link in getattr(self.resolved, kind)
            ]
            for kind in ("openings", "exchanges", "walls")
        }
        volumes = {name: zone.volume for name, zone in self.building.zones.items()}
        network = {"volumes": volumes, "masses": list(self.building.masses), **links}
        metadata: dict[str, Any] = {"name": self.building.name, "network": network}
        metadata |= stated_record(self.building)
        if isinstance(exhaled := self.building.person.co2, int | float):
            metadata["person_co2"] = exhaled  # which no table lists, as it is known
        return metadata

    def flows(self, values: Mapping[str, Any], inputs: Mapping[str, Any]) -> list[Any]:
        """Return the flow through every opening, in m³/s."""
        flows = [evaluate(link.amount, values, inputs) for link in self.resolved.openings]
        for to, origin, sign in self.resolved.topology.transfers:
            flows[to] = flows[to] + sign * flows[origin]
        return flows

    def derived(self, values: Mapping[str, Floats], inputs: Mapping[str, float]) -> Derived:
        resolved = self.resolved
        amounts = self.flows(values, inputs)
        amounts += [evaluate(link.amount, values, inputs) for link in resolved.exchanges]
        return {
            link.name: ("m³/s", amount)
            for link, amount in zip(resolved.openings + resolved.exchanges, amounts, strict=True)
            if link.name not in values and np.ndim(amount)
        }

    @cached_property
    def _neighbours(self) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
        """Each node's neighbours by air, and by any link."""
        resolved = self.resolved
        air, every = ({name: list[str]() for name in resolved.nodes} for _ in range(2))
        for table, quantity in ((air, "co2"), (every, "temperature")):
            for link in resolved.links(quantity):
                if len(ends := resolved.inside(link.ends)) == 2:
                    table[ends[0]].append(ends[1])
                    table[ends[1]].append(ends[0])
        return air, every

    @cached_property
    def _output_node(self) -> Any:
        index = {name: i for i, name in enumerate(self.resolved.nodes)}
        return index, np.array([index[output.zone] for output in self.outputs])

    def reach(self, zones: Sequence[str]) -> Bools:
        if len(self.resolved.nodes) <= _SMALL:
            return super().reach(zones)
        air, every = self._neighbours
        near = {*zones, *(other for zone in zones for other in every[zone])}
        near.update(far for zone in zones for other in air[zone] for far in air[other])
        index, node = self._output_node
        marked = np.zeros(len(index), dtype=bool)
        marked[[index[name] for name in near]] = True
        return np.asarray(marked[node])

    def neighbourhoods(self) -> Sequence[Sequence[str]]:
        nodes = list(self.resolved.nodes)
        if len(nodes) <= _SMALL:
            return [nodes]
        groups = DisjointSet(nodes)
        for table in self._neighbours:  # air couples more strongly than walls, so it binds first
            for name in sorted(nodes, key=lambda name: len(table[name])):
                for other in table[name]:
                    if groups.subset_size(name) + groups.subset_size(other) <= _NEIGHBOURHOOD:
                        groups.merge(name, other)
        return _ordered(groups, nodes)

    def _ties_unrelated_rooms(self, parameter: Parameter) -> bool:
        """Say whether a parameter is meant to carry what one room shows to the others."""
        if parameter.name == "person_co2":
            # Else the rooms' priors of occupancy would move it, and with it each other's counts.
            counted = any(
                terms[0].weight and not terms[0].parameter
                for terms in self.resolved.occupancy.values()
            )
            return counted and self.building.person.co2 is not None
        return parameter.name.partition("[")[0] not in STANDARD  # a boundary's own value

    def parts(self, *, exact: bool = False) -> Sequence[ForwardModel]:
        resolved = self.resolved
        building = self.building
        joined = DisjointSet(resolved.nodes)
        ties = [resolved.inside(link.ends) for link in resolved.links("temperature")]
        ties += [resolved.inside(wall.between) for wall in building.walls]
        ties += [
            list(p.zones) for p in resolved.parameters if exact or self._ties_unrelated_rooms(p)
        ]
        for names in ties:
            for other in names[1:]:
                joined.merge(names[0], other)
        for group in _ordered(joined, resolved.nodes):  # each part needs a zone and a sensor
            zones = [name for name in group if name in building.zones]
            if not (zones and any(resolved.nodes[name].sensors for name in group)):
                sensed = next(name for name, node in resolved.nodes.items() if node.sensors)
                joined.merge(group[0], sensed if zones else next(iter(building.zones)))
        if joined.n_subsets == 1:
            return [self]
        return [
            evolve(self, building=_only(building, set(group)), quantities=resolved.quantities)
            for group in _ordered(joined, resolved.nodes)
        ]


def _ordered(groups: DisjointSet, names: Iterable[str]) -> list[list[str]]:
    members: dict[str, list[str]] = {}
    for name in names:
        members.setdefault(groups[name], []).append(name)
    return list(members.values())


def _only(building: Building, names: set[str]) -> Building:
    return evolve(
        building,
        zones={name: zone for name, zone in building.zones.items() if name in names},
        masses={name: mass for name, mass in building.masses.items() if name in names},
        openings=[edge for edge in building.openings if names.intersection(edge.between)],
        exchanges=[edge for edge in building.exchanges if names.intersection(edge.between)],
        walls=[edge for edge in building.walls if names.intersection(edge.between)],
    )
