"""Numbers that the equations accept, but that no building has: mostly a wrong unit."""

from collections.abc import Iterator

from seqcal.building.plan import Link, Plan
from seqcal.building.quantities import Term
from seqcal.building.spec import Building, Column, UnstatedGain
from seqcal.core.column_rules import Ceiling, ColumnRules
from seqcal.logs.rates import FLOW, POWER, RATES, SI, rate_unit
from seqcal.logs.units import header_unit, is_unit
from seqcal.util.errors import InputError

_MOST_AIR_CHANGES = 100.0  # in an hour; a clean room has up to 60
_SMALLEST_ROOM = 1.0  # m³
_SMALL_FLOW = 0.05  # m³/s, which a fan in a scale model can reach at any rate of air change
# The standard atmosphere: pressure falls as (1 - lapse * metres) ** power.
_LAPSE = 2.25577e-5
_POWER = 5.25588


def is_room_sized(building: Building) -> bool:
    """Tell a building from a scale model, which the defaults do not suit."""
    return max(zone.volume for zone in building.zones.values()) >= _SMALLEST_ROOM


def _rate_columns(building: Building) -> Iterator[tuple[Column, str]]:
    """Yield each use of a column as a power or as a flow."""
    nodes = [*building.zones.values(), *building.masses.values()]
    powers = [building.person.heat, *(value for node in nodes for value in node.heat)]
    flows = [edge.airflow for edge in building.openings]
    flows += [edge.airflow for edge in building.exchanges]
    flows += [zone.leakage for zone in building.zones.values()]
    for quantity, values in ((POWER, powers), (FLOW, flows)):
        yield from ((value, quantity) for value in values if isinstance(value, Column))


def _rate_quantities(plan: Plan) -> dict[str, str]:
    """Find the powers and flows that have no gain, and so follow their headers."""
    uses = [use for use in _rate_columns(plan.building) if use[0].column in plan.inputs]
    as_logged = {u.column for u, _ in uses if u.offset or not isinstance(u.gain, UnstatedGain)}
    unstated = {use.column: kind for use, kind in uses if isinstance(use.gain, UnstatedGain)}
    for column in as_logged & unstated.keys():
        unit = rate_unit(column)
        if (factor := RATES[unstated.pop(column)].get(unit or "", 1.0)) != 1:
            raise InputError(
                f"column '{column}' has an offset or a gain in one place, so it is read as logged. "
                f"Give it a gain in every place: {factor:.6g} converts {unit}."
            )
    return unstated


def column_quantities(plan: Plan) -> dict[str, str]:
    """Say what the columns measure, so that the reader converts and checks them."""
    known = {
        column: output.quantity
        for output in plan.outputs
        for column in plan.nodes[output.zone].columns(output.quantity)
    }
    for quantity in plan.quantities:
        value = getattr(plan.building.ambient, quantity)
        if isinstance(value, Column) and value.gain == 1 and value.column in plan.inputs:
            known[value.column] = quantity
    return _rate_quantities(plan) | known


def _flows(plan: Plan) -> Iterator[tuple[Link, Term, float, float]]:
    """Yield each given airflow, its typical size, and the most that its zones could take."""
    medians = {
        parameter.name: parameter.prior.summary_statistics.median for parameter in plan.parameters
    }
    for link in plan.openings + plan.exchanges:
        volume = max(plan.building.zones[name].volume for name in plan.inside(link.ends))
        most = max(_SMALL_FLOW, _MOST_AIR_CHANGES * volume / 3600)
        sizes = [abs(term.weight * medians.get(term.parameter or "", 1.0)) for term in link.amount]
        if sizes:  # a second term is a column's offset
            yield link, link.amount[0], sizes[0], most + sum(sizes[1:])


def _ceilings(plan: Plan) -> dict[str, Ceiling]:
    """Return the largest credible value of each column that drives a flow."""
    return {
        term.column: Ceiling(
            most / size,
            f"Column '{term.column}' makes {link.name} more than {_MOST_AIR_CHANGES:g} air changes "
            "an hour. Its gain must turn it into m³/s: 0.000278 for m³/h, 0.001 for L/s, or a "
            "hundredth of the full flow for a percentage.",
        )
        for link, term, size, most in _flows(plan)
        if term.column is not None and size > 0
    }


def _unit_doubts(plan: Plan) -> Iterator[str]:
    """Point out a power or a flow with no gain whose name states a unit of something else."""
    for column, quantity in _rate_quantities(plan).items():
        unit = rate_unit(column) or header_unit(column)
        if unit and unit not in RATES[quantity] and is_unit(unit):
            yield (
                f"Column '{column}' seems to be in {unit}, but is taken as {SI[quantity]}. If "
                "that is wrong, give it a `gain` in the building file."
            )


def _doubts(plan: Plan) -> list[str]:
    """Return warnings about the building itself."""
    notes = [
        f"{link.name} is about {size:.3g} m³/s, more than {_MOST_AIR_CHANGES:g} air changes an "
        "hour. Divide m³/h by 3600, and L/s by 1000."
        for link, term, size, most in _flows(plan)
        if term.column is None and size > most
    ]
    return notes + [
        f"{link.name} is always zero, since the air has no other way back. For an open door or "
        "window, use an exchange."
        for link, causes in zip(plan.openings, plan.topology.causes, strict=True)
        if not causes
    ]


def pressure_ratio(altitude: float) -> float:
    """Return the air's pressure at this many metres, over that at sea level."""
    return float((1 - _LAPSE * altitude) ** _POWER)


def column_rules(plan: Plan) -> ColumnRules:
    """Say how a building's columns are to be checked."""
    sensors = [output for output in plan.outputs if output.column]
    zones = plan.building.zones.values()
    thinning = pressure_ratio(plan.building.altitude)
    return ColumnRules(
        column_quantities(plan),
        plan.floors,
        _ceilings(plan),
        [*_doubts(plan), *_unit_doubts(plan)],
        twins={str(s.column): plan.nodes[s.zone].columns(s.quantity)[1:] for s in sensors},
        scales={str(s.column): 1 / thinning for s in sensors if s.quantity == "co2"},
        signals=list(dict.fromkeys(column for zone in zones for column in zone.evidence.values())),
    )
