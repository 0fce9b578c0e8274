"""The heat balance that `fit` estimates, with the people and the air that the CO2 showed."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from attrs import evolve

from seqcal.building.network import Network
from seqcal.building.plan import Plan
from seqcal.building.spec import AMBIENT, Building, Column, Exchange, Shared
from seqcal.core.model import Parameter
from seqcal.core.priors import LogNormal, Normal, Prior
from seqcal.following.heat import found_column
from seqcal.greybox.series import TimeSeries
from seqcal.switching.air_fit import AirFit
from seqcal.switching.tables import Use
from seqcal.util.arrays import Floats
from seqcal.util.times import HOUR

# How far the CO2 may mislead about a count or an airflow, beyond what its own draws say.
_PEOPLE_FACTOR = LogNormal(1, 1.3)
_AIRING_FACTOR = LogNormal(1, 1.3)
_AIR_ERROR = 0.15
_AIRING_STEP = 0.05  # air changes an hour; rounded so, neighbouring rows share their matrices

LaterUse = dict[str, tuple[Floats, Use]]
"""For each room that is forecast: some times, and the use that is expected up to each."""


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


def _leaking_walls(plan: Plan, counted: set[str]) -> list[str]:
    """List the zones whose default leakage lies beside an inferred wall to the same air.

    Temperatures show only the sum of the two.
    """
    walled = {
        end
        for wall in plan.walls
        if AMBIENT in wall.ends and any(term.parameter for term in wall.amount)
        for end in wall.ends
    }
    leaks = {link.name for link in plan.exchanges}
    return [
        name
        for name, zone in plan.building.zones.items()
        if name in walled - counted and zone.leakage is None and f"leakage[{name}]" in leaks
    ]


def _widened(parameter: Parameter, draws: Floats) -> Prior:
    lower, upper, _, _ = parameter.prior.summary_statistics
    if lower >= 0 and (draws > 0).all():
        logs = np.log(draws)
        factor = math.exp(math.hypot(logs.std(), _AIR_ERROR))
        return LogNormal(math.exp(logs.mean()), factor, lower, upper)
    sd = math.hypot(draws.std(), _AIR_ERROR * draws.mean())
    return Normal(draws.mean(), sd, lower, upper)


def _use_series(air: AirFit, name: str, later: tuple[Floats, Use] | None) -> list[TimeSeries]:
    times = air.posed.grid.labels
    use = air.tracks[name].use
    assert use is not None
    if later is None:
        return [TimeSeries(times, values) for values in use]
    # What is expected up to a time holds from the one before.
    times = np.append(times, later[0][:-1])
    pairs = zip(use, later[1], strict=True)
    return [TimeSeries(times, np.append(past[:-1], ahead)) for past, ahead in pairs]


def _with_use(
    building: Building, air: AirFit, later: LaterUse
) -> tuple[Building, dict[str, TimeSeries]]:
    """Give each room its people and its airing as measured inputs, each with a factor."""
    zones = dict(building.zones)
    exchanges = list(building.exchanges)
    factors = dict(building.parameters)
    found = {}

    def measured(name: str, series: TimeSeries, prior: Prior, scale: float) -> Column:
        factors[name] = prior
        found[found_column(name)] = series
        return Column(found_column(name), Shared(name, scale))

    leaks = {link.name for link in air.posed.plan.exchanges}
    for name in air.posed.sensed:
        people, airing = _use_series(air, name, later.get(name))
        zone = zones[name]
        if not air.posed.states_people(name):
            occupancy = measured(f"people in {name}", people, _PEOPLE_FACTOR, 1.0)
            zone = evolve(zone, occupancy=occupancy)
        airing = airing._replace(values=_AIRING_STEP * np.round(airing.values / _AIRING_STEP))
        if airing.values.any():
            flow = measured(f"airing of {name}", airing, _AIRING_FACTOR, zone.volume / HOUR)
            exchanges.append(Exchange((AMBIENT, name), flow))
        if zone.leakage is None and (leak := f"leakage[{name}]") in leaks:
            # Stated, so that the airing does not change which default it gets.
            zone = evolve(zone, leakage=air.posed.unknowns[leak].prior)
        zones[name] = zone
    return evolve(building, zones=zones, exchanges=exchanges, parameters=factors), found


def balance_of(building: Building, air: AirFit | None, later: LaterUse) -> HeatBalance:
    """Derive the model. Without a fit of the `air`, people and flows are as the building says."""
    found: dict[str, TimeSeries] = {}
    if air is not None:
        building, found = _with_use(building, air, later)
    merged = _leaking_walls(Plan(building, ["temperature"]), set(air.posed.sensed if air else ()))
    tight = {name: evolve(building.zones[name], leakage=0) for name in merged}
    model = Network(evolve(building, zones={**building.zones, **tight}), quantities=["temperature"])
    draws = air.draws() if air else {}
    priors = {p.name: _widened(p, draws[p.name]) for p in model.parameters if p.name in draws}
    return HeatBalance(model, found, priors, bool(merged), air is not None)
