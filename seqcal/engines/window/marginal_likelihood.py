"""The probability of a pattern of jumps in a linear-Gaussian model, its levels integrated out.

Each channel has `cells + 2` columns: a unit step at each cell, a column of zeros, and the level
kept from before the window. Any level's column is then the difference of two of these.
"""

import math

from seqcal.kernels.events import FREE, KEPT, STAY, ZERO
from seqcal.kernels.jit import kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record
from seqcal.util.arrays import Floats, Ints

RATE_SHAPE = 0.5  # of the gamma prior on each channel's rate: one jump makes more likely
MOST_LEVELS = 160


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
