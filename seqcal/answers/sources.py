"""Each room's log, from a fit or a run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqcal.answers.ranges import Range
from seqcal.answers.room_log import RoomLog, bridged, filled
from seqcal.building.defaults import PERSON_CO2
from seqcal.building.rooms import AIR, MEAN_AIR, PEOPLE
from seqcal.building.spec import AMBIENT
from seqcal.core.intervals import ENDS
from seqcal.engines.switching.room_priors import OUTDOOR_CO2
from seqcal.engines.switching.sensors import sensor_limits
from seqcal.results.log_fit import LogFit
from seqcal.results.run import Run
from seqcal.results.tables import COLUMNS
from seqcal.results.timeline import Rooms, Timeline
from seqcal.util.arrays import Floats
from seqcal.util.clock import Clock

Result = LogFit | Run
Parameters = Mapping[Any, Mapping[Any, Any]]

GRAVE = ("not converged", "misfit")
_LEAST_OUTDOOR_SD = 15.0  # ppm by which outdoor air and a sensor's zero wander unseen
_GUESSED_OUTDOOR_SD = 60.0
_LOWEST = 0.02  # quantile of the readings


def _tracks_from_windows(run: Run) -> pd.DataFrame:
    """Stand in for the tracks that an older folder lacks. A reading gets its first window's end."""
    timeline = Timeline.of(run)
    rooms = Rooms.of(run, timeline)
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
    return table.reindex(columns=COLUMNS["tracks"])


def _run_tracks(run: Run) -> pd.DataFrame:
    if run.rooms.empty:
        return run.tracks
    if run.tracks.empty:
        return _tracks_from_windows(run)
    if (first := run.tracks["time"].min()) <= run.windows["end"].iloc[0]:
        return run.tracks
    earlier = _tracks_from_windows(run)  # an older release began this folder
    return pd.concat([earlier[earlier["time"] < first], run.tracks])


def _parameters(result: Result) -> Parameters:
    if isinstance(result, LogFit):
        table = result.parameters
    else:
        table = result.estimates[result.estimates["window"] == result.estimates["window"].max()]
    return table.set_index("parameter")[["mean", "sd", "lower", "upper"]].to_dict("index")


def _exhaled(zone: str, about: Mapping[str, Any], parameters: Parameters) -> Range:
    names = (f"person_co2[{zone}]", "person_co2")
    if (found := next((parameters[name] for name in names if name in parameters), None)) is None:
        if stated := about.get("person_co2"):
            return Range(stated, stated, stated)
        return Range(PERSON_CO2.median, *PERSON_CO2.quantile(ENDS))
    # A run that started from a fit with spot counts has their scale in its counts alone.
    scale, _ = about.get("start_scales", {}).get(zone, (1.0, 1.0))
    return Range(*(found[end] / scale for end in Range._fields))


def _outdoor(
    zone: str, tracks: Mapping[str, Floats], parameters: Parameters
) -> tuple[Floats, float]:
    """Return what the sensor reads in outdoor air at each row, and the error of that."""
    series = filled(tracks["outdoor_co2"])
    if np.isnan(series).all():
        read = tracks["co2"][np.isfinite(tracks["co2"])]
        lowest = np.quantile(read, _LOWEST) if len(read) else OUTDOOR_CO2
        return np.full(len(series), min(OUTDOOR_CO2, lowest)), _GUESSED_OUTDOOR_SD
    names = (f"offset_co2[{zone}]", f"co2[{AMBIENT}]")
    errors = [parameters[name]["sd"] for name in names if name in parameters]
    return series, float(np.linalg.norm([_LEAST_OUTDOOR_SD, *errors]))


def _settled(times: Floats, outdoor: Floats) -> Floats:
    """Take a run's baseline over a day, as its first windows had seen too little to know it."""
    series = pd.Series(outdoor, pd.to_timedelta(times - times[0], unit="s"))
    return np.asarray(series.rolling("1D", center=True).median(), dtype=float)


def _distrusted(result: Result) -> set[str]:
    """Name the rooms whose estimates mostly failed. An empty name stands for all."""
    if isinstance(result, LogFit):
        return {doubt["zone"] for doubt in result.about["doubts"] if doubt["kind"] in GRAVE}
    failed = ~result.windows["converged"] | result.windows["misfit"]
    return {""} if failed.mean() > 0.5 else set()


def room_logs(result: Result) -> list[RoomLog]:
    """Return a log for each room, in the building's order. A model that is no building has none."""
    about = result.about
    table = result.tracks if isinstance(result, LogFit) else _run_tracks(result)
    if table.empty or not about.get("network"):
        return []
    clock = Clock(**about["clock"])
    network = about["network"]
    volumes = network["volumes"]
    links = [link["between"] for link in [*network["openings"], *network["exchanges"]]]
    linked = {end for ends in links if set(ends) <= volumes.keys() for end in ends}
    parameters = _parameters(result)
    distrusted = _distrusted(result)
    seconds = clock.seconds(pd.Index(table["time"]))
    names = (*PEOPLE, *AIR, "co2", "outdoor_co2", "other_source")
    columns = {name: table[name].to_numpy(float) for name in names}
    rows_of = table.groupby("zone", sort=False).indices
    logs = []
    for zone in (name for name in volumes if name in rows_of):
        rows = np.asarray(rows_of[zone])
        rows = rows[np.argsort(seconds[rows], kind="stable")]
        times = seconds[rows]
        tracks = {name: column[rows] for name, column in columns.items()}
        for name in MEAN_AIR:  # older folders name no regimes
            own = tracks[f"regime_{name}"]
            tracks[f"regime_{name}"] = np.where(np.isnan(own), tracks[name], own)
        floor, ceiling = sensor_limits(times, tracks["co2"])
        tracks["co2"] = bridged(times, tracks["co2"])
        tracks["outdoor_co2"], outdoor_sd = _outdoor(zone, tracks, parameters)
        if isinstance(result, Run):
            tracks["outdoor_co2"] = _settled(times, tracks["outdoor_co2"])
        log = RoomLog(
            zone=zone,
            volume=float(volumes[zone]),
            times=times,
            wall=clock.wall(times),
            tracks=tracks,
            exhaled=_exhaled(zone, about, parameters),
            outdoor_sd=outdoor_sd,
            at_ceiling=tracks["co2"] >= ceiling,
            at_floor=tracks["co2"] <= floor,
            linked=zone in linked,
            trusted=distrusted.isdisjoint(["", zone]),
        )
        logs.append(log)
    return logs
