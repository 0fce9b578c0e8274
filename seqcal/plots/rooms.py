"""The `rooms` table as arrays, with what the data did not inform set apart."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from attrs import frozen

from seqcal.plots.timeline import Timeline
from seqcal.results.run import Run
from seqcal.results.tables import COLUMNS
from seqcal.util.arrays import Bools, Floats


@frozen(eq=False)
class Rooms:
    """Each room in each window.

    Attributes
    ----------
    columns
        The columns of the `rooms` table, each (zones, windows).
    modelled : (zones,)
        Whether the room has an occupancy at all.
    people, occupied : (zones, windows)
        The mean occupancy, and the probability of anyone; NaN where the data did not tell.
    aired : (zones, windows)
        Whether the data informed the room's air from outside, or that was given.
    """

    zones: list[str]
    columns: Mapping[str, Floats]
    modelled: Bools
    people: Floats
    occupied: Floats
    aired: Bools

    @classmethod
    def of(cls, run: Run, timeline: Timeline) -> Self:
        zones, columns = timeline.grid(run.rooms, "zone", COLUMNS["rooms"][3:])
        names, grids = timeline.grid(run.estimates, "parameter", ["informed", "prior_lower"])
        # Only a parameter with a prior has a verdict; what follows from others always passes.
        judged = {
            name: informed == 1
            for name, informed, prior in zip(names, *grids.values(), strict=True)
            if not np.isnan(prior).all()
        }
        described = run.about.get("settings", {}).get("model", {}).get("building", {})
        told, aired = np.ones((2, len(zones), len(timeline.end)), dtype=bool)
        inlets = _inlets(run.about.get("network"))
        free = [verdicts for name, verdicts in judged.items() if name.startswith("airflow")]
        balanced = [np.any(free, axis=0)] if free else []
        for z, zone in enumerate(zones):
            given = described.get("zones", {}).get(zone, {}).get("occupancy")
            shared = given.get("shared") if isinstance(given, dict) else None
            for name in (f"occupancy[{zone}]", f"occupancy_gain[{zone}]", f"shared[{shared}]"):
                if name in judged:
                    told[z] = judged[name]
            verdicts = []
            for link in inlets.get(zone, ()):
                own = [judged[n] for n in (link, link.replace("[", "_gain[", 1)) if n in judged]
                verdicts += own or (balanced if link.startswith("airflow") else [])
            if verdicts:
                aired[z] = np.any(verdicts, axis=0)
        modelled = np.isfinite(columns["occupied"]).sum(axis=1) > 0
        told &= modelled[:, None]
        people, occupied = (np.where(told, columns[c], np.nan) for c in ("occupancy", "occupied"))
        return cls(zones, columns, modelled, people, occupied, aired)


def _inlets(network: Mapping[str, Any] | None) -> dict[str, list[str]]:
    """List each zone's air links to a boundary."""
    inlets: dict[str, list[str]] = {}
    for link in [*network["openings"], *network["exchanges"]] if network else ():
        inside = [end for end in link["between"] if network and end in network["volumes"]]
        if len(inside) == 1:
            inlets.setdefault(inside[0], []).append(link["parameter"])
    return inlets
