"""Metropolis hops along the ridges on which airflows trade off against everything else.

Where a flow changes direction its ridge turns a corner, often through a narrow neck that a
trajectory seldom finds. A hop moves the flows a long way at once, and moves every other parameter
by its regression on the flows and their magnitudes. Any fixed regression keeps volume, so the hop
is exact however well it fits.
"""

import math

import numpy as np
from attrs import evolve
from scipy import linalg

from seqcal.inference.whitening import Frame, dense_factor
from seqcal.kernels.density import call
from seqcal.kernels.jit import kernel
from seqcal.kernels.record import Record, at, scratch
from seqcal.kernels.vector import LANES, combine, copy, row_times, store
from seqcal.kernels.whitened_density import Target, locate
from seqcal.util.arrays import Floats, Ints

_SHORTER = 0.6
UNIFORMS = 3  # random numbers of one hop


class Hops(Record):
    count: int  # after each trajectory
    flows: int
    flow: Ints
    directions: int
    direction: Floats  # (directions, flows)
    response: Floats  # (flows, 2, padded) of theta to a flow, and to its magnitude
    inverse: Floats  # (padded, padded) transposed inverse of the frame's factor
    trial: Floats
    uniforms: Floats


NONE = Hops(
    count=0,
    flows=0,
    directions=0,
    **dict.fromkeys(("flow", "direction", "response", "inverse", "trial", "uniforms"), np.zeros(0)),
)


def shortened(frame: Frame) -> Frame:
    """Shrink the frame along the flows' ridges, so that trajectories can take their corners."""
    root = frame.root()
    axes = linalg.orth(root[frame.problem.directed].T / frame.spread()[frame.problem.directed])
    return evolve(frame, factor=dense_factor(root - (1 - _SHORTER) * root @ axes @ axes.T))


def learn_hops(frame: Frame, theta: Floats, count: int) -> Hops:
    """Fit hops to (draws, size) draws, for a dense frame."""
    flows, size, width = frame.problem.directed, frame.problem.size, frame.width
    if not len(flows) or not count:
        return NONE
    positive = (theta[:, flows] > 0).sum(axis=0)
    turning = np.minimum(positive, len(theta) - positive) >= 5
    features = np.hstack([theta[:, flows], np.abs(theta[:, flows[turning]])])
    features -= features.mean(axis=0)
    slopes = linalg.lstsq(features, theta - theta.mean(axis=0))[0]
    response, inverse = scratch(len(flows), 2, width), scratch(width, width)
    response[:, 0, :size], response[turning, 1, :size] = slopes[: len(flows)], slopes[len(flows) :]
    response[:, :, flows] = 0
    response[range(len(flows)), 0, flows] = 1
    inverse[:size, :size] = linalg.solve_triangular(frame.root(), np.eye(size)).T
    covariance = np.atleast_2d(np.cov(theta[:, flows].T))
    sd = np.sqrt(covariance.diagonal()) + 1e-300
    # Each flow moves alone, and with those that usually follow it.
    direction = np.vstack([np.diag(sd), covariance / sd[:, None]])
    return NONE.replace(
        count=count,
        flows=len(flows),
        flow=flows,
        directions=len(direction),
        direction=direction,
        response=response,
        inverse=inverse,
    )


def for_one_thread(hops: Hops, width: int) -> Hops:
    return hops.replace(trial=scratch(width), uniforms=scratch(hops.count, UNIFORMS))


@kernel
def _whiten(t: Target, h: Hops, w: Floats) -> None:
    """Write the point of `t.theta` to w."""
    b, n = t.bounds, t.padded
    for i in range(b.size):
        y = (t.theta[i] - b.origin[i]) / b.softness[i]
        if b.span[i] > 0.0:
            y += math.log(math.expm1(-y) / math.expm1(y - b.span[i]))
        t.z[i] = y
    combine(h.trial, 1.0, t.z, -1.0, t.centre, n)
    for j in range(0, n, LANES):
        store(w, j, row_times(h.trial, at(h.inverse, j), n, n))


@kernel
def hop(t: Target, h: Hops, w: Floats) -> int:
    """Try the hops from the point w, which is overwritten. Return how many were accepted."""
    n, d, accepted = t.padded, t.density, 0
    locate(t, w)
    value = call(d.function, d.context, t.theta, t.pull, 0)
    for attempt in range(h.count):
        u = at(h.uniforms, attempt * UNIFORMS)
        direction, length = at(h.direction, int(u[0] * h.directions) * h.flows), 2.0 * u[1] - 1.0
        copy(h.trial, t.theta, n)
        for f in range(h.flows):
            old, move = t.theta[h.flow[f]], 4.0 * length * abs(length) * direction[f]
            combine(h.trial, 1.0, h.trial, move, at(h.response, 2 * f * n), n)
            combine(
                h.trial,
                1.0,
                h.trial,
                abs(old + move) - abs(old),
                at(h.response, (2 * f + 1) * n),
                n,
            )
        reached = call(d.function, d.context, h.trial, t.pull, 0)
        if reached - value > math.log(u[2]):
            copy(t.theta, h.trial, n)
            value, accepted = reached, accepted + 1
    if accepted:
        _whiten(t, h, w)
    return accepted
