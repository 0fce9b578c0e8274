"""A heat balance as conductances and capacities, for each of many draws."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from seqcal.building.base import BuildingModel
from seqcal.building.quantities import total
from seqcal.building.spec import AMBIENT
from seqcal.util.arrays import Floats, Ints

FABRIC, AIR = range(2)
_NEVER = 1e-12  # of the fastest rate


class Conductances(NamedTuple):
    """C dT/dt = -K T + B T_boundary + heat. The zones are the first nodes.

    Attributes
    ----------
    capacities : (draws, nodes)
        C, in J/K.
    network : (draws, nodes, nodes)
        K, in W/K.
    outward : (draws, nodes, boundaries, 2)
        B, through the fabric and by air.
    """

    zones: list[str]
    boundaries: list[str]
    capacities: Floats
    network: Floats
    outward: Floats

    @classmethod
    def of(
        cls, model: BuildingModel, values: Mapping[str, Floats], inputs: Mapping[str, float]
    ) -> Self:
        """Evaluate at (draws,) values of the parameters, and at one value of each input."""
        plan = model.plan
        node = {name: i for i, name in enumerate(plan.nodes)}
        boundaries = [name for name, _ in plan.boundary]
        boundaries.sort(key=[AMBIENT, *plan.building.boundaries].index)
        count = len(next(iter(values.values())))
        network = np.zeros((count, len(node), len(node)))
        outward = np.zeros((count, len(node), len(boundaries), 2))

        def carry(origin: str, to: str, conductance: Any, kind: int) -> None:
            if (i := node.get(to)) is None:
                return
            network[:, i, i] += conductance
            if origin in node:
                network[:, i, node[origin]] -= conductance
            else:
                outward[:, i, boundaries.index(origin), kind] += conductance

        for link, flow in zip(plan.openings, model.flows(values, inputs), strict=True):
            carry(*link.ends, plan.heat_capacity * np.maximum(flow, 0), AIR)
            carry(*link.ends[::-1], plan.heat_capacity * np.maximum(-flow, 0), AIR)
        for links, kind in ((plan.exchanges, AIR), (plan.walls, FABRIC)):
            for link in links:
                amount = total(link.amount, values, inputs)
                conductance = plan.heat_capacity * amount if kind == AIR else 1 / amount
                carry(*link.ends, conductance, kind)
                carry(*link.ends[::-1], conductance, kind)
        capacities = [total(plan.capacitance[name], values, inputs) for name in node]
        stacked = np.column_stack([np.broadcast_to(each, count) for each in capacities])
        return cls(list(plan.building.zones), boundaries, stacked, network, outward)

    def losses(self) -> Floats:
        """Return each zone's steady loss in W/K, (draws, zones, boundaries, 2).

        All zones are equally warm, and the masses settle in between.
        """
        zones = slice(len(self.zones))
        masses = slice(len(self.zones), None)
        through = -self.network[:, zones, masses] @ np.linalg.pinv(self.network[:, masses, masses])
        indirect = np.einsum("dzm,dmbk->dzbk", through, self.outward[:, masses])
        return np.asarray(self.outward[:, zones] + indirect)

    def time_constants(self) -> Floats:
        """Return (draws, nodes) seconds, the longest first. What never cools has infinity."""
        rates = np.sort(np.linalg.eigvals(self.network / self.capacities[..., None]).real, axis=1)
        with np.errstate(divide="ignore"):
            return np.where(rates > _NEVER * rates[:, -1:], 1 / rates, np.inf)


def steady_network(network: Floats, held: Ints) -> Floats:
    """Reduce K to the nodes that are `held`, once the others have settled (a Schur complement)."""
    free = np.setdiff1d(np.arange(len(network)), held)
    through = network[np.ix_(held, free)] @ np.linalg.pinv(network[np.ix_(free, free)])
    return np.asarray(network[np.ix_(held, held)] - through @ network[np.ix_(free, held)])
