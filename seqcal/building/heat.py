"""A heat balance as conductances and capacities, and the figures that follow from them."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from seqcal.building.model import BuildingModel
from seqcal.building.quantities import Expression, Term, evaluate
from seqcal.building.resolved import ResolvedBuilding
from seqcal.building.spec import AMBIENT
from seqcal.core.model import Derived
from seqcal.util.arrays import Floats, Ints
from seqcal.util.times import HOUR

FABRIC, AIR = range(2)
_NEVER = 1e-12  # of the fastest rate

_SUNSHINE = re.compile(
    r"(?<![a-z])(sun|sol(ar|rad|(?![a-z]))|irradia|insolation|ghi(?![a-z]))|w\s*/\s*m\^?[2²]",
    re.IGNORECASE,
)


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
        resolved = model.resolved
        node = {name: i for i, name in enumerate(resolved.nodes)}
        boundaries = [name for name, _ in resolved.boundary]
        boundaries.sort(key=[AMBIENT, *resolved.building.boundaries].index)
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

        for link, flow in zip(resolved.openings, model.flows(values, inputs), strict=True):
            carry(*link.ends, resolved.heat_capacity * np.maximum(flow, 0), AIR)
            carry(*link.ends[::-1], resolved.heat_capacity * np.maximum(-flow, 0), AIR)
        for links, kind in ((resolved.exchanges, AIR), (resolved.walls, FABRIC)):
            for link in links:
                amount = evaluate(link.amount, values, inputs)
                conductance = resolved.heat_capacity * amount if kind == AIR else 1 / amount
                carry(*link.ends, conductance, kind)
                carry(*link.ends[::-1], conductance, kind)
        capacities = [evaluate(resolved.capacitance[name], values, inputs) for name in node]
        stacked = np.column_stack([np.broadcast_to(each, count) for each in capacities])
        return cls(list(resolved.building.zones), boundaries, stacked, network, outward)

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


def is_sunshine(term: Term) -> bool:
    """Tell irradiance by its column's name or unit. Without a gain, a column is in watts."""
    has_gain = term.parameter is not None or term.weight != 1
    return has_gain and bool(_SUNSHINE.search(term.column or ""))


def metered(terms: Expression) -> Expression:
    """Keep the heat that is logged, and is not sunshine."""
    return tuple(term for term in terms if term.column is not None and not is_sunshine(term))


def _heat_losses(found: Conductances, tells_air: bool) -> dict[str, Floats]:
    losses = found.losses()
    figures = {"heat_loss": losses.sum(axis=(1, 2, 3))}
    if tells_air and losses[..., AIR].any() and losses[..., FABRIC].any():
        figures["heat_loss_fabric"] = losses[..., FABRIC].sum(axis=(1, 2))
        figures["heat_loss_air"] = losses[..., AIR].sum(axis=(1, 2))
    paths = losses.sum(axis=3)
    for b, boundary in enumerate(found.boundaries):
        figures[f"heat_loss[to {boundary}]"] = paths[:, :, b].sum(axis=1)
    for z, zone in enumerate(found.zones):
        figures[f"heat_loss[{zone}]"] = paths[:, z].sum(axis=1)
        for b, boundary in enumerate(found.boundaries):
            if min(paths.shape[1:]) > 1 and paths[:, z, b].any():
                figures[f"heat_loss[{zone} to {boundary}]"] = paths[:, z, b]
    return figures


def _apertures(model: BuildingModel, values: Mapping[str, Floats]) -> dict[str, Floats]:
    zeros = np.zeros(len(next(iter(values.values()))))
    one_watt = dict.fromkeys(model.inputs, 1.0)
    own = {
        f"solar_aperture[{name}]": zeros + evaluate(sunlit, values, one_watt)
        for name, terms in model.resolved.heat.items()
        if (sunlit := tuple(filter(is_sunshine, terms)))
    }
    return {"solar_aperture": sum(own.values(), zeros), **own} if own else {}


def heat_figures(
    model: BuildingModel, values: Mapping[str, Floats], inputs: Mapping[str, float], tells_air: bool
) -> Derived:
    """Work out each figure for (draws,) values of the parameters, at the inputs' means.

    Unless `tells_air`, the loss is not divided into fabric and air.
    """
    found = Conductances.of(model, values, inputs)
    figures = {name: ("W/K", each) for name, each in _heat_losses(found, tells_air).items()}
    finite = [each for each in found.time_constants().T if np.isfinite(each).all()]
    figures |= {f"time_constant[{i + 1}]": ("h", each / HOUR) for i, each in enumerate(finite)}
    figures["heat_capacity"] = ("J/K", found.capacities.sum(axis=1))
    return figures | {name: ("m²", each) for name, each in _apertures(model, values).items()}


def has_heat_balance(resolved: ResolvedBuilding) -> bool:
    """Say whether the building file says enough of heat for a balance to be worth fitting."""
    building = resolved.building
    zones = building.zones.values()
    stated = any(zone.heat or zone.unlogged_heat is not None for zone in zones)
    stated |= bool(building.walls or building.masses) or resolved.coupled
    return stated and any(node.columns("temperature") for node in resolved.nodes.values())
