"""The ways by which air enters each zone, with every flow as a sum of terms."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve

from seqcal.building.plan import Plan
from seqcal.building.quantities import Sum, Term, total


class Inflow(NamedTuple):
    """Air from a zone or a boundary, in m³/s. It flows only while the sum is positive."""

    origin: str
    amount: Sum

    def flow(self, values: Mapping[str, Any], inputs: Mapping[str, Any]) -> Any:
        return np.maximum(total(self.amount, values, inputs), 0.0)


def scaled(terms: Sum, factor: float) -> Sum:
    return tuple(evolve(term, weight=factor * term.weight) for term in terms)


def _merged(terms: Sum) -> Sum:
    weights: dict[tuple[str | None, str | None], float] = defaultdict(float)
    for term in terms:
        weights[term.parameter, term.column] += term.weight
    return tuple(Term(weight, *factors) for factors, weight in weights.items() if weight)


def _can_be_positive(terms: Sum, lowest: Mapping[str, float]) -> bool:
    return any(
        term.weight > 0 or term.column or (term.parameter and lowest[term.parameter] < 0)
        for term in terms
    )


def inflows_of(plan: Plan) -> dict[str, list[Inflow]]:
    """List each zone's inflows. Those through dependent openings follow from mass balance."""
    amounts = [link.amount for link in plan.openings]
    for to, origin, sign in plan.topology.transfers:
        amounts[to] = _merged(amounts[to] + scaled(amounts[origin], sign))
    ways = [
        (link.ends, amount, scaled(amount, -1))
        for link, amount in zip(plan.openings, amounts, strict=True)
    ]
    ways += [(link.ends, link.amount, link.amount) for link in plan.exchanges]
    lowest = {each.name: each.prior.summary_statistics.lower for each in plan.parameters}
    inflows: dict[str, list[Inflow]] = {name: [] for name in plan.building.zones}
    for ends, forward, backward in ways:
        for (source, zone), amount in ((ends, forward), (ends[::-1], backward)):
            if zone in inflows and _can_be_positive(amount, lowest):
                inflows[zone].append(Inflow(source, amount))
    return inflows
