"""One chain's draws, on whitened coordinates, where the mass matrix is the identity.

NUTS is from Hoffman and Gelman (2014, arXiv:1111.4246). Multinomial sampling and the U-turn
criterion on summed momenta are from Betancourt (2017, arXiv:1701.02434). The tree is built without
recursion, as in Phan, Pradhan and Jankowiak (2019, arXiv:1912.11554). A leapfrog step is split
where the posterior is too stiff for a whole one: this is the within-orbit adaptation of Bou-Rabee,
Carpenter, Kleppe and Liu (2025, arXiv:2506.18746), in its deterministic form.

A well whitened posterior is crossed in less than the half turn at which NUTS stops, and NUTS draws
from anywhere along its trajectory. So most draws are plain HMC over a short random time, which
gives two to three times the ESS for each gradient. NUTS reaches what the whitening has missed.
"""

import math

import numpy as np

from seqcal.kernels.jit import entry, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record, scratch
from seqcal.kernels.vector import clear, combine, copy, dot
from seqcal.kernels.whitened_density import WhitenedDensity, log_density_and_gradient
from seqcal.util.arrays import Floats

from .nuts_proposals_kernel import ModeJumps, RidgeProposals, try_mode_jumps, try_ridge_proposals

WHOLE, SPLIT, IRREVERSIBLE, DIVERGENT = range(4)  # how a step went

# Columns of the statistics of each draw.
ACCEPTANCE = 0
DIVERGED = 1
GRADIENTS = 2
STATISTICS = 3

_TOLERANCE = 2.0  # error in the energy over one step
_DIVERGENCE = 1000.0  # the same, as in Stan
# With halves, the two ends of a step would often disagree on the number of parts.
_SPLIT = 6
_MOST_PARTS = _SPLIT**2

MAX_DEPTH = 10  # doublings of a trajectory

_LARGEST_LOG_WEIGHT = 600.0  # below overflow

# The step varies from draw to draw, so that a chain can leave a point where the usual one is always
# rejected, and a nearly Gaussian target's period cannot hide U-turns.
_SHORTEST_JITTER = 0.7
_JITTER_RANGE = 0.5
_DENSITIES_PER_GRADIENT = 2  # in cost

# Dual averaging, under Hoffman and Gelman's names. Their gamma is 0.05; this one damps more,
# because the first step is a good guess.
_GAMMA = 0.2
_T0 = 10
_KAPPA = 0.75


@kernel
def refresh_momentum(target: WhitenedDensity, state: Floats, rng: np.random.Generator) -> float:
    """Draw a state's momentum, and return its kinetic energy."""
    momentum = at(state, 2 * target.padded)
    for i in range(target.bounds.size):
        momentum[i] = rng.standard_normal()
    return 0.5 * dot(momentum, momentum, target.padded)


@kernel
def _leapfrog(
    target: WhitenedDensity, state: Floats, log_density: float, step: float, parts: int
) -> tuple[float, float]:
    """Advance a state by a step in equal parts. Return its log density, and the energy lost."""
    n = target.padded
    gradient = at(state, n)
    momentum = at(state, 2 * n)
    energy = 0.5 * dot(momentum, momentum, n) - log_density
    part = step / parts
    for _ in range(parts):
        combine(momentum, 1.0, momentum, 0.5 * part, gradient, n)
        combine(state, 1.0, state, part, momentum, n)
        log_density = log_density_and_gradient(target, state, gradient)
        combine(momentum, 1.0, momentum, 0.5 * part, gradient, n)
    return log_density, energy + log_density - 0.5 * dot(momentum, momentum, n)


@kernel
def advance(
    target: WhitenedDensity, state: Floats, spare: Floats, log_density: float, step: float
) -> tuple[float, int, int]:
    """Take a step in as few parts as keep the energy. `spare` is working memory for a state.

    Return the log density reached, how the step went, and the gradients that it took.
    """
    size = 3 * target.padded
    copy(spare, state, size)
    parts = 1
    gradients = 0
    while True:
        reached, lost = _leapfrog(target, state, log_density, step, parts)
        gradients += parts
        if abs(lost) <= _TOLERANCE or parts == _MOST_PARTS:
            break
        parts *= _SPLIT
        copy(state, spare, size)
    if not abs(lost) < _DIVERGENCE:
        return reached, DIVERGENT, gradients

    # The draws are only exact if the way back would be split in the same way.
    fewer = 1
    while fewer < parts:
        copy(spare, state, size)
        _, lost = _leapfrog(target, spare, reached, -step, fewer)
        gradients += fewer
        if abs(lost) <= _TOLERANCE:
            return reached, IRREVERSIBLE, gradients
        fewer *= _SPLIT
    return reached, WHOLE if parts == 1 else SPLIT, gradients


class Trajectory(Record):
    """Working memory of one chain. A state is three rows: position, gradient and momentum."""

    left: Floats  # the states at the two ends
    right: Floats
    sample: Floats  # position and gradient of the draw so far
    momentum_sum: Floats
    subtree_sample: Floats
    subtree_momentum_sum: Floats
    # For each level of the subtree, the first momentum of its open part and the sum before that.
    checkpoint_momentum: Floats
    checkpoint_sum: Floats
    span_sum: Floats
    spare: Floats  # a state


def trajectory_memory(width: int) -> Trajectory:
    """Allocate for points of this padded width."""
    return Trajectory(
        left=scratch(3, width),
        right=scratch(3, width),
        sample=scratch(2, width),
        momentum_sum=scratch(width),
        subtree_sample=scratch(2, width),
        subtree_momentum_sum=scratch(width),
        checkpoint_momentum=scratch(MAX_DEPTH, width),
        checkpoint_sum=scratch(MAX_DEPTH, width),
        span_sum=scratch(width),
        spare=scratch(3, width),
    )


@kernel
def _is_turning(momentum_sum: Floats, first: Floats, last: Floats, n: int) -> bool:
    return dot(momentum_sum, first, n) <= 0.0 or dot(momentum_sum, last, n) <= 0.0


@kernel
def _count_bits(bits: int) -> int:
    count = 0
    while bits:
        count += bits & 1
        bits >>= 1
    return count


@kernel
def _is_subtree_turning(tree: Trajectory, momentum: Floats, leaf: int, n: int) -> bool:
    """Add a leaf to the subtree, and check each balanced part that the leaf completes."""
    momentum_sum = tree.subtree_momentum_sum
    level = _count_bits(leaf >> 1)
    if leaf % 2 == 0:
        copy(at(tree.checkpoint_momentum, level * n), momentum, n)
        copy(at(tree.checkpoint_sum, level * n), momentum_sum, n)
    combine(momentum_sum, 1.0, momentum_sum, 1.0, momentum, n)
    while leaf & 1:
        combine(tree.span_sum, 1.0, momentum_sum, -1.0, at(tree.checkpoint_sum, level * n), n)
        if _is_turning(tree.span_sum, at(tree.checkpoint_momentum, level * n), momentum, n):
            return True
        level -= 1
        leaf >>= 1
    return False


@kernel
def no_u_turn(
    target: WhitenedDensity,
    tree: Trajectory,
    rng: np.random.Generator,
    log_density: float,
    step: float,
    max_depth: int,
    statistics: Floats,
) -> float:
    """Replace `tree.sample`, whose log density is given, by the next draw. Return that one's."""
    n = target.padded
    copy(tree.left, tree.sample, 2 * n)
    initial_energy = refresh_momentum(target, tree.left, rng) - log_density
    copy(tree.right, tree.left, 3 * n)
    copy(tree.momentum_sum, at(tree.left, 2 * n), n)

    weight = 1.0
    acceptance_sum = 0.0
    steps = 0
    gradients = 0
    diverged = False
    left_log_density = log_density
    right_log_density = log_density
    for depth in range(max_depth):
        forwards = rng.random() < 0.5
        edge = tree.right if forwards else tree.left
        reached = right_log_density if forwards else left_log_density
        signed_step = step if forwards else -step
        momentum = at(edge, 2 * n)
        subtree_weight = 0.0
        subtree_log_density = log_density
        stopped = False
        clear(tree.subtree_momentum_sum, n)
        for leaf in range(1 << depth):
            reached, outcome, spent = advance(target, edge, tree.spare, reached, signed_step)
            steps += 1
            gradients += spent
            diverged = outcome == DIVERGENT
            stopped = diverged or outcome == IRREVERSIBLE
            if stopped:
                break
            log_weight = reached - 0.5 * dot(momentum, momentum, n) + initial_energy
            leaf_weight = math.exp(min(log_weight, _LARGEST_LOG_WEIGHT))
            if outcome == WHOLE:  # so that tuning keeps split steps rare
                acceptance_sum += min(1.0, leaf_weight)
            subtree_weight += leaf_weight
            if rng.random() * subtree_weight <= leaf_weight:
                copy(tree.subtree_sample, edge, 2 * n)
                subtree_log_density = reached
            stopped = _is_subtree_turning(tree, momentum, leaf, n)
            if stopped:
                break
        if stopped:
            break
        if forwards:
            right_log_density = reached
        else:
            left_log_density = reached
        # Biased progressive sampling, which favours the new half.
        if rng.random() * weight < subtree_weight:
            copy(tree.sample, tree.subtree_sample, 2 * n)
            log_density = subtree_log_density
        weight += subtree_weight
        combine(tree.momentum_sum, 1.0, tree.momentum_sum, 1.0, tree.subtree_momentum_sum, n)
        if _is_turning(tree.momentum_sum, at(tree.left, 2 * n), at(tree.right, 2 * n), n):
            break
    statistics[ACCEPTANCE] = acceptance_sum / steps
    statistics[DIVERGED] = 1.0 if diverged else 0.0
    statistics[GRADIENTS] = gradients
    return log_density


class Schedule(Record):
    """Which trajectories a chain takes."""

    u_turn_every: int  # draws
    max_depth: int  # doublings of a trajectory
    short_time: float  # of the other trajectories, on average; a standard normal's period is 2 pi
    target_acceptance: float  # to which the step is tuned; 0 keeps the step


@kernel
def _short_trajectory(
    target: WhitenedDensity,
    tree: Trajectory,
    rng: np.random.Generator,
    log_density: float,
    step: float,
    schedule: Schedule,
    statistics: Floats,
) -> float:
    """Do as `no_u_turn` does, by accepting or rejecting the end of a short trajectory."""
    n = target.padded
    state = tree.left
    momentum = at(state, 2 * n)
    copy(state, tree.sample, 2 * n)
    initial_energy = refresh_momentum(target, state, rng) - log_density
    time = schedule.short_time * (0.5 + rng.random())
    wanted = max(1, int(min(time / step + rng.random(), 1 << schedule.max_depth)))

    reached = log_density
    acceptance = 0.0
    acceptance_sum = 0.0
    steps = 0
    gradients = 0
    outcome = WHOLE
    while steps < wanted:
        reached, outcome, spent = advance(target, state, tree.spare, reached, step)
        steps += 1
        gradients += spent
        if outcome == DIVERGENT or outcome == IRREVERSIBLE:  # noqa: SIM109
            acceptance = 0.0
            break
        acceptance = math.exp(min(0.0, reached - 0.5 * dot(momentum, momentum, n) + initial_energy))
        if outcome == WHOLE:  # so that tuning keeps split steps rare
            acceptance_sum += acceptance
    statistics[ACCEPTANCE] = acceptance_sum / steps
    statistics[DIVERGED] = 1.0 if outcome == DIVERGENT else 0.0
    statistics[GRADIENTS] = gradients
    if rng.random() < acceptance:
        copy(tree.sample, state, 2 * n)
        return reached
    return log_density


@entry
def run_chain(
    target: WhitenedDensity,
    tree: Trajectory,
    ridges: RidgeProposals,
    jumps: ModeJumps,
    schedule: Schedule,
    rng: np.random.Generator,
    start: Floats,
    step: float,
    points: Floats,
    statistics: Floats,
) -> float:
    """Fill `points` with draws, and return the step."""
    n = target.padded
    gradient = at(tree.sample, n)
    copy(tree.sample, at(start, 0), n)
    log_density = log_density_and_gradient(target, tree.sample, gradient)
    first_log_step = math.log(step)
    mean_log_step = first_log_step
    mean_error = 0.0
    for draw in range(points.shape[0]):
        row = at(statistics, draw * STATISTICS)
        jittered = step * (_SHORTEST_JITTER + _JITTER_RANGE * rng.random())
        if (draw + 1) % schedule.u_turn_every:
            log_density = _short_trajectory(target, tree, rng, log_density, jittered, schedule, row)
        else:
            depth = schedule.max_depth
            log_density = no_u_turn(target, tree, rng, log_density, jittered, depth, row)
        if (draw + 1) % ridges.every == 0:
            row[GRADIENTS] += ridges.count / _DENSITIES_PER_GRADIENT
            if try_ridge_proposals(target, ridges, rng, tree.sample, log_density):
                log_density = log_density_and_gradient(target, tree.sample, gradient)
                row[GRADIENTS] += 1
        log_density, spent = try_mode_jumps(target, jumps, rng, tree.sample, log_density)
        row[GRADIENTS] += spent
        copy(at(points, draw * n), tree.sample, n)
        if schedule.target_acceptance > 0.0:
            iteration = draw + 1.0
            error = schedule.target_acceptance - row[ACCEPTANCE]
            mean_error += (error - mean_error) / (iteration + _T0)
            log_step = first_log_step - 1 / _GAMMA * math.sqrt(iteration) * mean_error
            mean_log_step += (log_step - mean_log_step) * iteration**-_KAPPA
            step = math.exp(log_step)
    return math.exp(mean_log_step)
