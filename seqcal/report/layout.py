"""Where to draw the nodes of a building, whose file says what is joined but not where."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from attrs import frozen
from scipy.linalg import eigh
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from seqcal.util.arrays import Floats

_LENGTHS = {"walls": 1.15, "exchanges": 1.0, "openings": 1.0}  # air paths last, so that they count
_STUB = 0.62  # length of a link to a boundary
_SPACING = 1.9  # between unconnected parts


@frozen
class Stroke:
    """A link, drawn from `start` to `end` and `lane` steps aside of others between the same nodes.

    A link to a boundary ends at a point of its own, so that the outdoors is no hub.
    """

    kind: str
    parameter: str
    between: tuple[str, str]
    start: tuple[float, float]
    end: tuple[float, float]
    lane: float


def arrange(network: Mapping[str, Any]) -> tuple[dict[str, Floats], list[Stroke]]:
    """Place the nodes about one unit from their neighbours, and lay out the links."""
    index = {name: i for i, name in enumerate([*network["volumes"], *network["masses"]])}
    lengths = np.zeros((len(index), len(index)))
    links = [(kind, link) for kind in _LENGTHS for link in network[kind]]
    inner = [(kind, link) for kind, link in links if set(link["between"]) <= index.keys()]
    for kind, link in inner:
        a, b = (index[end] for end in link["between"])
        lengths[a, b] = lengths[b, a] = _LENGTHS[kind]
    points = _packed(lengths)
    places = dict(zip(index, points, strict=True))
    taken = {
        name: [_angle(points[j] - points[i]) for j in np.flatnonzero(lengths[i])]
        for name, i in index.items()
    }
    aired = Counter(frozenset(link["between"]) for kind, link in inner if kind != "walls")
    strokes = []
    seen = Counter[frozenset[str]]()
    for kind, link in links:
        (a, b) = link["between"]
        lane = 0.0
        if a in index and b in index:
            ends = [places[a], places[b]]
            pair = frozenset((a, b))
            if kind != "walls":
                lane = (seen[pair] - (aired[pair] - 1) / 2) * (1 if index[a] < index[b] else -1)
                seen[pair] += 1
        elif kind == "walls" or not (a in index or b in index):
            continue
        else:
            node = a if a in index else b
            taken[node].append(angle := _free_angle(taken[node]))
            tip = places[node] + _STUB * np.array([np.cos(angle), np.sin(angle)])
            ends = [places.get(a, tip), places.get(b, tip)]
        start, end = ((float(x), float(y)) for x, y in ends)
        strokes.append(Stroke(kind, link["parameter"], (a, b), start, end, lane))
    return places, strokes


def _angle(vector: Floats) -> float:
    return float(np.arctan2(vector[1], vector[0]))


def _free_angle(taken: list[float]) -> float:
    """Return the direction in the middle of the widest empty sector."""
    if not taken:
        return np.pi
    angles = np.sort(np.mod(taken, 2 * np.pi))
    sectors = np.diff(angles, append=angles[0] + 2 * np.pi)
    return float(angles[sectors.argmax()] + sectors.max() / 2)


def _packed(lengths: Floats) -> Floats:
    """Lay out each connected part, and set the parts in rows."""
    count, part = csgraph.connected_components(lengths, directed=False)
    members = [np.flatnonzero(part == i) for i in range(count)]
    shapes = [_spread(lengths[np.ix_(nodes, nodes)]) for nodes in members]
    sizes = np.array([np.ptp(shape, axis=0) + _SPACING for shape in shapes])
    width = np.sqrt(1.5 * sizes.prod(axis=1).sum())
    points = np.zeros((len(lengths), 2))
    x = 0.0
    y = 0.0
    height = 0.0
    for nodes, shape, size in zip(members, shapes, sizes, strict=True):
        if x and x + size[0] > width:
            x = 0.0
            y = y - height
            height = 0.0
        points[nodes] = shape - (shape[:, 0].min(), shape[:, 1].max()) + (x, y)
        x = x + size[0]
        height = max(height, size[1])
    return points


def _spread(lengths: Floats) -> Floats:
    """Make distances on paper follow those in the graph: classical scaling, then less stress."""
    if (count := len(lengths)) == 1:
        return np.zeros((1, 2))
    wanted = csgraph.shortest_path(lengths, method="D", directed=False)
    centred = wanted**2 - (wanted**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    values, vectors = eigh(-centred / 2, subset_by_index=[count - 2, count - 1])
    points = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]
    points *= np.where(points[0] > 0, -1, 1) * [1, -1]  # the first node at the top left
    # Rooms with the same neighbours would otherwise stay on one spot.
    points = points + 0.02 * np.random.default_rng(0).standard_normal(points.shape)
    weights = 1 / np.where(wanted > 0, wanted, np.inf) ** 2
    solve = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / count)
    for _ in range(int(np.clip(2e7 / count**2, 5, 200))):
        pull = weights * wanted / np.maximum(cdist(points, points), 1e-9)
        points = solve @ (pull.sum(axis=1)[:, None] * points - pull @ points)
    return np.asarray(points)
