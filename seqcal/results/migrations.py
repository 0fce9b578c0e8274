"""Bring what earlier releases stored into today's form. All of it runs on loading.

- A run folder of version 1 lacks tracks.csv and the column `min_tail_ess`.
- Folders of versions 1 and 2 lack diagnostics.csv, `methods`, and a fit's prior intervals. Some
  lack the last six columns of tracks.csv, and the others the last two.
- A checkpoint of format 1 has several arrival costs, and other default windows and likelihoods.
- Checkpoints of formats 1 and 2 name no engines, and have one set of settings for all parts.
  Their ordinary rooms were followed by a switching Kalman filter.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqcal.building.rooms import MEAN_AIR, OUTDOOR, SECOND_HAND
from seqcal.core.diagnostic import Diagnostic
from seqcal.results import checkpoint
from seqcal.results.result import Result
from seqcal.results.tables import (
    COLUMNS,
    HEAT,
    SEPARATOR,
    TIMED,
    diagnostic_columns,
    empty_table,
    make_table,
)
from seqcal.results.timeline import RoomGrid, Timeline
from seqcal.util.times import Clock

ADDED_TABLES = (*TIMED, "diagnostics")
ADDED_COLUMNS = {
    "windows": frozenset({"min_tail_ess"}),
    "tracks": frozenset({SECOND_HAND, *OUTDOOR, *(f"regime_{name}" for name in MEAN_AIR)}),
    "parameters": frozenset({"prior_lower", "prior_upper"}),
}
TRACKS_FROM_WINDOWS = "tracks_from_windows"  # a table of a result that is never stored

_UNRECORDED = "The release that wrote this result recorded no reason."
_DEFAULT_NUTS = {"type": "NUTS", "chains": 4, "warm_up": 120, "acceptance": 0.8}


def added_tables(windows: pd.DataFrame, clock: Clock) -> dict[str, pd.DataFrame]:
    """Return the `ADDED_TABLES`. Each stored warning becomes a diagnostic of no particular kind."""
    diagnostics = [
        Diagnostic("warning", text, window=window)
        for window, texts in zip(windows["window"], windows["warnings"], strict=True)
        for text in filter(None, texts.split(SEPARATOR))
    ]
    table = make_table("diagnostics", diagnostic_columns(diagnostics), clock)
    return {name: empty_table(name, clock) for name in TIMED} | {"diagnostics": table}


def _tracks_from_windows(run: Result) -> pd.DataFrame:
    """Give each reading the estimates at the end of the first window that reached it."""
    timeline = Timeline.of(run)
    rooms = RoomGrid.of(run, timeline)
    states = run.reconstructions
    states = states[states["zone"].isin(rooms.zones)].sort_values("window", kind="stable")
    rows = states.drop_duplicates(["time", "zone"])[["time", "zone", "window"]]
    read = states[states["quantity"] == "co2"].drop_duplicates(["time", "zone"])
    rows = rows.merge(read[["time", "zone", "observed"]], how="left")
    zone = pd.Index(rooms.zones).get_indexer(pd.Index(rows["zone"]))
    window = np.searchsorted(timeline.numbers, rows["window"].to_numpy())
    names, bounds = timeline.grid(run.estimates, "parameter", ["lower", "upper"])
    own = pd.Index(names).get_indexer(pd.Index([f"occupancy[{name}]" for name in rooms.zones]))
    columns = {"occupancy": rooms.people, "occupied": rooms.occupied}
    for end, grid in bounds.items():
        has_bounds = (own >= 0)[:, None] & np.isfinite(rooms.people)
        columns[f"occupancy_{end}"] = np.where(has_bounds, grid[own], rooms.people)
    columns |= {name: np.where(rooms.aired, rooms.columns[name], np.nan) for name in MEAN_AIR}
    table = rows.assign(**{name: grid[zone, window] for name, grid in columns.items()})
    table = table.assign(co2=rows["observed"], other_source=False)
    table = table.assign(**{f"regime_{name}": table[name] for name in MEAN_AIR})
    return table.reindex(columns=COLUMNS["tracks"])


def with_tracks_from_windows(run: Result) -> Result:
    """Stand in for the tracks of the windows that were stored without any."""
    first = run.tracks["time"].min()
    if run.rooms.empty or (len(run.tracks) and first <= run.windows["end"].iloc[0]):
        return run
    table = _tracks_from_windows(run)
    earlier = table[table["time"] < first] if len(run.tracks) else table
    return run.with_tables(**{TRACKS_FROM_WINDOWS: earlier})


def methods_of(record: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the `methods` of a run.json, or else work them out from its other entries."""
    if "methods" in record:
        return list(record["methods"])
    zones = list((record.get("network") or {}).get("volumes", ()))

    def method(
        engine: str, zones: list[str], quantities: Iterable[str], **more: Any
    ) -> dict[str, Any]:
        return {
            "engine": engine,
            "zones": zones,
            "quantities": quantities,
            "why": _UNRECORDED,
            **more,
        }

    if record.get("command") == "fit":
        air = method("switching", zones, ["co2"], sampler=record.get("sampler"))
        linear = record.get(HEAT, record)
        drawn = {"sampler": linear.get("sampler"), "exact": linear.get("exact", False)}
        kalman = method("kalman", zones, ["temperature"] * (HEAT in record), **drawn)
        return [air] * ("regimes" in record) + [kalman] * ("timing" in linear)
    filtered = record.get("filtered", [])
    others = [zone for zone in zones if zone not in filtered]
    drawn = {key: record.get(key) for key in ("sampler", "exact")}
    details = {"tracking": record.get("tracking", "adaptive")}
    quantities = list(record.get("units", ())) if others or not filtered else ["temperature"]
    window = method("window", others or filtered, quantities, details=details, **drawn)
    switching = method("switching", filtered, ["co2"], sampler="laplace")
    return [switching] * bool(filtered) + [window] * record.get("sampled", True)


def _arrival_cost(stored: dict[str, Any] | None) -> dict[str, Any] | None:
    if stored is None:
        return None
    factors = [
        {"information" if key == "pull" else key: value for key, value in factor.items()}
        for factor in stored["factors"]
    ]
    return stored | {"factors": factors}


def _tracker(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 1 holds several arrival costs. Keep the one in use, if any is, and the next."""
    if "guess" in stored:  # paper tracking, or a filter's
        return stored
    if "memories" in stored:
        start = stored["last"]["starts"][0] if stored["last"] else -np.inf
        passed = [None, *(each for each in stored["memories"] if each["end"] < start)]
        waiting = [*(each for each in stored["memories"] if each["end"] >= start), None]
        kept = {"memory": passed[-1], "pending": waiting[0], "feeding": stored["opening"]}
        stored = kept | {"last": stored["last"]}
    return stored | {name: _arrival_cost(stored[name]) for name in ("memory", "pending")}


def _window_state(stored: dict[str, Any], names: list[str] | None) -> dict[str, Any]:
    screen = stored["screen"] | {"counts": np.zeros((len(stored["screen"]["finest"]), 2))}
    damping = {name.lstrip("_"): value for name, value in stored["damping"].items()}
    tracking = _tracker(stored["tracking"])
    return stored | {
        "parameters": names,
        "tracking": tracking,
        "screen": screen,
        "damping": damping,
    }


def _rooms_state(stored: dict[str, Any], seed: int) -> dict[str, Any]:
    """Of the switching filter's memory, only the readings go on."""
    memory = {"history": stored["memory"]["history"], "summarised_at": -np.inf}
    heat = stored["heat"] and _window_state(stored["heat"], None)
    return stored | {"memory": memory, "heat": heat, "seed": seed}


def _engines(settings: Mapping[str, Any], parts: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Describe both engines, by the settings that had an effect on each. Others may now differ."""
    tracking = settings["tracking"]
    window = {name: settings[name] for name in ("sampler", "likelihood")}
    window |= {"type": "MovingWindow", "tracking": "paper" if tracking == "paper" else "adaptive"}
    rooms: dict[str, Any] = {"type": "Rooms"}
    if {k: v for k, v in settings["sampler"].items() if v is not None} != _DEFAULT_NUTS:
        rooms["sampler"] = settings["sampler"]
    if tracking != "paper":
        rooms["forgetting"] = tracking["forgetting"]
    if any("last" in part.get("tracking", ()) for part in parts):
        window["memory"] = tracking["memory"]
        if tracking["memory"] and settings["windows"]["type"] != "Expanding":
            window["forgetting"] = tracking["forgetting"]
    return {"rooms": rooms, "window": window}


def _inherited(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a run that began in format 1 had by default, and must go on with."""
    inherited: dict[str, Any] = {"exact_parts": True}
    if settings["windows"]["type"] == "Sliding":
        inherited["windows"] = {name: settings["windows"][name] for name in ("size", "step")}
    if settings["likelihood"]["type"] == "Gaussian":
        inherited["likelihood"] = "gaussian"
    return inherited


def migrate_checkpoint(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the checkpoint of a run in today's format."""
    if stored["format"] >= checkpoint.FORMAT or "parts" not in stored:
        return stored
    state = dict(stored)
    old = state["settings"]
    parts = list(zip(state.pop("parameters"), stored["parts"], strict=True))
    names = ["rooms" if "scales" in part else "window" for _, part in parts]
    engines = _engines(old, stored["parts"])
    settings = {key: old[key] for key in ("model", "windows", "priors", "horizon", "seed")}
    inherited = _inherited(old) if state.pop("released", True) else {}
    return state | {
        "format": checkpoint.FORMAT,
        "settings": settings | {"engines": {name: engines[name] for name in sorted(set(names))}},
        "inherited": inherited,
        "engines": names,
        "parts": [
            _rooms_state(part, old["seed"]) if "scales" in part else _window_state(part, own)
            for own, part in parts
        ],
    }


def batch_settings(inputs: Mapping[str, Any], state: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings in a batch's stored inputs, given the checkpoint if it is a run.

    A fit's did not say all that it depended on, so it counts as that of another release.
    """
    settings = dict(inputs["settings"])
    if inputs["format"] >= checkpoint.FORMAT:
        return settings
    return settings | state["settings"] if state else {"seqcal": "an earlier release"}
