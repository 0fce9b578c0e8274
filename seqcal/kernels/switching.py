"""A switching Kalman filter for one concentration, under eight sets of parameters at once.

The discrete state is a level of the source and a regime of the removal rate. Each state keeps one
Gaussian for the concentration, as in the interacting multiple model filter (Blom and Bar-Shalom,
1988). Each lane of a vector is one set of parameters. Times are in hours.

Whole paths of the state and the concentration are drawn from its history, from the last row to
the first (Carter and Kohn, 1994). They come in groups of eight, one for each lane.
"""

import math
from typing import Any

from seqcal.kernels.jit import entry, inline, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record
from seqcal.kernels.vector import LANES, larger, load, splat, sqrt, store
from seqcal.util.arrays import Floats, Ints

EXACT, MISSING, AT_LEAST, AT_MOST = 0, 2, 1, -1  # what a reading says
STATE = 3 * LANES  # floats a state: its probability, and two moments of the concentration
EVENTS = 5
ARRIVE, LEAVE, REDRAW, WALK, SWITCH = range(EVENTS)  # places in `rates`, `chances`
KEPT, GAINED, SPREAD, REMOVAL, SEEN = range(0, 5 * LANES, LANES)  # places in a regime's `step`
STEP = 5 * LANES

OUTLIER = 9.0  # squared standard deviations, beyond which a surprise is put down to the model
_T_NORMALISER = 6 * math.sqrt(3) / math.pi  # of Student's t with three degrees of freedom
_LOGISTIC = 1.7  # the slope at which a logistic curve best matches the normal distribution
_LEAST_WEIGHT = 1e-100
_LEAST_VARIANCE = 1e-6
_LEAST_REMOVAL = 1e-6
_LEAST_SEEN = 0.01

_KEPT, _SHORTFALL, _VARIANCE, _FROM_OCCUPIED = range(0, 4 * LANES, LANES)  # places in `ahead`


class Chain(Record):
    """The Markov chain of levels and regimes. Level 0 is the empty room."""

    levels: int
    regimes: int
    rates: Floats  # (events,)
    people: Floats  # (levels,)
    fresh: Floats  # (levels,) where an arrival or a redraw lands
    up: Floats  # (levels,) the chance that a step of the walk is taken upwards
    down: Floats  # (levels,)
    regime_share: Floats  # (regimes, levels) where a switch lands
    level_evidence: Floats  # (rows, levels) the likelihood of whatever else is known
    regime_evidence: Floats  # (rows, regimes)


class Balance(Record):
    """dc/dt = supply - removal c + airing (outdoor - c) + source people, and the readings of c.

    Row k describes the step that ends at reading k.
    """

    chain: Chain
    averaged: int  # whether a reading is the mean over its step, and not the value at its end
    elapsed: Floats  # (rows,) for the chain
    hours: Floats  # (rows,) for the balance
    added_variance: Floats  # (rows,) variance added at once, where the balance does not hold
    kind: Ints  # (rows,)
    observed: Floats  # (rows, lanes), as are the next five
    noise: Floats  # a reading's variance
    diffusion: Floats  # variance an hour
    removal: Floats
    supply: Floats
    outdoor: Floats
    airing: Floats  # (regimes, lanes)
    source: Floats  # (lanes,), as are the next three
    mixing: Floats  # error of the removal, as a share of it
    scatter: Floats  # error of the source, likewise
    draught: Floats  # error of the air that comes in
    chances: Floats  # working memory from here on
    step: Floats
    mixed: Floats


@kernel
def prepare(b: Balance, row: int) -> None:
    """Work out one step's chances of each event, and its exact solution in each regime."""
    elapsed = b.elapsed[row]
    turnover = 1.0 + (b.chain.rates[ARRIVE] + b.chain.rates[LEAVE]) * elapsed
    for event in (ARRIVE, LEAVE):
        b.chances[event] = b.chain.rates[event] * elapsed / turnover
    for event in (REDRAW, WALK, SWITCH):
        expected = b.chain.rates[event] * elapsed
        b.chances[event] = expected / (1.0 + expected)
    for regime in range(b.chain.regimes):
        step = at(b.step, regime * STEP)
        removal = load(b.removal, row * LANES) + load(b.airing, regime * LANES)
        removal = larger(removal, splat(_LEAST_REMOVAL))
        store(step, REMOVAL, removal)
        for lane in range(LANES):
            step[KEPT + lane] = math.exp(-step[REMOVAL + lane] * b.hours[row])
        kept = load(step, KEPT)
        gained = (1.0 - kept) / removal
        store(step, GAINED, gained)
        seen = splat(1.0)
        if b.averaged and b.hours[row]:
            # The end of a step is nearer to the steady state than its mean is, by this factor.
            seen = larger(kept * b.hours[row] / gained, splat(_LEAST_SEEN))
        store(step, SEEN, seen)
        store(step, SPREAD, 0.5 * gained * (1.0 + kept) * seen * seen)


@kernel
def _change_levels(b: Balance, states: Floats, mixed: Floats) -> None:
    """Apply the chain of levels to one moment of one regime's states."""
    chain = b.chain
    last = chain.levels - 1
    arrive = b.chances[ARRIVE]
    leave = b.chances[LEAVE]
    redraw = (1.0 - leave) * b.chances[REDRAW]
    stay = 1.0 - leave - redraw
    walk = stay * b.chances[WALK]
    empty = load(states, 0)
    occupied = splat(0.0)
    for level in range(1, chain.levels):
        occupied += load(states, level * STATE)
    store(mixed, 0, (1.0 - arrive) * empty + leave * occupied)
    drawn = arrive * empty + redraw * occupied
    from_below = splat(0.0)
    for level in range(1, chain.levels):
        own = load(states, level * STATE)
        above = min(level + 1, last)
        from_above = (chain.down[above] if level < last else 0.0) * load(states, above * STATE)
        moved = from_below + from_above - (chain.up[level] + chain.down[level]) * own
        store(mixed, level * STATE, stay * own + walk * moved + chain.fresh[level] * drawn)
        from_below = chain.up[level] * own


@kernel
def _change_regimes(b: Balance, mixed: Floats) -> None:
    """Apply the chain of regimes to one moment of all states, in place."""
    chain = b.chain
    switch = b.chances[SWITCH]
    for level in range(chain.levels):
        every = splat(0.0)
        for regime in range(chain.regimes):
            every += load(mixed, (regime * chain.levels + level) * STATE)
        for regime in range(chain.regimes):
            state = regime * chain.levels + level
            own = load(mixed, state * STATE)
            store(mixed, state * STATE, own + switch * (chain.regime_share[state] * every - own))


@kernel
def _predict(b: Balance, row: int, states: Floats) -> None:
    """Turn `mixed` raw moments into each state's weight, mean and variance at the reading."""
    chain = b.chain
    outdoor = load(b.outdoor, row * LANES)
    for regime in range(chain.regimes):
        step = at(b.step, regime * STEP)
        kept = load(step, KEPT)
        supply = load(b.supply, row * LANES) + load(b.airing, regime * LANES) * outdoor
        draught = load(b.draught, 0) * load(step, REMOVAL)
        diffusion = load(b.diffusion, row * LANES) + draught * draught
        unmixed = load(b.mixing, 0) * load(step, REMOVAL)
        regime_evidence = chain.regime_evidence[row * chain.regimes + regime]
        for level in range(chain.levels):
            place = (regime * chain.levels + level) * STATE
            weight = load(b.mixed, place) + _LEAST_WEIGHT
            share = 1.0 / weight
            mean = load(b.mixed, place + LANES) * share
            variance = load(b.mixed, place + 2 * LANES) * share - mean * mean
            source = chain.people[level] * load(b.source, 0)
            removal_error = unmixed * (mean - outdoor)
            source_error = load(b.scatter, 0) * source
            variance_rate = diffusion + removal_error * removal_error + source_error * source_error
            variance = kept * kept * larger(variance, splat(_LEAST_VARIANCE))
            evidence = regime_evidence * chain.level_evidence[row * chain.levels + level]
            store(states, place, evidence * weight)
            store(states, place + LANES, kept * mean + load(step, GAINED) * (supply + source))
            store(
                states,
                place + 2 * LANES,
                variance + load(step, SPREAD) * variance_rate + b.added_variance[row],
            )


@inline
def student_t(squared_error: Any, variance: Any) -> Any:
    """Return the density of Student's t with three degrees of freedom."""
    tail = 3.0 * variance + squared_error
    return _T_NORMALISER * variance * sqrt(variance) / (tail * tail)


@inline
def _update(state: Floats, observed: Any, noise: Any) -> None:
    error = observed - load(state, LANES)
    squared = error * error
    expected = load(state, 2 * LANES) + noise
    gain = 1.0 - noise / larger(expected, squared * (1 / OUTLIER))
    store(state, 0, load(state, 0) * student_t(squared, expected))
    store(state, LANES, load(state, LANES) + gain * error)
    store(state, 2 * LANES, gain * noise)


@kernel
def _take_reading(b: Balance, row: int, states: Floats, count: int) -> None:
    observed = load(b.observed, row * LANES)
    noise = load(b.noise, row * LANES)
    for state in range(count):
        _update(at(states, state * STATE), observed, noise)


@kernel
def _take_mean(b: Balance, row: int, states: Floats) -> None:
    """Turn a step's mean into a reading of its end, as each state would have it."""
    here = row * LANES
    for regime in range(b.chain.regimes):
        step = at(b.step, regime * STEP)
        seen = load(step, SEEN)
        supply = load(b.supply, here) + load(b.airing, regime * LANES) * load(b.outdoor, here)
        for level in range(b.chain.levels):
            state = at(states, (regime * b.chain.levels + level) * STATE)
            steady = (supply + b.chain.people[level] * load(b.source, 0)) / load(step, REMOVAL)
            at_end = steady + seen * (load(b.observed, here) - steady)
            _update(state, at_end, seen * seen * load(b.noise, here))
            store(state, 0, seen * load(state, 0))


@kernel
def _take_bound(b: Balance, row: int, states: Floats, count: int) -> None:
    """Match the moments of a Gaussian that is known to lie on one side of the reading."""
    side = b.kind[row]
    for state in range(count):
        for lane in range(LANES):
            place = state * STATE + lane
            variance = states[place + 2 * LANES]
            slope = side * _LOGISTIC / math.sqrt(variance + b.noise[row * LANES + lane])
            margin = slope * (states[place + LANES] - b.observed[row * LANES + lane])
            chance = 1 / (1 + math.exp(min(-margin, 30.0)))
            states[place] *= chance
            states[place + LANES] += variance * slope * (1 - chance)
            states[place + 2 * LANES] -= (variance * slope) ** 2 * chance * (1 - chance)


@entry
def filter_rows(
    b: Balance, first: int, last: int, moments: Floats, likelihood: Floats, history: Floats
) -> None:
    """Take in the rows from `first` up to `last`, and update the raw `moments` in place.

    `likelihood` (rows, lanes) gets each row's, given those before it. `history` gets each state's
    weight, mean and variance after each of these rows, or after the last if it has room for one.
    """
    chain = b.chain
    count = chain.levels * chain.regimes
    raw = at(moments, 0)
    for row in range(first, last):
        states = at(history, min(row - first, len(history) - 1) * count * STATE)
        prepare(b, row)
        for moment in range(0, STATE, LANES):
            for start in range(moment, count * STATE, chain.levels * STATE):
                _change_levels(b, at(raw, start), at(b.mixed, start))
            if chain.regimes > 1:
                _change_regimes(b, at(b.mixed, moment))
        _predict(b, row, states)
        if b.kind[row] == EXACT and b.averaged:
            _take_mean(b, row, states)
        elif b.kind[row] == EXACT:
            _take_reading(b, row, states, count)
        elif b.kind[row] != MISSING:
            _take_bound(b, row, states, count)
        every = splat(0.0)
        for place in range(0, count * STATE, STATE):
            every += load(states, place)
        store(at(likelihood, 0), row * LANES, every)
        share = 1.0 / every
        for place in range(0, count * STATE, STATE):
            weight = load(states, place) * share
            mean = load(states, place + LANES)
            store(states, place, weight)
            store(raw, place, weight)
            store(raw, place + LANES, weight * mean)
            store(raw, place + 2 * LANES, weight * (mean * mean + load(states, place + 2 * LANES)))


@entry
def relax(kept: Floats, gained: Floats, out: Floats) -> None:
    """Run x = kept x + gained down (rows, lanes) arrays, from the first row of `out`."""
    for row in range(1, out.shape[0]):
        for lane in range(out.shape[1]):
            out[row, lane] = kept[row, lane] * out[row - 1, lane] + gained[row, lane]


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
        variance_rate = b.diffusion[here] + removal_error**2 + (b.scatter[lane] * source) ** 2
        variance_rate += (b.draught[lane] * step[REMOVAL]) ** 2
        p.ahead[_KEPT + lane] = step[KEPT]
        p.ahead[_SHORTFALL + lane] = concentration - step[GAINED] * (supply + source)
        p.ahead[_VARIANCE + lane] = step[SPREAD] * variance_rate + b.added_variance[row]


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
