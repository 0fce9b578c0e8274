"""What an engineer asks of each room: is it occupied, and how much fresh air does it get?"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from seqcal.building.plan import Plan
from seqcal.building.quantities import total
from seqcal.core.intervals import interval
from seqcal.util.arrays import Floats
from seqcal.util.times import HOUR

OCCUPIED = 0.5  # people


def room_figures(
    plan: Plan,
    opening_flows: Sequence[Any],
    values: Mapping[str, Floats],
    inputs: Mapping[str, float],
) -> dict[str, Any]:
    """Summarise draws of the parameters as the columns of the `rooms` table."""
    zones = plan.building.zones
    column = {name: i for i, name in enumerate(zones)}
    people, fresh, entering = np.zeros((3, len(zones), len(next(iter(values.values())))))
    for name, terms in plan.occupancy.items():
        people[column[name]] = total(terms, values, inputs)
    ways = [
        (link.ends, flow, -flow) for link, flow in zip(plan.openings, opening_flows, strict=True)
    ]
    for link in plan.exchanges:
        each_way = total(link.amount, values, inputs)
        ways.append((link.ends, each_way, each_way))
    for ends, *flows in ways:
        for (origin, to), flow in zip((ends, ends[::-1]), flows, strict=True):
            if to in zones:
                entering[column[to]] += np.maximum(flow, 0)
                fresh[column[to]] += np.maximum(flow, 0) * (origin not in zones)
    per_hour = HOUR / np.array([zone.volume for zone in zones.values()])
    occupied = people >= OCCUPIED
    lower, upper = interval(fresh.T)
    share = occupied.mean(axis=1)
    each = [
        np.median(1e3 * fresh[i, present] / people[i, present]) if share[i] >= 0.5 else np.nan
        for i, present in enumerate(occupied)
    ]
    return {
        "zone": list(zones),
        "occupancy": people.mean(axis=1),
        "occupied": np.where([bool(terms) for terms in plan.occupancy.values()], share, np.nan),
        "air_changes": per_hour * fresh.mean(axis=1),
        "air_changes_lower": per_hour * lower,
        "air_changes_upper": per_hour * upper,
        "total_air_changes": per_hour * entering.mean(axis=1),
        "litres_per_person": each,
    }
