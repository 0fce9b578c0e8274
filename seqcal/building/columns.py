"""What a building says of the columns that it reads: their units and their plausible values."""

from collections.abc import Iterator, Mapping

from attrs import evolve

from seqcal.building.mass_balance import pressure_ratio
from seqcal.building.quantities import Term
from seqcal.building.resolved import Link, ResolvedBuilding
from seqcal.building.spec import Building, Column, UnstatedGain
from seqcal.core.model import Ceiling, ColumnRules
from seqcal.logs.measures import ERROR_CODES, plausible_range
from seqcal.util.errors import InputError
from seqcal.util.units import FLOW, POWER, RATES, SI, STANDARD, header_unit, is_unit, rate_unit

_MOST_AIR_CHANGES = 100.0  # in an hour; a clean room has up to 60
_SMALLEST_ROOM = 1.0  # m³
_SMALL_FLOW = 0.05  # m³/s, which a fan in a scale model can reach at any rate of air change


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


def _rate_quantities(resolved: ResolvedBuilding) -> dict[str, str]:
    """Find the powers and flows that have no gain, and so follow their headers."""
    uses = [use for use in _rate_columns(resolved.building) if use[0].column in resolved.inputs]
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


def column_quantities(resolved: ResolvedBuilding) -> dict[str, str]:
    """Say what the columns measure, so that the reader converts and checks them."""
    known = {
        column: output.quantity
        for output in resolved.outputs
        for column in resolved.nodes[output.zone].columns(output.quantity)
    }
    for quantity in resolved.quantities:
        value = getattr(resolved.building.ambient, quantity)
        if isinstance(value, Column) and value.gain == 1 and value.column in resolved.inputs:
            known[value.column] = quantity
    return _rate_quantities(resolved) | known


def _flows(resolved: ResolvedBuilding) -> Iterator[tuple[Link, Term, float, float]]:
    """Yield each given airflow, its typical size, and the most that its zones could take."""
    medians = {
        parameter.name: parameter.prior.summary_statistics.median
        for parameter in resolved.parameters
    }
    for link in resolved.openings + resolved.exchanges:
        volume = max(resolved.building.zones[name].volume for name in resolved.inside(link.ends))
        most = max(_SMALL_FLOW, _MOST_AIR_CHANGES * volume / 3600)
        sizes = [abs(term.weight * medians.get(term.parameter or "", 1.0)) for term in link.amount]
        if sizes:  # a second term is a column's offset
            yield link, link.amount[0], sizes[0], most + sum(sizes[1:])


def _ceilings(resolved: ResolvedBuilding) -> dict[str, Ceiling]:
    """Return the largest credible value of each column that drives a flow."""
    return {
        term.column: Ceiling(
            most / size,
            f"Column '{term.column}' makes {link.name} more than {_MOST_AIR_CHANGES:g} air changes "
            "an hour. Its gain must turn it into m³/s: 0.000278 for m³/h, 0.001 for L/s, or a "
            "hundredth of the full flow for a percentage.",
        )
        for link, term, size, most in _flows(resolved)
        if term.column is not None and size > 0
    }


def _unit_doubts(resolved: ResolvedBuilding) -> Iterator[str]:
    """Point out a power or a flow with no gain whose name states a unit of something else."""
    for column, quantity in _rate_quantities(resolved).items():
        unit = rate_unit(column) or header_unit(column)
        if unit and unit not in RATES[quantity] and is_unit(unit):
            yield (
                f"Column '{column}' seems to be in {unit}, but is taken as {SI[quantity]}. If "
                "that is wrong, give it a `gain` in the building file."
            )


def _doubts(resolved: ResolvedBuilding) -> list[str]:
    """Return warnings about the building itself."""
    notes = [
        f"{link.name} is about {size:.3g} m³/s, more than {_MOST_AIR_CHANGES:g} air changes an "
        "hour. Divide m³/h by 3600, and L/s by 1000."
        for link, term, size, most in _flows(resolved)
        if term.column is None and size > most
    ]
    return notes + [
        f"{link.name} is always zero, since the air has no other way back. For an open door or "
        "window, use an exchange."
        for link, causes in zip(resolved.openings, resolved.topology.causes, strict=True)
        if not causes
    ]


def quantity_rules(quantities: Mapping[str, str]) -> ColumnRules:
    """Return the rules that follow from what some columns measure."""
    ranges = {name: plausible_range(name, q) for name, q in quantities.items() if q in STANDARD}
    return ColumnRules(
        quantities=quantities, converted=quantities, ranges=ranges, error_codes=ERROR_CODES
    )


def _boundary_quantities(building: Building) -> dict[str, str]:
    boundaries = (building.ambient, *building.boundaries.values())
    values = [(getattr(each, quantity), quantity) for each in boundaries for quantity in STANDARD]
    return {value.column: quantity for value, quantity in values if isinstance(value, Column)}


def column_rules(resolved: ResolvedBuilding) -> ColumnRules:
    """Say how a building's columns are to be checked."""
    sensors = [output for output in resolved.outputs if output.column]
    zones = resolved.building.zones.values()
    thinning = 1.0 if resolved.building.compensated else pressure_ratio(resolved.building.altitude)
    quantities = column_quantities(resolved)
    inputs: dict[str, str | None] = dict.fromkeys(resolved.inputs)
    return evolve(
        quantity_rules(quantities),
        converted=inputs | _boundary_quantities(resolved.building) | quantities,
        floors=resolved.floors,
        ceilings=_ceilings(resolved),
        doubts=[*_doubts(resolved), *_unit_doubts(resolved)],
        redundant={str(s.column): resolved.nodes[s.zone].columns(s.quantity)[1:] for s in sensors},
        scales={str(s.column): 1 / thinning for s in sensors if s.quantity == "co2"},
        signals=list(dict.fromkeys(column for zone in zones for column in zone.evidence.values())),
    )
