"""Who was where, and when."""

import numpy as np
import pandas as pd
from attrs import frozen

from seqcal.building.rooms import OCCUPIED
from seqcal.plots.rooms import Rooms
from seqcal.plots.timeline import Timeline
from seqcal.report.phrases import percent
from seqcal.results.run import Run
from seqcal.util.arrays import Bools, Floats, Ints
from seqcal.util.text import counted, listed
from seqcal.util.times import gaps_in

_LIKELY = 0.5


@frozen
class Stay:
    """Windows in a row, with no gap in the log, at whose ends a room was more likely occupied.

    Attributes
    ----------
    first, last
        Seconds: the arrival and the departure if these were located, else the windows' ends.
    people
        The 10th, 50th and 90th percentiles of the windows' mean occupancy.
    probability
        The windows' mean probability that the room was occupied.
    converged
        Whether most of the windows converged.
    """

    first: float
    last: float
    people: tuple[float, ...]
    probability: float
    converged: bool

    def text(self, timeline: Timeline) -> str:
        few, usual, many = (max(1, round(count)) for count in self.people)
        who = "about 1 person" if usual == 1 else f"about {usual} people"
        if many - few > max(1, usual / 2):
            who = f"{few} to {many} people"
        doubt = "" if self.converged else "; NOT CONVERGED"
        when = timeline.period(self.first, self.last)
        return f"{when}: {who} (probability {percent(self.probability)}{doubt})"


@frozen
class Presence:
    """A room's stays, and a remark on the rest of the time."""

    zone: str
    stays: list[Stay]
    remark: str

    def longest(self, most: int) -> list[Stay]:
        """Choose the longest stays, in the order of time."""
        chosen = sorted(self.stays, key=lambda stay: stay.first - stay.last)[:most]
        return sorted(chosen, key=lambda stay: stay.first)


def presences(run: Run, timeline: Timeline, rooms: Rooms) -> list[Presence]:
    """Describe each room whose occupancy is modelled."""
    changes = run.changes
    converged = run.windows["converged"].to_numpy()
    times = timeline.seconds(changes["time"])
    parameters = changes["parameter"].to_numpy()
    came = np.subtract(changes["after"] >= OCCUPIED, changes["before"] >= OCCUPIED, dtype=int)
    tracks = run.tracks.groupby("zone")
    found = []
    for z in np.flatnonzero(rooms.modelled):
        own = parameters == f"occupancy[{rooms.zones[z]}]"
        moves = times[own & (came > 0)], times[own & (came < 0)]
        if rooms.zones[z] in run.about.get("filtered", ()):
            stays = _tracked_stays(timeline, tracks.get_group(rooms.zones[z]), converged)
        else:
            stays = _stays(timeline, rooms.people[z], rooms.occupied[z], converged, *moves)
        remark = _remark(timeline, rooms.occupied[z], bool(rooms.inferred[z]), bool(stays))
        found.append(Presence(rooms.zones[z], stays, remark))
    return found


def _stretches(timeline: Timeline, marked: Bools) -> tuple[Ints, Ints]:
    """Find the first and last windows of each run of marked ones that no gap interrupts."""
    joined = np.append(False, marked[:-1] & marked[1:]) & ~timeline.resumed
    return np.flatnonzero(marked & ~joined), np.flatnonzero(marked & ~np.append(joined[1:], False))


def _stays(
    timeline: Timeline,
    people: Floats,
    occupied: Floats,
    converged: Bools,
    arrivals: Floats,
    departures: Floats,
) -> list[Stay]:
    start = timeline.start
    end = timeline.end
    firsts, lasts = _stretches(timeline, occupied >= _LIKELY)
    stays = []
    free = -np.inf
    for a, b in zip(firsts, lasts, strict=True):
        came = arrivals[(arrivals >= max(start[a], free)) & (arrivals <= end[a])]
        first = came.max() if len(came) else end[a]
        # A departure shows in the readings a little late, so it may precede the last window's end.
        limit = end[b + 1] if b + 1 < len(end) and not timeline.resumed[b + 1] else -np.inf
        left = departures[(departures > max(first, start[b])) & (departures <= limit)]
        free = left.max() if len(left) else end[b]
        during = slice(a, b + 1)
        stays.append(_stay(first, free, people[during], occupied[during], converged[during]))
    return stays


def _stay(first: float, last: float, people: Floats, occupied: Floats, converged: Bools) -> Stay:
    ordered = np.sort(people)
    counts = tuple(float(ordered[round(q * (len(ordered) - 1))]) for q in (0.1, 0.5, 0.9))
    settled = bool(converged.mean() > 0.5)
    return Stay(float(first), float(last), counts, float(occupied.mean()), settled)


def _tracked_stays(timeline: Timeline, track: pd.DataFrame, converged: Bools) -> list[Stay]:
    """Find a room's stays in its track, which also has those between two windows' ends."""
    times = timeline.seconds(track["time"])
    people, occupied = (track[column].to_numpy() for column in ("occupancy", "occupied"))
    settled = converged[np.minimum(np.searchsorted(timeline.end, times), len(converged) - 1)]
    present = np.flatnonzero(occupied >= _LIKELY)
    apart = (np.diff(present) > 1) | gaps_in(times)[present[1:]]
    return [
        _stay(times[rows[0]], times[rows[-1]], people[rows], occupied[rows], settled[rows])
        for rows in np.split(present, np.flatnonzero(apart) + 1)
        if len(rows)
    ]


def _remark(timeline: Timeline, occupied: Floats, inferred: bool, visited: bool) -> str:
    untold = int(np.isnan(occupied).sum())
    if untold == len(occupied) and not visited:
        return "the readings do not tell"
    if not inferred:
        return f"{'' if visited else 'empty; '}given, not estimated"
    firsts, lasts = _stretches(timeline, np.isnan(occupied))
    ends = zip(timeline.end[firsts[:2]], timeline.end[lasts[:2]], strict=True)
    periods = [timeline.period(*pair) for pair in ends]
    periods += [counted(len(firsts) - 2, "later time")] * (len(firsts) > 2)
    remarks = [f"not known: {listed(periods)}"] if untold else []
    if not visited:
        most = max(1, int(np.ceil(100 * np.nanmax(occupied))))
        empty = "else empty" if untold else "empty"
        remarks.append(f"{empty} (probability of anyone at most {most}%)")
    return "; ".join(remarks)


def headline(timeline: Timeline, rooms: Rooms, found: list[Presence]) -> str:
    """Say which rooms were used, and which are in use at the end."""
    if not rooms.modelled.any():
        return "Occupancy is not modelled: without CO2, nothing tells people from other heat."
    used = [presence.zone for presence in found if presence.stays]
    if np.isnan(rooms.occupied).all() and not used:
        return "The readings do not tell who was where: they hardly narrowed the priors."
    present = rooms.occupied >= _LIKELY
    total = int(rooms.modelled.sum())
    untold = rooms.modelled[:, None] & np.isnan(rooms.occupied)
    if not used:
        return "No room was found occupied" + (
            ", though the readings do not always tell." if untold.any() else "."
        )
    text = f"People were found in {len(used)} of {counted(total, 'room')}. " if total > 1 else ""
    now = [
        f"{rooms.zones[z]} holds about {max(1, round(rooms.people[z, -1]))}"
        for z in np.argsort(-rooms.people[:, -1], kind="stable")
        if present[z, -1]
    ]
    if len(now) > 6:
        now = [*now[:5], f"{len(now) - 5} more rooms are occupied"]
    if unknown := [rooms.zones[z] for z in np.flatnonzero(untold[:, -1])]:
        now.append(f"the readings do not tell for {listed(unknown, 3)}")
    nobody = "every room is probably empty" if total > 1 else f"{used[0]} is probably empty"
    return f"{text}At the end, {timeline.text(timeline.end[-1])}, {listed(now) or nobody}."
