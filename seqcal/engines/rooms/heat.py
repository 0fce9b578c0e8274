"""Give a heat balance the people and the air that the CO2 showed."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from attrs import evolve

from seqcal.building.network import Network
from seqcal.building.resolved import ResolvedBuilding
from seqcal.building.spec import AMBIENT, Building, Column, Exchange, Shared
from seqcal.core.model import Parameter
from seqcal.core.priors import LogNormal, Normal, Prior
from seqcal.core.series import TimeSeries
from seqcal.engines.kalman.heat import HeatBalance
from seqcal.engines.rooms.hindsight import Hindsight
from seqcal.util.arrays import Floats
from seqcal.util.times import HOUR

_MARK = "\0"  # which no column of a log has in its name

# How far the CO2 may mislead about a count or an airflow, beyond what its own draws say.
_PEOPLE_FACTOR = LogNormal(1, 1.3)
_AIRING_FACTOR = LogNormal(1, 1.3)
_AIR_ERROR = 0.15
_AIRING_STEP = 0.1  # air changes an hour; rounded so, neighbouring rows share their matrices


def found_column(name: str) -> str:
    """Name the input that holds what the CO2 showed of an occupancy or a flow."""
    return _MARK + name


def _measured(name: str) -> Column:
    return Column(found_column(name))


def heat_network(resolved: ResolvedBuilding) -> Network:
    """Return the heat balance alone. People and flows are inputs, if they carry heat at all."""
    building = resolved.building
    leaking = {link.name for link in resolved.exchanges}

    def zone_inputs(name: str) -> Mapping[str, Any]:
        if not resolved.coupled:
            return {"occupancy": 0, "leakage": 0}
        leakage = f"leakage[{name}]"
        return {
            "occupancy": _measured(f"occupancy[{name}]"),
            "leakage": _measured(leakage) if leakage in leaking else 0,
        }

    exchanges = [
        evolve(exchange, airflow=_measured(link.name))
        for exchange, link in zip(building.exchanges, resolved.exchanges, strict=False)
    ]
    openings = [
        evolve(opening, airflow=_measured(link.name) if link.amount else None)
        for opening, link in zip(building.openings, resolved.openings, strict=True)
    ]
    heated = evolve(
        building,
        zones={name: evolve(zone, **zone_inputs(name)) for name, zone in building.zones.items()},
        exchanges=exchanges if resolved.coupled else (),
        openings=openings if resolved.coupled else (),
    )
    return Network(heated, quantities=["temperature"])


def _widened(parameter: Parameter, draws: Floats) -> Prior:
    lower, upper, _, _ = parameter.prior.summary_statistics
    if lower >= 0 and (draws > 0).all():
        logs = np.log(draws)
        factor = math.exp(math.hypot(logs.std(), _AIR_ERROR))
        return LogNormal(math.exp(logs.mean()), factor, lower, upper)
    sd = math.hypot(draws.std(), _AIR_ERROR * draws.mean())
    return Normal(draws.mean(), sd, lower, upper)


def _with_use(building: Building, air: Hindsight) -> tuple[Building, dict[str, TimeSeries]]:
    """Give people, airing and the doors' flows as measured inputs, each with a factor."""
    zones = dict(building.zones)
    exchanges = list(building.exchanges)
    factors = dict(building.parameters)
    found = {}

    def measured(name: str, series: TimeSeries, prior: Prior, scale: float) -> Column:
        factors[name] = prior
        found[found_column(name)] = series
        return Column(found_column(name), Shared(name, scale))

    description = air.description
    means = description.medians | {name: each.draws.mean() for name, each in air.parameters.items()}
    places = {link.name: place for place, link in enumerate(description.resolved.exchanges)}
    for door, track in air.links.tracks():
        step = _AIRING_STEP * door.room.volume / HOUR
        steps = TimeSeries.of(track.starts, step * np.round(track.mean.astype(float) / step))
        flow = measured(f"door {door.name}", steps, _AIRING_FACTOR, 1.0)
        exchanges[places[door.name]] = evolve(exchanges[places[door.name]], airflow=flow)
    for name, (people, all_air) in air.uses().items():
        room = description.rooms[name]
        zone = zones[name]
        if room.people is None:
            occupancy = measured(f"people in {name}", people, _PEOPLE_FACTOR, 1.0)
            zone = evolve(zone, occupancy=occupancy)
        described = room.air_changes(room.outside, means, air.book.inputs(room, all_air.times))
        steps = np.round(np.fmax(all_air.values - described, 0) / _AIRING_STEP)
        airing = all_air._replace(values=_AIRING_STEP * steps)
        if airing.values.any():
            flow = measured(f"airing of {name}", airing, _AIRING_FACTOR, zone.volume / HOUR)
            exchanges.append(Exchange((AMBIENT, name), flow))
        if zone.leakage is None and (leak := f"leakage[{name}]") in description.priors:
            # Stated, so that the airing does not change which default it gets.
            zone = evolve(zone, leakage=description.priors[leak])
        zones[name] = zone
    return evolve(building, zones=zones, exchanges=exchanges, parameters=factors), found


def heat_balance_after(building: Building, air: Hindsight) -> HeatBalance:
    """Derive the heat balance of a fit, with the posterior of each flow as its prior."""
    building, found = _with_use(building, air)
    balance = HeatBalance.of(building, set(air.uses()))
    draws = {name: each.draws for name, each in air.parameters.items()}
    parameters = balance.model.parameters
    priors = {p.name: _widened(p, draws[p.name]) for p in parameters if p.name in draws}
    return balance._replace(found=found, priors=priors, follows_air=True)
