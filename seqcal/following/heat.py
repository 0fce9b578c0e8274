"""The heat balance of ordinary rooms, with the people and the air that their CO2 showed."""

from collections.abc import Mapping
from typing import Any

from attrs import evolve

from seqcal.building.network import Network
from seqcal.building.plan import Plan
from seqcal.building.spec import Column

_MARK = "\0"  # which no column of a log has in its name


def is_described(plan: Plan) -> bool:
    """Say whether the building file says enough of heat for a balance to be worth fitting."""
    building = plan.building
    zones = building.zones.values()
    stated = any(zone.heat or zone.unlogged_heat is not None for zone in zones)
    stated |= bool(building.walls or building.masses) or plan.coupled
    return stated and any(node.columns("temperature") for node in plan.nodes.values())


def found_column(name: str) -> str:
    """Name the input that holds what the filter found of an occupancy or a flow."""
    return _MARK + name


def _measured(name: str) -> Column:
    return Column(found_column(name))


def heat_network(plan: Plan) -> Network:
    """Return the heat balance alone. People and flows are inputs, if they carry heat at all."""
    building = plan.building
    leaking = {link.name for link in plan.exchanges}

    def zone_inputs(name: str) -> Mapping[str, Any]:
        if not plan.coupled:
            return {"occupancy": 0, "leakage": 0}
        leakage = f"leakage[{name}]"
        return {
            "occupancy": _measured(f"occupancy[{name}]"),
            "leakage": _measured(leakage) if leakage in leaking else 0,
        }

    exchanges = [
        evolve(exchange, airflow=_measured(link.name))
        for exchange, link in zip(building.exchanges, plan.exchanges, strict=False)
    ]
    openings = [
        evolve(opening, airflow=_measured(link.name) if link.amount else None)
        for opening, link in zip(building.openings, plan.openings, strict=True)
    ]
    heated = evolve(
        building,
        zones={name: evolve(zone, **zone_inputs(name)) for name, zone in building.zones.items()},
        exchanges=exchanges if plan.coupled else (),
        openings=openings if plan.coupled else (),
    )
    return Network(heated, quantities=["temperature"])
