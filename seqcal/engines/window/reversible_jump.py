"""Reversible-jump sampling of the patterns of jumps, one zone's channels at a time."""

import math

import numpy as np

from seqcal.engines.window.marginal_likelihood import (
    MOST_LEVELS,
    Channels,
    Levels,
    add_levels,
    factorise,
    log_inside,
    log_prior,
)
from seqcal.kernels.events import FREE, STAY, ZERO
from seqcal.kernels.jit import entry, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record
from seqcal.util.arrays import Floats, Ints

UNIFORMS = 7  # random numbers of one move


class Search(Record):
    channels: Channels
    levels: Levels
    groups: int
    group_start: Ints  # (groups + 1,) first channel
    favour: Floats  # cumulative chance, within its group, that a move picks each channel
    events: Ints  # (count, cells)
    saved: Ints  # (2, cells)
    prior: Floats  # of each channel's events
    known: Floats
    uniforms: Floats  # (moves, UNIFORMS)


@kernel
def _nth_jump(events: Ints, cells: int, u: float) -> tuple[int, int]:
    """Return how many jumps there are, and the cell of one chosen evenly (0 if there are none)."""
    count = 0
    for k in range(1, cells):
        count += events[k] != STAY
    wanted = int(u * count)
    for k in range(1, cells):
        if events[k] != STAY:
            if wanted == 0:
                return count, k
            wanted -= 1
    return 0, 0


@kernel
def _propose(s: Search, c: int, other: int, u: Floats) -> float:
    """Change the events of channel c, or move one to `other`. Return the ratio of the proposals."""
    m, cells = s.channels, s.channels.cells
    events, kinds = at(s.events, c * cells), 2 if m.zero[c] > 0.0 else 1
    count, chosen = _nth_jump(events, cells, u[2])
    kind, left = ZERO if u[3] * kinds >= 1.0 else FREE, u[4] < 0.5
    if other != c:
        target, there = at(s.events, other * cells), chosen + int(5 * u[4]) - 2
        if count == 0 or not 0 < there < cells or target[there] != STAY:
            return 0.0
        choices, waiting = 2 if m.zero[other] > 0.0 else 1, _nth_jump(target, cells, 0.0)[0]
        events[chosen], target[there] = STAY, ZERO if u[3] * choices >= 1.0 else FREE
        return count * choices / ((waiting + 1) * kinds)
    if u[1] < 0.6:  # a birth or a death, in which the new or lost level is the left or right one
        birth = u[1] < 0.3
        cell = 1 + int(u[2] * (cells - 1)) if birth else chosen
        if not 0 < cell < cells or (birth and events[cell] != STAY):
            return 0.0
        start = cell - 1
        while events[start] == STAY:
            start -= 1
        if left and events[start] != FREE and (events[start] != ZERO or kinds == 1):
            return 0.0
        if birth:
            events[cell] = events[start] if left else kind
            events[start] = kind if left else events[start]
            return (cells - 1) * kinds / (count + 1)
        events[start] = events[cell] if left else events[start]
        events[cell] = STAY
        return count / ((cells - 1) * kinds)
    if u[1] < 0.8:
        reach = 1 + int(u[3] ** 3 * 8)
        there = chosen - reach if left else chosen + reach
        if count == 0 or not 0 < there < cells or events[there] != STAY:
            return 0.0
        events[there], events[chosen] = events[chosen], STAY
        return 1.0
    cell = 0 if left else chosen
    events[cell] = 1 + (events[cell] + int(2 * u[3])) % 3
    return 1.0


@kernel
def _collect(s: Search, first: int, last: int, inside: bool) -> int:
    """List the levels of the channels inside, or outside, a range."""
    n = 0
    for c in range(s.channels.count):
        if (first <= c < last) == inside and n >= 0:
            n = add_levels(s.channels, c, at(s.events, c * s.channels.cells), s.levels, n)
    return n


@kernel
def _integrate_others(s: Search, first: int, last: int) -> int:
    """Fill `known` for a group's columns, and return the number of levels outside it."""
    m, v, depth = s.channels, s.levels, max(0, _collect(s, first, last, False))
    factorise(m, v, depth, s.known, 0, 0)
    size, offset = m.count * (m.cells + 2), first * (m.cells + 2)
    columns = (last - first) * (m.cells + 2)
    across = at(s.known, (columns + 1) * depth)  # the transpose, whose rows vectorise
    for i in range(depth):
        row, root = at(across, i * columns), at(v.root, i * MOST_LEVELS)
        plus = at(m.information_matrix, v.plus[i] * size + offset)
        minus = at(m.information_matrix, v.minus[i] * size + offset)
        for j in range(columns):
            row[j] = (plus[j] - minus[j]) * (1.0 / root[i])
        for d in range(i):
            earlier, share = at(across, d * columns), root[d] / root[i]
            for j in range(columns):
                row[j] -= share * earlier[j]
        s.known[i] = v.solved[i]
        for j in range(columns):
            s.known[(j + 1) * depth + i] = row[j]
    return depth


@kernel
def _update_group(s: Search, group: int, moves: int, greedy: bool) -> None:
    m, first, last = s.channels, s.group_start[group], s.group_start[group + 1]
    depth, cells = _integrate_others(s, first, last), m.cells
    known, offset = at(s.known, depth), first * (cells + 2)
    n = _collect(s, first, last, True)
    value = factorise(m, s.levels, n, known, depth, offset) + log_inside(m, s.levels, n)
    for move in range(moves):
        u, c = at(s.uniforms, move * UNIFORMS), first
        while c < last - 1 and u[0] > s.favour[c]:
            c += 1
        other = c
        if u[6] < 0.15:
            c, other = first + int(u[0] * (last - first)), first + int(u[1] * (last - first))
            if c == other:
                continue
        ours, theirs = at(s.events, c * cells), at(s.events, other * cells)
        for k in range(cells):
            s.saved[k], s.saved[cells + k] = ours[k], theirs[k]
        ratio = _propose(s, c, other, u)
        if ratio == 0.0:
            continue
        prior, second = log_prior(m, c, ours), log_prior(m, other, theirs)
        gain = prior - s.prior[c] + (second - s.prior[other] if other != c else 0.0)
        needed = value - gain + (1e-9 if greedy else math.log(u[5] / ratio))
        n = _collect(s, first, last, True) if gain > -math.inf else -1
        if n >= 0 and n + depth <= MOST_LEVELS:
            reached = factorise(m, s.levels, n, known, depth, offset)
            if reached > needed:  # the bounds can only lower it
                reached += log_inside(m, s.levels, n)
                if reached > needed:
                    value, s.prior[c], s.prior[other] = reached, prior, second
                    continue
        for k in range(cells):
            ours[k], theirs[k] = s.saved[k], s.saved[cells + k]


@kernel
def _record(s: Search, steps: Floats, end_sd: Floats, spread: Floats) -> float:
    """Write the pattern's mean in the columns' basis, add its covariance, and return its score."""
    m, v, n = s.channels, s.levels, _collect(s, 0, 0, False)
    score = factorise(m, v, n, s.known, 0, 0) + log_inside(m, v, n)
    size = m.count * (m.cells + 2)
    for c in range(m.count):
        score += s.prior[c]
    for i in range(n):
        steps[v.plus[i]] += v.mean[i]
        steps[v.minus[i]] -= v.mean[i]
        if v.minus[i] % (m.cells + 2) == m.cells:
            end_sd[v.minus[i] // (m.cells + 2)] = math.sqrt(v.variance[i])
        for j in range(n):
            covariance = 0.0
            for d in range(max(i, j), n):
                covariance += v.inverse[i * MOST_LEVELS + d] * v.inverse[j * MOST_LEVELS + d]
            spread[v.plus[i] * size + v.plus[j]] += covariance
            spread[v.plus[i] * size + v.minus[j]] -= covariance
            spread[v.minus[i] * size + v.plus[j]] -= covariance
            spread[v.minus[i] * size + v.minus[j]] += covariance
    return score


@entry
def sweep(
    s: Search,
    rng: np.random.Generator,
    moves: int,
    greedy: bool,
    events: Ints,
    steps: Floats,
    end_sd: Floats,
    scores: Floats,
    spread: Floats,
) -> None:
    """Make one pass over the groups for each row of the outputs, and record where it ends."""
    m = s.channels
    for c in range(m.count):
        s.prior[c] = log_prior(m, c, at(s.events, c * m.cells))
    for i in range(scores.shape[0]):
        for group in range(s.groups):
            for j in range(moves * UNIFORMS):
                s.uniforms[j] = rng.random()
            _update_group(s, group, moves, greedy)
        mean, sd = at(steps, i * m.count * (m.cells + 2)), at(end_sd, i * m.count)
        scores[i] = _record(s, mean, sd, at(spread, 0))
        out = at(events, i * m.count * m.cells)
        for j in range(m.count * m.cells):
            out[j] = s.events[j]
