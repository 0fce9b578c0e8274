"""What the compiled network and its SciPy twin have in common."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve, field, frozen
from scipy.cluster.hierarchy import DisjointSet

from seqcal.building.plan import Plan
from seqcal.building.quantities import total
from seqcal.building.spec import Building, as_tuple
from seqcal.core.model import Derived, ForwardModel, Output, Parameter
from seqcal.util.arrays import Bools, Floats
from seqcal.util.errors import InputError, unknown

_SMALL = 16  # nodes up to which everything is taken to affect everything
_NEIGHBOURHOOD = 8


@frozen(slots=False)
class BuildingModel(ForwardModel):
    """The CO2 and heat balances of a building.

    `quantities` names the balances to model; by default, those that have a sensor.
    """

    building: Building
    quantities: tuple[str, ...] = field(default=(), converter=as_tuple, kw_only=True)

    def __attrs_post_init__(self) -> None:
        _ = self.plan  # a mistake in the building is an error now, not in mid-run

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @cached_property
    def plan(self) -> Plan:
        return Plan(self.building, self.quantities)

    @property
    def parameters(self) -> Sequence[Parameter]:
        return self.plan.parameters

    @property
    def outputs(self) -> Sequence[Output]:
        return self.plan.outputs

    @property
    def inputs(self) -> Sequence[str]:
        return self.plan.inputs

    def completed(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Check the names of `simulate`'s values, and set optional ones that are absent to zero."""
        full = {p.name: 0.0 if p.jumps and p.jumps.optional else None for p in self.parameters}
        for name in values.keys() - full.keys():
            raise unknown("parameter", name, full)
        full |= values
        if missing := [name for name, value in full.items() if value is None]:
            raise InputError(f"no value is given for {', '.join(missing)}")
        return full

    def flows(self, values: Mapping[str, Any], inputs: Mapping[str, Any]) -> list[Any]:
        """Return the flow through every opening, in m³/s."""
        flows = [total(link.amount, values, inputs) for link in self.plan.openings]
        for to, origin, sign in self.plan.topology.transfers:
            flows[to] = flows[to] + sign * flows[origin]
        return flows

    def derived(self, values: Mapping[str, Floats], inputs: Mapping[str, float]) -> Derived:
        plan = self.plan
        amounts = self.flows(values, inputs)
        amounts += [total(link.amount, values, inputs) for link in plan.exchanges]
        return {
            link.name: ("m³/s", amount)
            for link, amount in zip(plan.openings + plan.exchanges, amounts, strict=True)
            if link.name not in values and np.ndim(amount)
        }

    @cached_property
    def _neighbours(self) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
        """Each node's neighbours by air, and by any link."""
        plan = self.plan
        air, every = ({name: list[str]() for name in plan.nodes} for _ in range(2))
        for table, quantity in ((air, "co2"), (every, "temperature")):
            for link in plan.links(quantity):
                if len(ends := plan.inside(link.ends)) == 2:
                    table[ends[0]].append(ends[1])
                    table[ends[1]].append(ends[0])
        return air, every

    @cached_property
    def _output_node(self) -> Any:
        index = {name: i for i, name in enumerate(self.plan.nodes)}
        return index, np.array([index[output.zone] for output in self.outputs])

    def reach(self, zones: Sequence[str]) -> Bools:
        if len(self.plan.nodes) <= _SMALL:
            return super().reach(zones)
        air, every = self._neighbours
        near = {*zones, *(other for zone in zones for other in every[zone])}
        near.update(far for zone in zones for other in air[zone] for far in air[other])
        index, node = self._output_node
        marked = np.zeros(len(index), dtype=bool)
        marked[[index[name] for name in near]] = True
        return np.asarray(marked[node])

    def neighbourhoods(self) -> Sequence[Sequence[str]]:
        nodes = list(self.plan.nodes)
        if len(nodes) <= _SMALL:
            return [nodes]
        groups = DisjointSet(nodes)
        for table in self._neighbours:  # air couples more strongly than walls, so it binds first
            for name in sorted(nodes, key=lambda name: len(table[name])):
                for other in table[name]:
                    if groups.subset_size(name) + groups.subset_size(other) <= _NEIGHBOURHOOD:
                        groups.merge(name, other)
        return _ordered(groups, nodes)

    def parts(self) -> Sequence[ForwardModel]:
        plan, building = self.plan, self.building
        joined = DisjointSet(plan.nodes)
        ties = [plan.inside(link.ends) for link in plan.links("temperature")]
        ties += [plan.inside(wall.between) for wall in building.walls]
        for names in ties + [list(parameter.zones) for parameter in plan.parameters]:
            for other in names[1:]:
                joined.merge(names[0], other)
        for group in _ordered(joined, plan.nodes):  # a part needs a zone and a sensor of its own
            zones = [name for name in group if name in building.zones]
            if not (zones and any(plan.nodes[name].sensors for name in group)):
                sensed = next(name for name, node in plan.nodes.items() if node.sensors)
                joined.merge(group[0], sensed if zones else next(iter(building.zones)))
        if joined.n_subsets == 1:
            return [self]
        return [
            evolve(self, building=_only(building, set(group)), quantities=plan.quantities)
            for group in _ordered(joined, plan.nodes)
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
