"""Turn a window's posterior into the factors that later windows start from."""

import numpy as np

from seqcal.kernels.events import FREE, ZERO
from seqcal.kernels.priors import LINEAR, LOGARITHM, RECIPROCAL
from seqcal.posterior.memory_prior import rescale
from seqcal.posterior.parameters import Catalogue
from seqcal.posterior.window_posterior import WindowPosterior
from seqcal.tracking.adaptive.jump_prior import JumpPrior
from seqcal.tracking.adaptive.linear import Linearisation
from seqcal.tracking.adaptive.memory import Factor
from seqcal.tracking.adaptive.patterns import Patterns
from seqcal.util.arrays import Floats, Ints

_IMBALANCE = 0.25
_VAGUE = 1.6
_MIXING_SD = 0.25  # of its logarithm, at least
_DRAWS = 200
_SURPRISE = 30.0  # in squared standard deviations, beyond three times what is expected


def memory_scales(catalogue: Catalogue) -> Ints:
    """Return the scale on which each parameter's factor is Gaussian."""
    table, codes = catalogue.table, {"linear": LINEAR, "reciprocal": RECIPROCAL, "log": LOGARITHM}
    asked = np.where(table.lower >= 0, [codes[p.scale] for p in catalogue.parameters], LINEAR)
    # What is known only to a factor is remembered as one, or its long tail would take over.
    vague = table.lognormal & (table.precision < np.log(_VAGUE) ** -2)
    return np.where(catalogue.is_scale | vague, LOGARITHM, asked)


def learn_block(
    line: Linearisation, patterns: Patterns, prior: JumpPrior, scales: Ints, before: Factor
) -> Factor | None:
    """Return the factor on a block's slow parameters and carried levels, over all its patterns.

    None means that the window contradicts the memory `before`.
    """
    posterior, reduced, block = line.posterior, patterns.reduced, patterns.block
    catalogue, owner = posterior.catalogue, posterior.layout.owner
    slow = [
        catalogue.parameters[p].slow and not catalogue.parameters[p].jumps
        for p in owner[reduced.static]
    ]
    rows = np.flatnonzero(block.owned[owner[reduced.static]] & np.array(slow, dtype=bool))
    (cell, kind), cells = (x[-1] for x in patterns.last), patterns.events.shape[2]
    carried = np.flatnonzero(prior.carried[block.channels] & (kind != ZERO))
    channels, fresh = block.channels[carried], kind[carried] == FREE
    entries = np.append(
        reduced.static[rows], posterior.layout.slots[-1, catalogue.jumping[channels]]
    )
    if not len(entries):
        return Factor(entries, np.zeros(0), np.zeros(0), np.zeros((0, 0)))
    # A level is read where it is best known; the next window may still find that it has jumped.
    levels = np.zeros((len(carried), len(block.channels), cells + 2))
    for row, c in enumerate(carried):
        levels[row, c, -1] = 1
        levels[row, c, : fresh[row] * ((cell[c] + cells) // 2 + 1)] = 1
    weights = np.vstack([-reduced.response[rows], levels.reshape(len(carried), len(reduced.pull))])
    offset, covariance = patterns.moments(weights)
    theta, n = line.theta[entries], len(rows)
    offset += np.append(reduced.shift[rows], -theta[n:])
    covariance[:n, :n] += reduced.covariance[np.ix_(rows, rows)]
    slope, curvature = line.prior_slope[entries], line.prior_curvature[entries]
    new, precision = n + np.flatnonzero(fresh), prior.sd[channels[fresh]] ** -2.0
    slope[new], curvature[new] = precision * (prior.mean[channels[fresh]] - theta[new]), precision
    centre, unit = rescale(theta, scales[owner[entries]])
    offset, covariance = offset * unit, covariance * unit * unit[:, None]
    if not (np.isfinite(offset).all() and np.isfinite(covariance).all()):
        return None
    slope, curvature = slope / unit, curvature / unit**2

    # Compare with the memory, on the slow parameters, whose factor then still holds.
    _, ours, theirs = np.intersect1d(owner[entries[:n]], before.parameters, return_indices=True)
    if len(ours) and not fresh.any():
        _, ours, theirs = np.intersect1d(owner[entries], before.parameters, return_indices=True)
        matrix = before.matrix[np.ix_(theirs, theirs)]
        total = matrix + np.diag(curvature[ours])
        at_mean = centre[ours] + offset[ours] - before.centre[theirs]
        strain = (
            before.pull[theirs] - matrix @ at_mean + slope[ours] - curvature[ours] * offset[ours]
        )
        scale = total.diagonal() ** -0.5
        moved = strain * scale @ np.linalg.solve(total * scale * scale[:, None], strain * scale)
        expected = len(ours) - (total * covariance[np.ix_(ours, ours)]).sum()
        if moved > 3 * max(expected, 0) + _SURPRISE:
            return None
    return Factor.matching(owner[entries], centre, offset, covariance, slope, curvature)


def remembered_scales(catalogue: Catalogue) -> Ints:
    """Return the parameter of each sensor's noise and of its mixing, (2, sensors), or -1."""
    return np.array([catalogue.noise, catalogue.mixing])[:, catalogue.sensors]


def learn_noise(posterior: WindowPosterior, thetas: Floats, before: Floats) -> Floats:
    """Return the (3, 2, sensors) factors on those scales' logarithms, after this window.

    Over the draws, the likelihood's gradient against the logarithm is a line whose slope is the
    window's information. Unlike the draws' variance, that is zero where the window says nothing.
    """
    parameters = remembered_scales(posterior.catalogue)
    chosen = (parameters >= 0) & ~posterior.catalogue.table.custom[parameters]
    slots, some = (
        posterior.layout.slots[0, parameters[chosen]],
        thetas[:: 1 + len(thetas) // _DRAWS],
    )
    values, gradients = zip(*map(posterior.gradient, some), strict=True)
    usable = np.isfinite(values) & (some[:, slots] > 0).all(axis=1)
    if usable.sum() < 10:
        return before.copy()
    table, scales = posterior.table.take(slots), some[usable][:, slots]
    logs, old = np.log(scales), before[2, chosen]
    # The slope of the log posterior, and of the prior alone, against the logarithm.
    total = np.array(gradients)[usable][:, slots] * scales + 1
    prior = table.quadratic(scales)[0] * scales + ~table.lognormal
    centre, variance = logs.mean(axis=0), np.maximum(logs.var(axis=0), 1e-12)
    # True draws have a mean slope of zero. Others, or those at a bound, are taken at their word.
    true = np.abs(total.mean(axis=0)) * np.sqrt(variance) < _IMBALANCE
    pulls = np.where(true, total, (centre - logs) / variance) - prior
    curvature = ((centre - logs) * pulls).mean(axis=0) / variance
    most = (
        2 * (~np.isnan(posterior.observations.observed)).sum(axis=0) * np.ones((2, 1))
    )  # Fisher's information
    after = before.copy()
    curvature = old + np.clip(curvature - old, 0, most[chosen]) + 1e-9
    after[:, chosen] = centre, pulls.mean(axis=0), curvature
    # A few calm hours must not rule out that a full room mixes badly.
    after[2, 1] = np.minimum(after[2, 1], _MIXING_SD**-2)
    return after
