"""The data from which the page draws a run's windows."""

from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from attrs import asdict

from seqcal.plots.layout import arrange
from seqcal.plots.names import kind_of, place_of, rank, words
from seqcal.plots.timeline import Timeline
from seqcal.report.account import Account
from seqcal.report.curves import curves, spread
from seqcal.report.packing import PackedArray
from seqcal.results.tables import FIT_ERROR, FORECAST_ERROR
from seqcal.util.arrays import Ints

_BUDGET = 400_000  # numbers in the tracks
_MOST_NODES = 24  # in a drawing of the whole network; beyond that, the page shows a zone's links
_ESTIMATE = ["mean", "lower", "upper", "informed"]


def payload(account: Account) -> dict[str, Any]:
    """Gather it all. Times are seconds, and `windows` refers to positions in the run."""
    run = account.run
    timeline = account.timeline
    rooms = account.rooms
    shown = curves(run, timeline, [d.position for d in account.doubts if d.position is not None])
    zones = list(dict.fromkeys([*rooms.zones, *(zone for zone, _ in shown["outputs"])]))
    errors = [kind + q for q in run.about["units"] for kind in (FIT_ERROR, FORECAST_ERROR)]
    return {
        "zones": zones,
        "quantities": [[q, words(q), unit] for q, unit in run.about["units"].items()],
        "windows": {
            "numbers": timeline.numbers,
            "start": timeline.start,
            "end": timeline.end,
            "resumed": timeline.resumed,
            **{c: run.windows[c].tolist() for c in ("converged", "misfit", "warnings", "assumed")},
            "errors": PackedArray(run.windows.reindex(columns=errors).to_numpy(float).T),
        },
        "presence": _presence(account),
        "co2": _co2(account),
        "curves": shown,
        "tracks": _tracks(account, zones, shown["kept"]),
        "network": _network(run.about.get("network")),
    }


def clock_data(timeline: Timeline) -> dict[str, Any]:
    """The reader's browser may be in another time zone, so list the run's offsets from UTC."""
    offsets = [[0.0, 0.0]]
    if timeline.clock.zone:
        day = 86400
        seconds = np.arange(timeline.start[0] // 900 * 900 - day, timeline.end[-1] + 14 * day, 900)
        wall = pd.DatetimeIndex(timeline.clock.times(seconds)).tz_localize(None)
        ahead = timeline.seconds(wall) - seconds
        changed = np.append(True, np.diff(ahead) != 0)
        offsets = np.column_stack([seconds, ahead])[changed].tolist()
    return {
        "dated": timeline.clock.dated,
        "offsets": offsets,
        "label": timeline.label(),
        **{name: getattr(timeline, name) for name in ("unit", "scale", "origin")},
    }


def _presence(account: Account) -> dict[str, Any] | None:
    rooms = account.rooms
    if not rooms.modelled.any():
        return None
    return {
        "zones": list(compress(rooms.zones, rooms.modelled)),
        "people": PackedArray(rooms.people[rooms.modelled]),
        "occupied": PackedArray(rooms.occupied[rooms.modelled]),
    }


def _co2(account: Account) -> dict[str, Any] | None:
    """The last forecast in full."""
    if (prospect := account.prospect) is None:
        return None
    return {
        "zones": prospect.zones,
        "times": prospect.times,
        "mean": PackedArray(prospect.mean, 23),
        "upper": PackedArray(prospect.upper, 23),
    }


def _tracks(account: Account, zones: list[str], kept: Ints) -> dict[str, Any]:
    """Each parameter and each room's fresh air, as (tracks, 4, windows)."""
    run = account.run
    timeline = account.timeline
    rooms = account.rooms
    names, grids = timeline.grid(run.estimates, "parameter", _ESTIMATE)
    last = run.estimates[run.estimates["window"] == timeline.numbers[-1]].set_index("parameter")
    facts = last.reindex(names)[["unit", "prior_lower", "prior_upper"]].to_numpy()
    network = run.about.get("network") or {}
    known = set(zones)
    ends = {
        link["parameter"]: link["between"]
        for kind in ("openings", "exchanges", "walls")
        for link in network.get(kind, ())
    }
    entries = []
    for p, (name, (unit, *prior)) in enumerate(zip(names, facts, strict=True)):
        values = [g[p] for g in grids.values()]
        kind = kind_of(name)
        place = place_of(name)
        idle = kind.startswith(("unlogged_heat", "offset_")) and not np.any(values[1:3])
        if idle or (network and kind.startswith("initial_")):
            continue
        near = ends.get(name.replace("_gain[", "[", 1), [place, place.rpartition("#")[0]])
        fixed = np.isfinite(prior).all() and not kind.startswith("initial_")
        about = {"name": name, "unit": unit, "prior": prior if fixed else None}
        entries.append((rank(kind), about | {"zones": [z for z in near if z in known]}, values))
    for z, zone in enumerate(rooms.zones):
        values = [rooms.columns[f"air_changes{end}"][z] for end in ("", "_lower", "_upper")]
        about = {"name": f"Outside air into {zone}", "unit": "air changes per hour", "prior": None}
        entries.append((0, about | {"zones": [zone]}, [*values, rooms.aired[z]]))
    entries.sort(key=lambda entry: entry[0])
    count = len(timeline.end)
    windows = np.union1d(spread(count, _BUDGET // (4 * max(len(entries), 1))), kept)
    block = np.array([[series[windows] for series in values] for *_, values in entries], float)
    return {
        "about": [about for _, about, _ in entries],
        "windows": windows,
        "values": PackedArray(block.reshape(len(entries), 4, len(windows))),
    }


def _network(network: Mapping[str, Any] | None) -> dict[str, Any] | None:
    if not network:
        return None
    nodes = [*network["volumes"], *network["masses"]]
    common = {"nodes": nodes, "masses": network["masses"]}
    if len(nodes) > _MOST_NODES:
        links = [{"kind": k, **link} for k in ("openings", "exchanges") for link in network[k]]
        return common | {"places": None, "links": links}
    places, strokes = arrange(network)
    return common | {"places": list(places.items()), "links": [asdict(s) for s in strokes]}
