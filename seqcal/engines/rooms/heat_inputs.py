"""Gather what a building describes of each room's heat, as `heat_evidence.py` reads it."""

from collections.abc import Mapping
from typing import NamedTuple

from seqcal.building.heat import has_heat_balance
from seqcal.building.quantities import Expression, evaluate
from seqcal.building.resolved import ResolvedBuilding
from seqcal.building.spec import AMBIENT
from seqcal.core.priors import Prior
from seqcal.engines.rooms.observations import HeatFacts
from seqcal.engines.rooms.stated import StatedValues
from seqcal.util.times import HOUR

_KNOWN_GAIN = 0.25  # sd of its logarithm, up to which a column counts as metered heat


class HeatInputs(NamedTuple):
    """The sums and the thermometers behind a room's series of heat.

    Attributes
    ----------
    sums
        Of the series `heating`, `gains` and `outdoor_temperature`, where the building has them.
    thermometers
        The columns that are averaged for `temperature` and `neighbour_temperature`.
    medians
        Of the parameters in the sums.
    """

    facts: HeatFacts
    sums: Mapping[str, Expression]
    thermometers: Mapping[str, list[str]]
    medians: Mapping[str, float]


def heat_inputs(resolved: ResolvedBuilding, priors: Mapping[str, Prior]) -> dict[str, HeatInputs]:
    """List the zones whose temperature can tell of people: it is read, and people warm them."""
    if not (has_heat_balance(resolved) and resolved.coupled):
        return {}
    values = StatedValues(resolved, priors)
    beside: dict[str, list[str]] = {name: [] for name in resolved.nodes}
    for link in resolved.links("temperature"):
        for end, other in (link.ends, link.ends[::-1]):
            beside.get(end, []).append(other)
    found = {}
    for name, zone in resolved.building.zones.items():
        person, capacitance = resolved.person["temperature"], resolved.capacitance[name]
        if not zone.columns("temperature") or any(term.column for term in person + capacitance):
            continue
        watts, capacity = (
            float(evaluate(terms, values.medians, {})) for terms in (person, capacitance)
        )
        if not watts:
            continue
        others = list(dict.fromkeys(beside[name]))
        logged = tuple(term for term in resolved.heat[name] if term.column)
        metered = tuple(term for term in logged if values.spread([term]) <= _KNOWN_GAIN)
        in_masses = [
            t
            for other in others
            if other in resolved.building.masses
            for t in resolved.heat[other]
            if t.column
        ]
        outdoor = resolved.boundary.get((AMBIENT, "temperature"), ())
        sums = {
            "heating": metered,
            "gains": (*(term for term in logged if term not in metered), *in_masses),
            "outdoor_temperature": outdoor
            * (not any(t.parameter and not t.column for t in outdoor)),
        }
        across = [
            c
            for other in resolved.inside(others)
            for c in resolved.nodes[other].columns("temperature")[:1]
        ]
        thermometers = {
            "temperature": [zone.columns("temperature")[0]],
            "neighbour_temperature": across,
        }
        found[name] = HeatInputs(
            HeatFacts(capacity / HOUR, values.spread(capacitance), watts, values.spread(person)),
            {series: terms for series, terms in sums.items() if terms},
            {series: columns for series, columns in thermometers.items() if columns},
            values.medians,
        )
    return found
