"""Which zones are joined by openings, and which airflows are free under mass balance."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from attrs import field, frozen
from scipy.cluster.hierarchy import DisjointSet

from seqcal.util.arrays import Floats, as_tuple
from seqcal.util.errors import InputError, unknown

_OUTSIDE = -1  # all boundaries count as one node, because none has to balance


def _indices(indices: Iterable[int]) -> frozenset[int]:
    return frozenset(indices)


def _pairs(pairs: Iterable[Iterable[str]]) -> tuple[tuple[str, str], ...]:
    return tuple((a, b) for a, b in pairs)


@frozen(slots=False)
class Topology:
    """A multigraph of zones and boundaries, split into a spanning tree and its cotree.

    Parameters
    ----------
    zones, boundaries
        Names. Air is conserved in zones only.
    openings
        Pairs of names. A flow is positive from the first to the second.
    given
        Indices of the openings whose flow the user sets. In a connected part of the building where
        none is given, openings to the outside are chosen first.
    """

    zones: tuple[str, ...] = field(converter=as_tuple)
    boundaries: tuple[str, ...] = field(converter=as_tuple)
    openings: tuple[tuple[str, str], ...] = field(converter=_pairs)
    given: frozenset[int] = field(default=frozenset(), converter=_indices)

    def __attrs_post_init__(self) -> None:
        for e, pair in enumerate(self.openings):
            for name in pair:
                if name not in self._node:
                    raise unknown("zone", name, self._node, f"opening {self._label(e)}")
            if self._node[pair[0]] == self._node[pair[1]]:
                raise InputError(f"opening {self._label(e)} must join a zone to something else")
        _ = self.free  # a wrong choice of free flows is an error now, not in mid-run

    @cached_property
    def _node(self) -> dict[str, int]:
        return dict.fromkeys(self.boundaries, _OUTSIDE) | {z: i for i, z in enumerate(self.zones)}

    @cached_property
    def _ends(self) -> list[tuple[int, int]]:
        return [(self._node[a], self._node[b]) for a, b in self.openings]

    def _label(self, e: int) -> str:
        return "->".join(self.openings[e])

    @cached_property
    def free(self) -> tuple[int, ...]:
        """Indices of the cotree's openings, whose flows fix all the others."""
        ends = self._ends
        nodes = range(_OUTSIDE, len(self.zones))
        parts = DisjointSet(nodes)
        tree = DisjointSet(nodes)
        free = set(self.given)
        for a, b in ends:
            if _OUTSIDE not in (a, b):
                parts.merge(a, b)
        chosen = {parts[max(ends[e])] for e in self.given}
        for e in sorted(set(range(len(ends))) - free, key=lambda e: (_OUTSIDE in ends[e], -e)):
            if tree.merge(*ends[e]):
                continue
            if parts[max(ends[e])] in chosen:
                raise InputError(
                    f"too few free flows: mass balance does not fix opening {self._label(e)}. "
                    "Give it an airflow in [[openings]], or give none and let seqcal choose."
                )
            free.add(e)
        for e in sorted(self.given, reverse=True):
            if not tree.connected(*ends[e]):
                raise InputError(
                    f"too many free flows: mass balance already fixes opening {self._label(e)}. "
                    "Remove its airflow, or add an [[openings]] entry by which the difference can "
                    "leave. For equal flow both ways, make it an exchange."
                )
        return tuple(sorted(free))

    @cached_property
    def transfers(self) -> tuple[tuple[int, int, float], ...]:
        """Mass balance as steps `flow[to] += sign * flow[origin]`, from the leaves to the root."""
        touching: dict[int, list[int]] = {node: [] for node in range(_OUTSIDE, len(self.zones))}
        for e, (a, b) in enumerate(self._ends):
            touching[a].append(e)
            touching[b].append(e)
        free = set(self.free)
        stem = dict[int, int | None]()
        for root in touching:
            queue = [] if root in stem else [root]
            stem.setdefault(root, None)
            for node in queue:
                for e in touching[node]:
                    if e not in free and (other := sum(self._ends[e]) - node) not in stem:
                        stem[other] = e
                        queue.append(other)
        return tuple(
            (to, e, -1.0 if (self._ends[e][1] == node) == (self._ends[to][1] == node) else 1.0)
            for node, to in reversed(stem.items())
            if to is not None
            for e in touching[node]
            if e != to
        )

    @cached_property
    def causes(self) -> list[set[int]]:
        """For each opening, the free openings that move air through it; none at a dead end."""
        causes = [set[int]() for _ in self.openings]
        for e in self.free:
            causes[e].add(e)
        for to, origin, _ in self.transfers:  # a shared stem cancels out of the loop
            causes[to] ^= causes[origin]
        return causes

    def flows(self, free: Floats) -> Floats:
        """Complete (..., free) flows to (..., openings) flows that balance in every zone."""
        flows = np.zeros((len(self.openings), *np.shape(free)[:-1]))
        flows[list(self.free)] = np.moveaxis(free, -1, 0)
        for to, origin, sign in self.transfers:
            flows[to] += sign * flows[origin]
        return np.moveaxis(flows, 0, -1)
