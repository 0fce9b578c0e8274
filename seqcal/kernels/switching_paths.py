"""Draw whole paths from the switching filter's history, from the last row to the first.

This is forward filtering, backward sampling (Carter and Kohn, 1994), of the discrete state and the
concentration together. Paths come in groups of eight, one for each lane.
"""

import math

from seqcal.kernels.jit import entry, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record
from seqcal.kernels.switching_filter import (
    ARRIVE,
    GAINED,
    KEPT,
    LEAVE,
    OUTLIER,
    REDRAW,
    REMOVAL,
    SPREAD,
    STATE,
    STEP,
    SWITCH,
    WALK,
    Balance,
    prepare,
    student_t,
)
from seqcal.kernels.vector import LANES, load, splat, store
from seqcal.util.arrays import Floats, Ints

_KEPT, _SHORTFALL, _VARIANCE, _FROM_OCCUPIED = range(0, 4 * LANES, LANES)  # places in `ahead`


class Paths(Record):
    """Where each path is in the row after the one being drawn, and working memory."""

    count: int
    state: Ints  # (count,)
    concentration: Floats  # (count,)
    ahead: Floats  # (4, lanes)
    level_chance: Floats  # (levels, lanes) of reaching that state, from each level
    regime_chance: Floats  # (regimes, lanes)
    cumulative: Floats  # (states, lanes)


@kernel
def _look_ahead(b: Balance, p: Paths, row: int, first_path: int) -> None:
    """Describe the step into `row`, where each of eight paths has its state already."""
    chain = b.chain
    for lane in range(LANES):
        occupied = p.state[first_path + lane] % chain.levels
        leave = b.chances[LEAVE]
        redraw = (1 - leave) * b.chances[REDRAW]
        p.ahead[_FROM_OCCUPIED + lane] = redraw * chain.fresh[occupied] if occupied else leave
    for level in range(1, chain.levels):
        store(p.level_chance, level * LANES, load(p.ahead, _FROM_OCCUPIED))

    for lane in range(LANES):
        state = p.state[first_path + lane]
        regime, level = divmod(state, chain.levels)
        arrive = b.chances[ARRIVE]
        p.level_chance[lane] = arrive * chain.fresh[level] if level else 1 - arrive
        if level:
            stay = (1 - b.chances[LEAVE]) * (1 - b.chances[REDRAW])
            walk = stay * b.chances[WALK]
            place = level * LANES + lane
            p.level_chance[place] += stay - walk * (chain.up[level] + chain.down[level])
            p.level_chance[place - LANES] += walk * chain.up[level - 1]
            if level + 1 < chain.levels:
                p.level_chance[place + LANES] += walk * chain.down[level + 1]
        switch = b.chances[SWITCH]
        for other in range(chain.regimes):
            p.regime_chance[other * LANES + lane] = switch * chain.regime_share[state]
        p.regime_chance[regime * LANES + lane] += 1 - switch

        step = at(b.step, regime * STEP + lane)
        here = row * LANES + lane
        concentration = p.concentration[first_path + lane]
        source = chain.people[level] * b.source[lane]
        supply = b.supply[here] + b.airing[regime * LANES + lane] * b.outdoor[here]
        removal_error = b.mixing[lane] * step[REMOVAL] * (concentration - b.outdoor[here])
        wander = b.diffusion[here] + removal_error**2 + (b.scatter[lane] * source) ** 2
        wander += (b.draught[lane] * step[REMOVAL]) ** 2
        p.ahead[_KEPT + lane] = step[KEPT]
        p.ahead[_SHORTFALL + lane] = concentration - step[GAINED] * (supply + source)
        p.ahead[_VARIANCE + lane] = step[SPREAD] * wander + b.jolt[row]


@kernel
def _look_nowhere(b: Balance, p: Paths) -> None:
    """Describe a step that says nothing, for the last row."""
    for level in range(b.chain.levels):
        store(p.level_chance, level * LANES, splat(1.0))
    for regime in range(b.chain.regimes):
        store(p.regime_chance, regime * LANES, splat(1.0))
    store(p.ahead, _KEPT, splat(0.0))
    store(p.ahead, _SHORTFALL, splat(0.0))
    store(p.ahead, _VARIANCE, splat(1.0))


@kernel
def _weigh(b: Balance, p: Paths, states: Floats) -> None:
    """Accumulate each state's probability, given the readings so far and the next row's state."""
    levels = b.chain.levels
    kept = load(p.ahead, _KEPT)
    running = splat(0.0)
    for regime in range(b.chain.regimes):
        for level in range(levels):
            state = regime * levels + level
            error = load(p.ahead, _SHORTFALL) - kept * load(states, state * STATE + LANES)
            variance = kept * kept * load(states, state * STATE + 2 * LANES)
            density = student_t(error * error, variance + load(p.ahead, _VARIANCE))
            chance = load(p.level_chance, level * LANES) * load(p.regime_chance, regime * LANES)
            running += load(states, state * STATE) * chance * density
            store(p.cumulative, state * LANES, running)


@kernel
def _draw(p: Paths, states: Floats, count: int, path: int, uniform: float, normal: float) -> None:
    lane = path % LANES
    target = uniform * p.cumulative[(count - 1) * LANES + lane]
    low = 0
    remaining = count
    while remaining > 1:
        half = remaining // 2
        low += half * (p.cumulative[(low + half - 1) * LANES + lane] < target)
        remaining -= half
    mean = states[low * STATE + LANES + lane]
    variance = states[low * STATE + 2 * LANES + lane]
    kept = p.ahead[_KEPT + lane]
    error = p.ahead[_SHORTFALL + lane] - kept * mean
    expected = max(kept**2 * variance + p.ahead[_VARIANCE + lane], error**2 / OUTLIER)
    gain = kept * variance / expected
    sd = math.sqrt(max(variance * (1 - gain * kept), 0.0))
    p.state[path] = low
    p.concentration[path] = mean + gain * error + sd * normal


@entry
def draw_rows(
    b: Balance,
    p: Paths,
    first: int,
    rows: int,
    history: Floats,
    uniform: Floats,
    normal: Floats,
    drawn: Ints,
    concentrations: Floats,
) -> None:
    """Fill `drawn` and `concentrations` (stretch, paths), for a stretch from row `first` on.

    `history` is that stretch's. `rows` is the length of the whole log.
    """
    count = b.chain.levels * b.chain.regimes
    for back in range(len(drawn) - 1, -1, -1):
        following = first + back + 1
        states = at(history, back * count * STATE)
        if following < rows:
            prepare(b, following)
        for group in range(0, p.count, LANES):
            if following < rows:
                _look_ahead(b, p, following, group)
            else:
                _look_nowhere(b, p)
            _weigh(b, p, states)
            for path in range(group, group + LANES):
                _draw(p, states, count, path, uniform[back, path], normal[back, path])
                drawn[back, path] = p.state[path]
                concentrations[back, path] = p.concentration[path]
