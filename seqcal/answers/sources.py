"""Each room's log, from a fit or a run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqcal.answers.ranges import Range
from seqcal.answers.room_log import RoomLog, bridged, filled
from seqcal.building.defaults import OUTDOOR_CO2, PERSON_CO2, SCREENING
from seqcal.building.rooms import AIR, PEOPLE
from seqcal.building.spec import AMBIENT
from seqcal.core.diagnostic import MISFIT, NOT_CONVERGED
from seqcal.core.intervals import ENDS
from seqcal.core.screening import sensor_limits
from seqcal.results.migrations import TRACKS_FROM_WINDOWS
from seqcal.results.result import Result
from seqcal.util.arrays import Floats

Parameters = Mapping[Any, Mapping[Any, Any]]

_LEAST_OUTDOOR_SD = 15.0  # ppm by which outdoor air and a sensor's zero wander unseen
_GUESSED_OUTDOOR_SD = 60.0
_LOWEST = 0.02  # quantile of the readings


def _tracks(result: Result) -> pd.DataFrame:
    if TRACKS_FROM_WINDOWS not in result.tables:
        return result.tracks
    earlier = result.tables[TRACKS_FROM_WINDOWS]
    return pd.concat([earlier, result.tracks]) if len(result.tracks) else earlier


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
    if not result.has_windows:
        grave = [each for each in result.diagnostics if each.kind in (NOT_CONVERGED, MISFIT)]
        return {zone for each in grave for zone in each.zones or [""]}
    failed = ~result.windows["converged"] | result.windows["misfit"]
    return {""} if failed.mean() > 0.5 else set()


def room_logs(result: Result) -> list[RoomLog]:
    """Return a log for each room, in the building's order. A model that is no building has none."""
    about = result.about
    table = _tracks(result)
    if table.empty or not about.get("network"):
        return []
    clock = result.clock
    network = about["network"]
    volumes = network["volumes"]
    links = [link["between"] for link in [*network["openings"], *network["exchanges"]]]
    linked = {end for ends in links if set(ends) <= volumes.keys() for end in ends}
    figures = result.parameters.set_index("parameter")[["mean", "sd", "lower", "upper"]]
    parameters = figures.dropna().to_dict("index")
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
        floor, ceiling = sensor_limits(times, tracks["co2"], SCREENING["co2"])
        tracks["co2"] = bridged(times, tracks["co2"])
        tracks["outdoor_co2"], outdoor_sd = _outdoor(zone, tracks, parameters)
        if result.has_windows:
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
