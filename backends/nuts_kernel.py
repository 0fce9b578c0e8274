"""The No-U-Turn transition on whitened coordinates, where the mass matrix is the identity.

NUTS is from Hoffman and Gelman (2014, arXiv:1111.4246). Multinomial sampling and the U-turn
criterion on summed momenta are from Betancourt (2017, arXiv:1701.02434). The tree is built without
recursion, as in Phan, Pradhan and Jankowiak (2019, arXiv:1912.11554).
"""

import math

import numpy as np

from seqcal.kernels.jit import kernel
from seqcal.kernels.pointer import at
from seqcal.kernels.record import Record, scratch
from seqcal.kernels.vector import clear, combine, copy, dot
from seqcal.kernels.whitened_density import WhitenedDensity
from seqcal.util.arrays import Floats

from .nuts_integrator import (
    ACCEPTANCE,
    DIVERGED,
    DIVERGENT,
    GRADIENTS,
    IRREVERSIBLE,
    WHOLE,
    advance,
    refresh_momentum,
)

MAX_DEPTH = 10  # doublings of a trajectory

_LARGEST_LOG_WEIGHT = 600.0  # below overflow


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
