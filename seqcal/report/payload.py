"""The data from which the page draws a run's windows, thinned to a fixed amount."""

import base64
import json
import zlib
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from attrs import asdict, frozen

from seqcal.report.layout import arrange
from seqcal.report.phrases import kind_of, place_of, rank, words
from seqcal.report.run_details import RunDetails
from seqcal.results.result import Result
from seqcal.results.tables import FIT_ERROR, FORECAST_ERROR
from seqcal.results.timeline import Timeline
from seqcal.util.arrays import Floats, Ints

_CURVE_BUDGET = 600_000  # numbers in the fits and forecasts
_POINTS, _FEWER_POINTS = (240, 120), (40, 12)  # in a window, and in its forecast
_BANDS = ["mean", "lower", "upper"]

_TRACK_BUDGET = 400_000  # numbers in the tracks
_MOST_NODES = 24  # in a drawing of the whole network; beyond that, the page shows a zone's links
_ESTIMATE = ["mean", "lower", "upper", "informed"]


@frozen(eq=False)
class PackedArray:
    """An array of series along its last axis, each kept to `bits` binary digits.

    A series of one sign is stored as distances from its value nearest zero, so that a pressure of
    101325 ± 5 keeps its detail. Zero stays exactly zero, and what is not finite becomes NaN.
    """

    values: Floats
    bits: int = 10

    def to_bytes(self) -> bytes:
        """Return the series' bases and then the distances, as float32 split into byte planes."""
        rows = np.where(np.abs(self.values) < 1e37, self.values, np.nan)
        rows = rows.reshape(-1, rows.shape[-1])
        low = np.fmin.reduce(rows, axis=1)
        high = np.fmax.reduce(rows, axis=1)
        bases = np.where(low > 0, low, np.where(high < 0, high, 0)).astype("<f4")
        words = (rows - bases[:, None]).astype("<f4").view("<u4").ravel()
        if dropped := 23 - self.bits:
            words = (words + (1 << (dropped - 1))) >> dropped << dropped
        planes = np.append(bases.view("<u4"), words).astype("<u4").view(np.uint8).reshape(-1, 4)
        return planes.T.tobytes()


def pack(data: dict[str, Any]) -> str:
    """Encode a line of JSON and the blocks that it refers to. No user's text is left readable."""
    blocks = bytearray()

    def refer(item: PackedArray | Floats) -> Any:
        if not isinstance(item, PackedArray):
            return item.tolist()
        at = len(blocks)
        blocks.extend(item.to_bytes())
        return {"blockAt": at, "shape": item.values.shape}

    head = json.dumps(data, default=refer, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(zlib.compress(head.encode() + b"\n" + blocks, 3)).decode()


def spread(count: int, most: int) -> Ints:
    """Choose at most `most` positions evenly, always with the last."""
    return np.unique(np.linspace(count - 1, 0, min(count, max(most, 1))).round().astype(int))


def curves(run: Result, timeline: Timeline, wanted: Sequence[int]) -> dict[str, Any]:
    """Choose windows, among them the positions `wanted`, and arrange their states.

    `values` is (kept windows, outputs, 4, points): mean, lower, upper and reading. A window's
    `times` count from its end, so the forecast is where they are positive.
    """
    inside = run.reconstructions
    ahead = run.forecasts
    count = len(timeline.end)
    last = inside[inside["window"] == timeline.numbers[-1]]
    outputs = last[["zone", "quantity"]].drop_duplicates()
    lengths = np.array([t["window"].value_counts().max() for t in (inside, ahead)]) // len(outputs)
    points = np.minimum(lengths, _POINTS)
    if 4 * count * len(outputs) * points.sum() > _CURVE_BUDGET:
        points = np.minimum(lengths, _FEWER_POINTS)
    kept = spread(count, _CURVE_BUDGET // int(4 * len(outputs) * points.sum()))
    kept = np.union1d(kept, np.array(wanted, dtype=int))

    values = np.full((len(kept), len(outputs), 4, points.sum()), np.nan)
    fits = _Rows(inside, outputs, timeline)
    forecasts = _Rows(ahead, outputs, timeline)
    logged, readings = fits.grid(slice(None), inside["observed"].to_numpy()[None])
    times = []
    for k, position in enumerate(kept):
        parts = [rows.window(timeline.numbers[position]) for rows in (fits, forecasts)]
        chosen = [spread(len(t), most) for (t, _), most in zip(parts, points, strict=True)]
        at = np.concatenate([t[some] for (t, _), some in zip(parts, chosen, strict=True)])
        bands = [band[..., some] for (_, band), some in zip(parts, chosen, strict=True)]
        values[k, :, :3, : len(at)] = np.concatenate(bands, axis=-1)
        # A forecast's even steps need not fall on readings, so each takes the nearest.
        nearest = np.searchsorted((logged[1:] + logged[:-1]) / 2, at)
        close = np.abs(logged[nearest] - at) <= timeline.step / 2
        values[k, :, 3, : len(at)] = np.where(close, readings[:, 0, nearest], np.nan)
        times.append(np.round(at - timeline.end[position], 6))
    return {
        "outputs": outputs.to_numpy().tolist(),
        "kept": kept,
        "fewerPoints": bool((points < lengths).any()),
        "times": times,
        "values": PackedArray(values),
    }


class _Rows:
    """A table of states, indexed once so that a window is quick to take out."""

    def __init__(self, table: pd.DataFrame, outputs: pd.DataFrame, timeline: Timeline) -> None:
        zone, zones = pd.factorize(table["zone"])
        quantity, quantities = pd.factorize(table["quantity"])
        place = np.zeros((len(zones), len(quantities)), dtype=int)
        pairs = (
            zones.get_indexer(pd.Index(outputs["zone"])),
            quantities.get_indexer(pd.Index(outputs["quantity"])),
        )
        place[pairs] = np.arange(len(outputs))
        self._output = place[zone, quantity]
        self._count = len(outputs)
        self._seconds = timeline.seconds(table["time"])
        self._bands = [table[column].to_numpy() for column in _BANDS]
        numbers = table["window"].to_numpy()
        self._order = np.argsort(numbers, kind="stable")
        self._numbers = numbers[self._order]

    def grid(self, rows: Ints | slice, columns: Floats) -> tuple[Floats, Floats]:
        """Return the times of some rows, and their columns as (outputs, columns, times)."""
        step, times = pd.factorize(self._seconds[rows], sort=True)
        grid = np.full((self._count, len(columns), len(times)), np.nan)
        grid[self._output[rows], :, step] = columns.T
        return np.asarray(times), grid

    def window(self, number: int) -> tuple[Floats, Floats]:
        rows = self._order[slice(*np.searchsorted(self._numbers, [number, number + 1]))]
        return self.grid(rows, np.array([band[rows] for band in self._bands]))


def payload(details: RunDetails) -> dict[str, Any]:
    """Gather it all. Times are seconds, and `windows` refers to positions in the run."""
    run = details.run
    timeline = details.timeline
    rooms = details.rooms
    shown = curves(
        run,
        timeline,
        [timeline.position(d.window) for d in details.diagnostics if d.window is not None],
    )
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
        "presence": _presence(details),
        "co2": _co2(details),
        "curves": shown,
        "tracks": _tracks(details, zones, shown["kept"]),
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


def _presence(details: RunDetails) -> dict[str, Any] | None:
    rooms = details.rooms
    if not rooms.modelled.any():
        return None
    return {
        "zones": list(compress(rooms.zones, rooms.modelled)),
        "people": PackedArray(rooms.people[rooms.modelled]),
        "occupied": PackedArray(rooms.occupied[rooms.modelled]),
    }


def _co2(details: RunDetails) -> dict[str, Any] | None:
    """The last forecast in full."""
    if (co2_forecast := details.co2_forecast) is None:
        return None
    return {
        "zones": co2_forecast.zones,
        "times": co2_forecast.times,
        "mean": PackedArray(co2_forecast.mean, 23),
        "upper": PackedArray(co2_forecast.upper, 23),
    }


def _tracks(details: RunDetails, zones: list[str], kept: Ints) -> dict[str, Any]:
    """Each parameter and each room's fresh air, as (tracks, 4, windows)."""
    run = details.run
    timeline = details.timeline
    rooms = details.rooms
    names, grids = timeline.grid(run.estimates, "parameter", _ESTIMATE)
    last = run.estimates.drop_duplicates("parameter", keep="last").set_index("parameter")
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
    windows = np.union1d(spread(count, _TRACK_BUDGET // (4 * max(len(entries), 1))), kept)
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
