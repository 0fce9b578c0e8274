"""Tell when a room's sensors have stopped reporting."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from seqcal.building.spec import Building
from seqcal.util.arrays import Floats
from seqcal.util.times import MINUTE

_LEAST_SILENCE = 15 * MINUTE
_MISSED_READINGS = 3
_USUAL_STEP = 0.8  # quantile
_JUDGED_BY = 11  # latest readings
_MOST_KEPT = 5000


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
