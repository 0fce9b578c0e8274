"""Reversible-jump sampling of the patterns of jumps, one zone's channels at a time.

The model is linear and Gaussian, so a pattern's levels are integrated out.

Each channel has `cells + 2` columns: a unit step at each cell, a column of zeros, and the level
kept from before the window. Any level's column is then the difference of two of these.
"""

import math

import numpy as np

from seqcal.core.model import RATE_SHAPE
from seqcal.kernels.events import FREE, KEPT, STAY, ZERO
from seqcal.kernels.jit import entry, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record
from seqcal.util.arrays import Floats, Ints

MOST_LEVELS = 160

UNIFORMS = 7  # random numbers of one move


class Channels(Record):
    """The prior of each channel, and the linearised model's log density in information form."""

    count: int
    cells: int
    information_matrix: Floats
    information: Floats
    kept: Ints  # whether it has a level from before the window
    first: Floats  # (count, 4) log probability of each kind of event in the first cell
    zero: Floats  # probability that a jump goes to zero
    log_rate: Floats  # log of one jump's rate, before the factor for the jumps so far
    log_length: Floats  # (cells,) log seconds in which a jump falls to each cell
    mean: Floats  # the truncated normal of a new level
    precision: Floats
    lower: Floats
    upper: Floats
    log_constant: Floats


class Levels(Record):
    """Working memory for a list of levels."""

    plus: Ints
    minus: Ints
    channel: Ints  # or -1 for a kept level, whose prior is in the quadratic form
    root: Floats  # (MOST_LEVELS, MOST_LEVELS) lower Cholesky factor
    inverse: Floats
    solved: Floats  # root^-1 information
    mean: Floats
    variance: Floats


@kernel
def log_prior(m: Channels, c: int, events: Ints) -> float:
    """Return the log probability of one channel's events."""
    now = events[0]
    value, jumps = m.first[4 * c + now], 0
    for k in range(1, m.cells):
        kind = events[k]
        if kind == STAY:
            continue
        if kind == KEPT or (kind == ZERO and (now == ZERO or m.zero[c] == 0.0)):
            return -math.inf
        chance = 1.0 if now == ZERO else m.zero[c] if kind == ZERO else 1.0 - m.zero[c]
        value += math.log(chance * (RATE_SHAPE + jumps)) + m.log_rate[c] + m.log_length[k]
        now, jumps = kind, jumps + 1
    return float(value)


@kernel
def add_levels(m: Channels, c: int, events: Ints, out: Levels, n: int) -> int:
    """Append one channel's levels to a list of `n`. Return the new length, or -1 if too long."""
    base, is_open = c * (m.cells + 2), False
    for k in range(-1, m.cells):
        kind = events[k] if k >= 0 else FREE * m.kept[c]
        if kind == STAY or kind == KEPT:  # noqa: SIM109
            continue
        if is_open:
            out.minus[n - 1] = base + k
        is_open = kind == FREE
        if is_open:
            if n < 0 or n == MOST_LEVELS:
                return -1
            out.plus[n] = base + (k if k >= 0 else m.cells + 1)
            out.minus[n], out.channel[n] = base + m.cells, c if k >= 0 else -1
            n += 1
    return n


@kernel
def factorise(m: Channels, v: Levels, n: int, known: Floats, depth: int, offset: int) -> float:
    """Factor the levels' precision, and return their log evidence without bounds.

    Row `column - offset` of `known` holds, for `depth` other levels that are integrated out, their
    whitened products with that column. Row -1 holds their whitened information.
    """
    size, value = m.count * (m.cells + 2), 0.0
    for i in range(n):
        plus = at(m.information_matrix, v.plus[i] * size)
        minus = at(m.information_matrix, v.minus[i] * size)
        c = v.channel[i]
        up, down = at(known, (v.plus[i] - offset) * depth), at(known, (v.minus[i] - offset) * depth)
        row = at(v.root, i * MOST_LEVELS)
        information = m.information[v.plus[i]] - m.information[v.minus[i]]
        for d in range(depth):
            information -= (up[d] - down[d]) * known[d - depth]
        for j in range(i + 1):
            a, b, other = v.plus[j], v.minus[j], at(v.root, j * MOST_LEVELS)
            entry = plus[a] - plus[b] - minus[a] + minus[b]
            left, right = at(known, (a - offset) * depth), at(known, (b - offset) * depth)
            for d in range(depth):
                entry -= (up[d] - down[d]) * (left[d] - right[d])
            for d in range(j):
                entry -= row[d] * other[d]
            if j < i:
                row[j] = entry / other[j]
                information -= row[j] * v.solved[j]
            elif c >= 0:
                row[i] = math.sqrt(max(entry, 0.0) + m.precision[c])
                information += m.precision[c] * m.mean[c]
                value += m.log_constant[c]
            else:
                row[i] = math.sqrt(max(entry, 1e-300))
        v.solved[i] = information / row[i]
        value += 0.5 * v.solved[i] ** 2 - math.log(row[i])
    return value


@kernel
def _log_tail(x: float) -> float:
    """log P(Z < x), also far out."""
    if x > -20.0:
        return math.log(0.5 * math.erfc(-x * math.sqrt(0.5)))
    return -0.5 * x * x - math.log(-x) - 0.9189385


@kernel
def log_inside(m: Channels, v: Levels, n: int) -> float:
    """Fill the levels' means and variances; return the log chance that all keep to their bounds."""
    value = 0.0
    for j in range(n):  # row j of `inverse` is column j of root^-1
        column, mean, variance = at(v.inverse, j * MOST_LEVELS), 0.0, 0.0
        for i in range(j, n):
            row, entry = at(v.root, i * MOST_LEVELS), 1.0 if i == j else 0.0
            for d in range(j, i):
                entry -= row[d] * column[d]
            column[i] = entry / row[i]
            mean += column[i] * v.solved[i]
            variance += column[i] ** 2
        v.mean[j], v.variance[j], c = mean, variance, v.channel[j]
        if c >= 0:
            sd = math.sqrt(variance)
            above, below = (mean - m.lower[c]) / sd, (m.upper[c] - mean) / sd
            near, far = min(above, below), max(above, below)
            if near < 5.0:
                inside = _log_tail(near)
                if far < 30.0:
                    inside += math.log1p(-min(math.exp(_log_tail(-far) - inside), 1.0 - 1e-12))
                value += inside
    return value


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
