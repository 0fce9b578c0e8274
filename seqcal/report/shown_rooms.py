"""The rooms that the page shows in full, cut down so that it stays small."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqcal.answers.exposure import Exposure, Stay, typical_week
from seqcal.answers.gathering import AIRING_RULES
from seqcal.answers.replay import EXTRAS, Replay, can_replay, least_air
from seqcal.answers.room_log import RoomLog
from seqcal.answers.summary import Answers, RoomAnswers
from seqcal.report import sentences
from seqcal.report.payload import PackedArray
from seqcal.util.arrays import Bools, Floats
from seqcal.util.times import HOUR, MINUTE

_MOST_ROOMS = 60
# Of all rooms together.
_MOST_ROWS = 110_000
_MOST_DAYS = 2000
_MOST_STAYS = 600
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_SHADES = 4
_NOT_KNOWN = "x"
_PAUSE = 30 * MINUTE
_PAUSE_IN_STEPS = 4  # of the longer ones, as some loggers write only on a change
_LONG_STEP = 0.95  # quantile
_COARSE_BITS = 6
_EXACT_BITS = 23
_PEOPLE = ("occupancy", "occupancy_lower", "occupancy_upper")
_AIR = ("regime_air_changes", "air_changes_lower", "air_changes_upper")

Week = list[tuple[str, list[tuple[str, int | str]]]]


class ShownRoom(NamedTuple):
    """A room's part of the page."""

    place: int
    room: RoomAnswers
    stays: list[Stay]
    days: list[tuple[float, Exposure]]
    week: Week
    replays: list[Replay]


def _week(log: RoomLog) -> Week:
    """Give each hour of each weekday its text and its shade."""
    people = typical_week(log)
    most = max(1.0, np.nan_to_num(people).max())

    def cell(mean: float) -> tuple[str, int | str]:
        if np.isnan(mean):
            return "", _NOT_KNOWN
        return (f"{mean:.0f}" if mean > 0.5 else ""), int(np.ceil(_SHADES * mean / most))

    days = zip(_WEEKDAYS, people, strict=True)
    return [(day, list(map(cell, row))) for day, row in days if np.isfinite(row).any()]


def shown_rooms(answers: Answers) -> list[ShownRoom]:
    """Prepare the worst rooms."""
    rooms = answers.rooms[:_MOST_ROOMS]
    shown = []
    for place, room in enumerate(rooms):
        whole = room.whole
        weekly = answers.timeline.clock.dated and whole.fullest and len(whole.days) > 1
        extras = sorted({*EXTRAS, room.extra_air or EXTRAS[0]})
        shown.append(
            ShownRoom(
                place=place,
                room=room,
                stays=sentences.longest_stays(whole, _MOST_STAYS // len(rooms)),
                days=list((whole.nights or whole.days).items())[-(_MOST_DAYS // len(rooms)) :],
                week=_week(whole.log) if weekly else [],
                replays=[room.replayer.replay(extra) for extra in extras if can_replay(room.log)],
            )
        )
    return shown


def _after_pause(log: RoomLog) -> Bools:
    """Mark the rows to which no line is drawn. A chart shows shorter holes than count as gaps."""
    steps = np.diff(log.times, prepend=log.times[0])
    longest = max(_PAUSE, _PAUSE_IN_STEPS * np.quantile(steps, _LONG_STEP, method="lower"))
    return np.asarray(steps > np.minimum(longest, HOUR * np.roll(log.hours, 1) + 1))


def _series(log: RoomLog, most: int) -> dict[str, Any]:
    """Pack the tracks. Too many rows are taken in blocks, each by its row with the most CO2."""
    block = -(-len(log.times) // most)
    stretch = np.cumsum(_after_pause(log))
    rows = np.arange(len(log.times))
    if block > 1:
        co2 = pd.Series(np.nan_to_num(log.co2))
        rows = co2.groupby([stretch, rows // block]).idxmax().to_numpy()

    def packed(columns: list[Floats], bits: int) -> PackedArray:
        return PackedArray(np.array(columns, dtype=float)[:, rows], bits)

    tracks = log.tracks
    times = log.times[rows]
    return {
        "start": times[0],
        "steps": PackedArray(np.diff(times, prepend=times[0])[None], _EXACT_BITS),
        "paused": np.flatnonzero(np.diff(stretch[rows])) + 1,
        "thinned": block > 1,
        "co2": packed([log.co2, tracks["outdoor_co2"].round(), log.used.astype(float)], 10),
        "people": packed([tracks[name] for name in _PEOPLE], _COARSE_BITS),
        "air": packed([*(tracks[n] for n in _AIR), least_air(log)], _COARSE_BITS),
    }


def _room_data(shown: ShownRoom, most_rows: int) -> dict[str, Any]:
    room = shown.room
    physics = room.physics
    draws = [physics.outdoor, physics.exhaled, physics.each, physics.fixed, physics.wide_open]
    return {
        "volume": physics.volume,
        "series": _series(room.whole.log, most_rows),
        "since": room.log.times[0],
        "limits": [
            [each.kind, each.ppm, sentences.limit_text(each)] for each in room.standard.limits
        ],
        "draws": PackedArray(np.array([*draws, *physics.regimes]), _EXACT_BITS),
        "replays": [sentences.replay(found, room) for found in shown.replays],
    }


def rooms_data(shown: list[ShownRoom]) -> dict[str, Any]:
    """Return what room.js and what_if.js need."""
    return {
        "rooms": [_room_data(each, _MOST_ROWS // len(shown)) for each in shown],
        "airing": AIRING_RULES,
    }
