"""Fit a building's heat balance, say what it leaves open, and keep what its what-ifs need."""

from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from attrs import evolve

from seqcal.building.heat import Conductances, heat_figures, metered
from seqcal.building.network import Network
from seqcal.building.quantities import Expression, Term, evaluate
from seqcal.building.resolved import ResolvedBuilding
from seqcal.building.spec import AMBIENT, Building
from seqcal.building.thermostat import HeatHistory
from seqcal.core.diagnostic import Diagnostic
from seqcal.core.priors import Prior
from seqcal.core.series import TimeSeries
from seqcal.engines.kalman.linear_fit import LinearFit
from seqcal.results.result import Result
from seqcal.results.tables import HEAT
from seqcal.util.arrays import Floats
from seqcal.util.text import listed

_FIXED = 0.5  # width of an interval over its mean, up to which a total counts as known
_OPEN = 2.0  # times the total's relative width, from which a part counts as not known
_MATTERS = 0.1  # share of the total that a part may be
_MOST_NAMED = 4

_KEPT_DRAWS = 100
_IN_WATTS = ("W/K", "K/W", "J/K", "m²")


class HeatBalance(NamedTuple):
    """A model of the temperatures alone.

    Attributes
    ----------
    found
        Its inputs that come from the CO2.
    priors
        Of the flows that the CO2 has informed, by name.
    hides_leaks
        Whether some wall stands for the air that leaks past it too.
    follows_air
        Whether a fit of the CO2 came before.
    """

    model: Network
    found: Mapping[str, TimeSeries]
    priors: Mapping[str, Prior]
    hides_leaks: bool
    follows_air: bool

    @classmethod
    def of(cls, building: Building, with_co2: Collection[str] = ()) -> "HeatBalance":
        """Take people and flows as the building gives them. CO2 shows the leaks of some zones."""
        hidden = _leaking_walls(ResolvedBuilding(building, ["temperature"]), set(with_co2))
        tight = {name: evolve(building.zones[name], leakage=0) for name in hidden}
        building = evolve(building, zones={**building.zones, **tight})
        return cls(Network(building, quantities=["temperature"]), {}, {}, bool(hidden), False)


def _leaking_walls(resolved: ResolvedBuilding, counted: set[str]) -> list[str]:
    """List the zones whose default leakage lies beside an inferred wall to the same air.

    Temperatures show only the sum of the two.
    """
    walled = {
        end
        for wall in resolved.walls
        if AMBIENT in wall.ends and any(term.parameter for term in wall.amount)
        for end in wall.ends
    }
    leaks = {link.name for link in resolved.exchanges}
    return [
        name
        for name, zone in resolved.building.zones.items()
        if name in walled - counted and zone.leakage is None and f"leakage[{name}]" in leaks
    ]


def has_known_heat(balance: HeatBalance) -> bool:
    """Say whether anything sets the scale of the watts: else only ratios show in temperatures."""
    resolved = balance.model.resolved
    logged = [term for terms in resolved.heat.values() for term in metered(terms)]
    stated = [
        *resolved.capacitance.values(),
        *(link.amount for link in resolved.links("temperature")),
    ]
    terms = [*logged, *(term for each in [*stated, *resolved.occupancy.values()] for term in each)]
    return any(term.parameter is None and term.weight for term in terms)


def _open_parts(table: pd.DataFrame) -> Iterator[Diagnostic]:
    losses = table[table["parameter"].str.startswith("heat_loss")].set_index("parameter")
    width = (losses["upper"] - losses["lower"]) / losses["mean"]
    if not width["heat_loss"] <= _FIXED:
        return
    is_open = width > max(_FIXED, _OPEN * width["heat_loss"])
    is_open &= losses["upper"] > _MATTERS * losses["mean"]["heat_loss"]
    if is_open.any():
        text = (
            "The readings fix the total heat loss, but not how it divides: "
            f"{listed(list(losses.index[is_open]), _MOST_NAMED)} may be far off."
        )
        yield Diagnostic("parts", text)


def _heat_diagnostics(balance: HeatBalance, table: pd.DataFrame) -> Iterator[Diagnostic]:
    """Yield what the figures in a table of parameters leave open."""
    row = table.set_index("parameter").loc["heat_loss"]
    if not has_known_heat(balance):
        source = (
            "the people and the air that the CO2 showed" if balance.follows_air else "the priors"
        )
        text = (
            f"No heat of known size is logged, so all figures in W/K, J/K and m² rest on {source}. "
            "The time constants do not. A heater's power would fix them."
        )
        yield Diagnostic("scale", text)
    elif not row["informed"] or row["upper"] - row["lower"] > 2 * _FIXED * row["mean"]:
        text = (
            "The readings do not fix the heat loss. That needs some days in which the heating "
            "changes, and with it the difference from outdoors."
        )
        yield Diagnostic("scale", text)
    if balance.hides_leaks:
        text = (
            "Temperatures show the sum of what the fabric and leaking air lose, but not the parts. "
            "The walls to the outside stand for both. A CO2 sensor or a stated `leakage` would "
            "tell them apart."
        )
        yield Diagnostic("parts", text)
    yield from _open_parts(table)


def _history(fit: LinearFit, model: Network) -> HeatHistory:
    """Return what happened, with some draws of the network."""
    resolved = model.resolved
    window = fit.posterior.window
    found = Conductances.of(model, fit.by_name(fit.some_draws(_KEPT_DRAWS)), fit.mean_inputs)
    centre = fit.by_name(fit.centre)

    def series(terms: Expression) -> Floats:
        return np.broadcast_to(evaluate(terms, centre, window.inputs), len(window.times))

    outdoor = resolved.boundary.get((AMBIENT, "temperature"))
    steps = np.where(window.restarts[1:], 0.0, np.diff(window.times))
    return HeatHistory(
        zones=found.zones,
        volumes=np.array([zone.volume for zone in resolved.building.zones.values()]),
        air_capacity=resolved.heat_capacity,
        capacities=found.capacities,
        network=found.network,
        steps=np.append(steps, 0.0),
        temperatures=fit.posterior.filtered(fit.centre).mean[:, : len(found.zones)].copy(),
        heating=np.column_stack([series(metered(resolved.heat[name])) for name in found.zones]),
        outdoor=series(outdoor or (Term(np.nan),)),
    )


def heat_result(
    fit: LinearFit, balance: HeatBalance, stated: Mapping[str, Prior], rng: np.random.Generator
) -> Result:
    """Do as `LinearFit.result`, with the figures of heat. Each kind of diagnostic names heat."""
    derive = partial(heat_figures, balance.model, tells_air=not balance.hides_leaks)
    result = fit.result(derive, stated, rng)
    table = result.parameters
    diagnostics = [*result.diagnostics, *_heat_diagnostics(balance, table)]
    if not (has_known_heat(balance) or balance.follows_air):
        # The priors of the parts narrow each other, which is no knowledge of the watts.
        table = table.assign(informed=table["informed"] & ~table["unit"].isin(_IN_WATTS))
    return evolve(
        result.with_tables(parameters=table),
        diagnostics=[evolve(each, kind=f"{HEAT} {each.kind}") for each in diagnostics],
        about={**result.about, HEAT: result.about},
        arrays={HEAT: _history(fit, balance.model)._asdict()},
    )
