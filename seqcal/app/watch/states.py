"""What is published of a room: a row of the tracks, its forecast, and whether to trust them."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from seqcal.app.watch.feed import State
from seqcal.building.rooms import OCCUPIED
from seqcal.building.spec import Building
from seqcal.core.diagnostic import MISFIT, NOT_CONVERGED, ROUGH_PARETO_K, SUSPECT_SENSOR, has_kind
from seqcal.core.readings import TRACK_STEP
from seqcal.results.result import Result
from seqcal.results.tables import COLUMNS, joined
from seqcal.util.arrays import Bools, Floats
from seqcal.util.times import MINUTE, Clock

_LEAST_SILENCE = 15 * MINUTE
_MISSED_READINGS = 3
_USUAL_STEP = 0.8  # quantile
_JUDGED_BY = 11  # latest readings
_MOST_KEPT = 5000

_FIGURES = [name for name in COLUMNS["tracks"] if name not in ("time", "zone", "other_source")]
_BANDS = ("mean", "lower", "upper")
_COURSE = ("time", "zone", "quantity", *_BANDS)
_LIKELY = 0.5
_UNINFORMED = 0.8  # share of the prior's interval

SILENT = "The sensor is silent."
FAILED = "The estimate failed; the log of `seqcal watch` says why."
_DOUBTS = {
    NOT_CONVERGED: "The estimate did not converge.",
    MISFIT: "The model does not fit the readings.",
    SUSPECT_SENSOR: "The readings do not look like a room's CO2.",
}
APPROXIMATE = "The approximation is poor, so its intervals are rough."
NO_COUNT = "The readings do not tell how many people there are."
ANY_COUNT = "The room could be anything from empty to full."
NO_VENTILATION = "The readings do not yet show the ventilation, on which the count depends."


def _witnesses(building: Building, zone: str, measured: Sequence[str]) -> list[int]:
    """Find the columns that a room's estimates rest on: its own CO2, or else the building's."""
    every = [column for each in building.zones.values() for column in each.columns("co2")]
    columns = building.zones[zone].columns("co2") or every or measured
    return [measured.index(column) for column in columns]


class Silence:
    """Keeps the times of each room's latest readings, and when the last one came in.

    `limit` is the seconds without a reading that make a room silent. By default it suits the room.
    """

    def __init__(self, building: Building, measured: Sequence[str], limit: float | None) -> None:
        self._stated = limit
        self._columns = {zone: _witnesses(building, zone, measured) for zone in building.zones}
        self._times: dict[str, list[float]] = {zone: [] for zone in building.zones}
        self._heard: dict[str, float] = {}

    def hear(self, times: Floats, values: Floats, now: float) -> None:
        """Note rows of the `measured` columns that have just come in."""
        read = ~np.isnan(values)
        for zone, columns in self._columns.items():
            known = self._times[zone]
            unforgotten = times >= (known[0] if known else -np.inf)
            own = times[read[:, columns].any(axis=1) & unforgotten]
            if new := set(own.tolist()) - set(known):
                self._times[zone] = sorted([*known, *new])[-_MOST_KEPT:]
                self._heard[zone] = now

    def forget(self, before: float) -> None:
        """Let go of the times that rows after this one do not need."""
        for times in self._times.values():
            del times[: max(0, bisect_right(times, before) - _JUDGED_BY)]

    def _limit(self, times: Sequence[float]) -> float:
        steps = sorted(later - earlier for earlier, later in pairwise(times[-_JUDGED_BY:]))
        usual = steps[int(_USUAL_STEP * (len(steps) - 1))] if steps else 0.0
        return self._stated or max(_LEAST_SILENCE, _MISSED_READINGS * usual)

    def was_silent(self, zone: str, time: float) -> bool:
        """Say whether a room was silent at a time on the readings' clock."""
        times = self._times[zone][: bisect_right(self._times[zone], time)]
        return not times or time - times[-1] > self._limit(times)

    def silent_from(self, zone: str, now: float) -> float | None:
        """If nothing has come in for too long, return since when, on the readings' clock."""
        waited = now - self._heard.get(zone, now)
        if waited <= (self._stated or _LEAST_SILENCE):
            return None
        times = self._times[zone]
        return times[-1] + self._limit(times) if waited > self._limit(times) else None

    def state(self) -> dict[str, Any]:
        return {"rooms": [[zone, self._times[zone], heard] for zone, heard in self._heard.items()]}

    def restore(self, state: Mapping[str, Any]) -> None:
        for zone, times, heard in state["rooms"]:
            self._times[zone] = times
            self._heard[zone] = heard


class _Course(NamedTuple):
    """A room's CO2 at the end of a window, and after it."""

    times: Floats
    mean: Floats
    lower: Floats
    upper: Floats

    def minutes_until(self, passed: Bools, time: float) -> float | None:
        return round((self.times[passed.argmax()] - time) / MINUTE, 1) if passed.any() else None


def _figure(value: float) -> float | None:
    """Round as the tables do. JSON has no NaN."""
    return float(f"{value:.8g}") if math.isfinite(value) else None


def _moment(clock: Clock, seconds: float) -> str | float:
    moment = clock.moment(seconds)
    return moment if isinstance(moment, float) else moment.isoformat()


def _courses(result: Result) -> Iterator[tuple[str, _Course]]:
    """Yield the forecast of each zone whose CO2 has one."""
    inside, ahead = (result.tables.columns(name) for name in ("reconstructions", "forecasts"))
    last = inside["time"] == inside["time"].max()
    rows = joined(
        [{c: np.asarray(inside[c])[last] for c in _COURSE}, {c: ahead[c] for c in _COURSE if ahead}]
    )
    of_co2 = np.asarray(rows["quantity"]) == "co2"
    zones = np.asarray(rows["zone"])
    for zone in dict.fromkeys(zones[of_co2].tolist()):
        series = [rows[column][of_co2 & (zones == zone)] for column in ("time", *_BANDS)]
        if len(series[0]) > 1 and np.isfinite(series).all():
            yield zone, _Course(*series)


def _forecast(course: _Course, clock: Clock) -> list[dict[str, Any]]:
    """List a forecast's points, at most about one in five minutes."""
    ahead = len(course.times) - 1
    stride = int(np.clip(round(TRACK_STEP / (course.times[1] - course.times[0])), 1, ahead))
    points = np.transpose(course)[stride::stride].tolist()
    return [
        {
            "time": _moment(clock, time),
            "co2": round(mean),
            "co2_lower": round(lower),
            "co2_upper": round(upper),
        }
        for time, mean, lower, upper in points
    ]


def _doubts_of_fit(result: Result) -> Iterator[str]:
    yield from (text for kind, text in _DOUBTS.items() if has_kind(result.diagnostics, kind))
    if result.statistics.get("pareto_k", 0.0) > ROUGH_PARETO_K:
        yield APPROXIMATE


def _prior_widths(results: Sequence[Result]) -> dict[str, float]:
    """Return the width of each parameter's interval before any reading."""
    widths: dict[str, float] = {}
    for table in filter(None, (result.tables.columns("parameters") for result in results)):
        width = table["prior_upper"] - table["prior_lower"]
        widths.update(zip(table["parameter"], width.tolist(), strict=True))
    return widths


def _doubts_of_row(state: State, prior_width: float) -> Iterator[str]:
    if state["occupancy"] is None:
        yield NO_COUNT
        return
    if state["presence"] and state["air_changes"] is None:
        yield NO_VENTILATION
    if state["occupancy_lower"] < OCCUPIED and state["occupancy_upper"] > _UNINFORMED * prior_width:
        yield ANY_COUNT


def unavailable(zone: str, time: float, clock: Clock, threshold: float, why: str = SILENT) -> State:
    """Return the state of a room of which nothing is known. It has every key that any state has."""
    return {
        "time": _moment(clock, time),
        "zone": zone,
        **dict.fromkeys([*_FIGURES, "other_source", "presence"]),
        "threshold": threshold,
        "minutes_to_threshold": None,
        "minutes_to_threshold_earliest": None,
        "available": False,
        "trusted": False,
        "doubts": [why],
        "warnings": [],
        "forecast": [],
    }


def window_states(
    tracks: Mapping[str, Any],
    results: Sequence[Result],
    silence: Silence,
    clock: Clock,
    threshold: float,
) -> Iterator[State]:
    """Yield a state for each row of a window's tracks. A room answers for its own part alone."""
    parts: dict[str, list[Result]] = {}
    for result in results:
        for zone in dict.fromkeys(result.tables.columns("reconstructions")["zone"]):
            parts.setdefault(zone, []).append(result)
    courses = {zone: course for result in results for zone, course in _courses(result)}
    forecasts = {zone: _forecast(course, clock) for zone, course in courses.items()}
    widths = _prior_widths(results)
    columns = [np.asarray(cells).tolist() for cells in tracks.values()]
    for cells in zip(*columns, strict=True):
        row = dict(zip(tracks, cells, strict=True))
        zone = row["zone"]
        time = float(row["time"])
        state = unavailable(zone, time, clock, threshold)
        if not silence.was_silent(zone, time):
            state |= {name: _figure(row[name]) for name in _FIGURES}
            state["other_source"] = bool(row["other_source"])
            if state["occupied"] is not None:
                state["presence"] = state["occupied"] >= _LIKELY
            if course := courses.get(zone):
                state |= _countdown(course, time, state["co2"], threshold)
                state["forecast"] = forecasts[zone]
            doubts = [doubt for result in parts[zone] for doubt in _doubts_of_fit(result)]
            doubts += _doubts_of_row(state, widths.get(f"occupancy[{zone}]", math.inf))
            state["doubts"] = list(dict.fromkeys(doubts))
            state["warnings"] = [each.text for part in parts[zone] for each in part.diagnostics]
            state["available"] = True
            state["trusted"] = not state["doubts"]
        yield state


def _countdown(course: _Course, time: float, co2: float | None, threshold: float) -> State:
    """Return the minutes from a row's time until the forecast, and its upper end, pass a level."""
    bands = {"minutes_to_threshold": course.mean, "minutes_to_threshold_earliest": course.upper}
    if co2 is not None and co2 > threshold:
        return dict.fromkeys(bands, 0.0)
    return {name: course.minutes_until(band > threshold, time) for name, band in bands.items()}
