"""Where most draws of a room change their crowd or their air, as rows of the `changes` table."""

from collections.abc import Iterator

import numpy as np

from seqcal.core.series import stretches
from seqcal.engines.rooms.description import Room
from seqcal.engines.rooms.inference import Inferred
from seqcal.util.arrays import Columns, Singles
from seqcal.util.times import HOUR

_NEAR = 2  # rows on each side, between which a change is judged
_LEAST_CHANGE = {"people": 0.3, "air": 0.5}  # of the larger value


def _jumps(draws: Singles, least: float) -> Iterator[tuple[int, int, int, float]]:
    """Yield the row at which each jump happens, a row before it, one after it, and its chance."""
    before, after = draws[:, : -2 * _NEAR + 1], draws[:, 2 * _NEAR - 1 :]
    middle = np.median(draws, axis=0)
    for sign in (1, -1):
        chance = (sign * (after - before) > least * np.maximum(before, after)).mean(axis=0)
        for first, end in stretches(chance >= 0.5):
            last = end + 2 * _NEAR - 2
            steepest = first + 1 + int((sign * np.diff(middle[first : last + 1])).argmax())
            yield steepest, first, last, float(chance[first:end].max())


def changes_of(room: Room, found: Inferred, start: float, end: float) -> Columns:
    """List the jumps between two times."""
    paths = found.paths
    times = found.starts[found.starts <= end]
    series = {
        "people": (f"occupancy[{room.name}]", 1.0),
        "air": (room.carrier, room.zone.volume / HOUR),
    }
    rows = []
    for kind, (name, unit) in series.items():
        draws = getattr(paths, kind)[:, : len(times)]
        if name is None or (kind == "people" and room.people is not None):
            continue
        for row, first, last, chance in _jumps(draws, _LEAST_CHANGE[kind]):
            if times[row] >= start:
                before, after = unit * np.median(draws[:, [first, last]], axis=0).astype(float)
                rows.append(
                    (times[row], room.name, name, before, after, chance, times[first], times[last])
                )
    columns = ("time", "zone", "parameter", "before", "after", "probability", "earliest", "latest")
    return dict(zip(columns, map(list, zip(*rows, strict=True)), strict=False))
