"""The loops behind R-hat and ESS, for one parameter at a time. `core.convergence` defines them."""

import math

from seqcal.kernels.jit import entry, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record
from seqcal.kernels.vector import dot
from seqcal.util.arrays import Floats, Ints

_TAIL = 0.05  # the quantiles whose precision tail ESS measures are this far from either end
# Pairs of lags that are all summed. Later ones change slowly and are sampled ever more thinly,
# or a long chain that does not mix would cost the square of its length.
_EXACT_PAIRS = 128


class HalfChains(Record):
    """The layout of the split chains, and working memory for one thread."""

    halves: int
    length: int  # of each
    stride: int  # from one to the next in `series`, which leaves at least a vector of zeros
    cell_of_draw: Ints  # in `series`; -1 for the middle draw of an odd number
    normal_scores: Floats  # of the ranks 1, 1.5, 2, ...
    series: Floats
    ordered: Floats  # the values in increasing order, and the cell of each
    cells: Ints
    folded: Floats  # the same of their distances from the median
    folded_cells: Ints


@kernel
def _write_scores(h: HalfChains, ordered: Floats, cells: Ints) -> None:
    """Fill `series` with the normal scores of the ranks, ties averaged."""
    count = h.halves * h.length
    first = 0
    for last in range(count):
        if last == count - 1 or ordered[last + 1] != ordered[first]:
            for i in range(first, last + 1):
                h.series[cells[i]] = h.normal_scores[first + last]
            first = last + 1


@kernel
def _fold(h: HalfChains) -> None:
    """Order the distances from the median, by merging the two sides outwards."""
    count = h.halves * h.length
    above = count // 2
    below = above - 1
    median = (h.ordered[below] + h.ordered[above]) / 2
    for i in range(count):
        up = h.ordered[above] - median if above < count else math.inf
        down = median - h.ordered[below] if below >= 0 else math.inf
        upwards = below < 0 or up < down
        h.folded[i] = up if upwards else down
        h.folded_cells[i] = h.cells[above if upwards else below]
        above += upwards
        below -= 1 - upwards


@kernel
def _autocovariance(h: HalfChains, lag: int) -> float:
    products = 0.0
    for start in range(0, h.halves * h.stride, h.stride):
        products += dot(at(h.series, start), at(h.series, start + lag), h.length - lag)
    return products / (h.halves * h.length)


@kernel
def _centre(h: HalfChains) -> tuple[float, float]:
    """Take each half's mean out of `series`. Return the within-chain and the pooled variance."""
    means = 0.0
    squares = 0.0
    for start in range(0, h.halves * h.stride, h.stride):
        half = at(h.series, start)
        mean = 0.0
        for i in range(h.length):
            mean += half[i]
        mean /= h.length
        for i in range(h.length):
            half[i] -= mean
        means += mean
        squares += mean * mean
    between = (squares - means * means / h.halves) / (h.halves - 1)
    variance = _autocovariance(h, 0)
    return variance * h.length / (h.length - 1), variance + between


@kernel
def _ess(h: HalfChains, within: float, pooled: float) -> float:
    """Sum the autocorrelations of a centred series by Geyer's (1992) initial monotone sequence."""
    count = h.halves * h.length
    last_pair = (h.length - 1) // 2 - 1
    time = -1.0
    least = math.inf
    pair = 0
    while True:
        even = 1.0 - (within - _autocovariance(h, 2 * pair)) / pooled if pair else 1.0
        both = even + 1.0 - (within - _autocovariance(h, 2 * pair + 1)) / pooled
        if pair == last_pair or not both > 0.0:
            return count / max(time + max(even, 0.0), 1.0 / math.log10(count))
        least = min(least, both)
        pairs = min(1 + pair // _EXACT_PAIRS, last_pair - pair)
        time += 2.0 * least * pairs
        pair += pairs


@kernel
def _tail_ess(h: HalfChains, values: Floats, order: Ints, draws: int, share: float) -> float:
    """Return the ESS of the indicator of lying at or below a quantile."""
    count = h.halves * h.length
    # No draw lies between this one and the interpolated quantile.
    quantile = values[order[int(share * (draws - 1))]]
    for i in range(count):
        h.series[h.cells[i]] = 1.0 if h.ordered[i] <= quantile else 0.0
    within, pooled = _centre(h)
    # A quantile that is also the largest value, as at a point mass, is known exactly.
    return _ess(h, within, pooled) if pooled > 0.0 else float(count)


@entry
def diagnose_rows(h: HalfChains, values: Floats, orders: Ints, out: Floats) -> None:
    """Write bulk ESS, tail ESS and R-hat for each row of values, given the order that sorts it."""
    draws = values.shape[1]
    for row in range(values.shape[0]):
        own = at(values, row * draws)
        order = at(orders, row * draws)
        count = 0
        for i in range(draws):
            cell = h.cell_of_draw[order[i]]
            if cell >= 0:
                h.ordered[count] = own[order[i]]
                h.cells[count] = cell
                count += 1
        if not h.ordered[count - 1] > h.ordered[0]:
            continue
        found = at(out, 3 * row)
        _write_scores(h, h.ordered, h.cells)
        within, pooled = _centre(h)
        found[0] = _ess(h, within, pooled)
        lower = _tail_ess(h, own, order, draws, _TAIL)
        found[1] = min(lower, _tail_ess(h, own, order, draws, 1.0 - _TAIL))
        _fold(h)
        _write_scores(h, h.folded, h.folded_cells)
        folded_within, folded_pooled = _centre(h)
        spread = folded_pooled / folded_within
        found[2] = math.sqrt(spread if spread > pooled / within else pooled / within)
