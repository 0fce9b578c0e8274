"""One chain's draws: No-U-Turn trajectories, and between them short ones and Metropolis moves.

A well whitened posterior is crossed in less than the half turn at which NUTS stops, and NUTS draws
from anywhere along its trajectory. So plain HMC over a short random time gives two to three times
the ESS for each gradient. The No-U-Turn trajectories reach what the whitening has missed.
"""

import math

import numpy as np

from seqcal.kernels.jit import entry, kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record
from seqcal.kernels.vector import copy, dot
from seqcal.kernels.whitened_density import WhitenedDensity, log_density_and_gradient
from seqcal.util.arrays import Floats

from .nuts_integrator import (
    ACCEPTANCE,
    DIVERGED,
    DIVERGENT,
    GRADIENTS,
    IRREVERSIBLE,
    STATISTICS,
    WHOLE,
    advance,
    refresh_momentum,
)
from .nuts_kernel import Trajectory, no_u_turn
from .nuts_proposals_kernel import ModeJumps, RidgeProposals, try_mode_jumps, try_ridge_proposals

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
