"""The figures that follow from a heat balance: heat loss, time constants, capacity and sun."""

import re
from collections.abc import Mapping

import numpy as np

from seqcal.building.base import BuildingModel
from seqcal.building.quantities import Sum, Term, total
from seqcal.core.model import Derived
from seqcal.heat.conductances import AIR, FABRIC, Conductances
from seqcal.util.arrays import Floats
from seqcal.util.times import HOUR

_SUNSHINE = re.compile(
    r"(?<![a-z])(sun|sol(ar|rad|(?![a-z]))|irradia|insolation|ghi(?![a-z]))|w\s*/\s*m\^?[2²]",
    re.IGNORECASE,
)


def is_sunshine(term: Term) -> bool:
    """Tell irradiance by its column's name or unit. Without a gain, a column is in watts."""
    has_gain = term.parameter is not None or term.weight != 1
    return has_gain and bool(_SUNSHINE.search(term.column or ""))


def metered(terms: Sum) -> Sum:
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
        f"solar_aperture[{name}]": zeros + total(sunlit, values, one_watt)
        for name, terms in model.plan.heat.items()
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
