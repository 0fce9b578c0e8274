"""The arrival cost of moving-horizon estimation: what earlier windows say of the parameters.

It is updated by windows that lie end to end, so it takes in each reading once. A window in between
starts from it too, with the readings up to its own start added for that window alone.
"""

from typing import Any, Self

import numpy as np
from attrs import evolve, frozen
from scipy import linalg, sparse

from seqcal.engines.posterior.memory_prior import MemoryPrior, rescale
from seqcal.engines.posterior.parameters import ParameterSpace
from seqcal.engines.posterior.window_posterior import WindowPosterior
from seqcal.engines.window.change_points import ChangePointPosterior
from seqcal.engines.window.jump_prior import JumpPrior
from seqcal.engines.window.linearisation import Linearisation
from seqcal.kernels.events import FREE, ZERO
from seqcal.kernels.priors import LINEAR, LOGARITHM, RECIPROCAL
from seqcal.util.arrays import Floats, Ints
from seqcal.util.times import DAY

_FARTHEST = 3.0  # a weak factor's peak lies at most this many of its own sd from its centre

_IMBALANCE = 0.25
_VAGUE = 1.6
_MIXING_SD = 0.6  # of its logarithm, at least
_DRAWS = 200
_SURPRISE = 30.0  # in squared standard deviations, beyond three times what is expected


@frozen(eq=False)
class GaussianFactor:
    """A `MemoryPrior` factor on some parameters: a Gaussian in information form."""

    parameters: Ints
    centre: Floats
    information: Floats
    matrix: Floats

    @classmethod
    def matching(
        cls,
        parameters: Ints,
        centre: Floats,
        offset: Floats,
        covariance: Floats,
        slope: Floats,
        curvature: Floats,
    ) -> Self:
        """Divide a normal (mean `centre + offset`) by a prior with this slope and curvature."""
        unit = curvature**-0.5
        variances, axes = linalg.eigh(covariance / unit / unit[:, None])
        learned = np.maximum(1 / np.maximum(variances, 1e-14) - 1, 0)
        information = (learned + 1) * (offset / unit @ axes) - slope * unit @ axes
        # A tilt with no curvature behind it could outweigh a long-tailed prior.
        limit = np.maximum(_FARTHEST * np.sqrt(learned), np.where(learned > 1, np.inf, 0))
        axes = axes / unit[:, None]
        information = axes @ np.clip(information, -limit, limit)
        return cls(parameters, centre, information, axes * learned @ axes.T)

    def faded(self, weight: float, variances: Floats) -> Self:
        """Weigh the past readings less, and add process noise of these variances."""
        information, matrix = weight * self.information, weight * self.matrix
        if len(moved := np.flatnonzero(variances[self.parameters] > 0)):
            inner = matrix[np.ix_(moved, moved)] + np.diag(1 / variances[self.parameters[moved]])
            gain = np.linalg.solve(inner, matrix[moved]).T
            information = information - gain @ information[moved]
            matrix = matrix - gain @ matrix[moved]
        return evolve(self, information=information, matrix=(matrix + matrix.T) / 2)


@frozen(eq=False)
class ArrivalCost:
    """What was known at time `end`.

    Attributes
    ----------
    factors
        One for each block.
    noise : (3, 2, sensors)
        Centre, information and curvature of a factor on the logarithm of each noise and mixing.
    empty, seen : (channels,)
        The probability that each was zero, and when.
    states : (2, outputs)
        Mean and sd of the states one step after `end`.
    refused : (blocks,)
        Whether the window that ended here was left out.
    """

    end: float
    factors: tuple[GaussianFactor, ...]
    noise: Floats
    empty: Floats
    seen: Floats
    states: Floats
    refused: Any

    @classmethod
    def blank(cls, space: ParameterSpace, blocks: int) -> Self:
        nothing = GaussianFactor(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros((0, 0)))
        return cls(
            end=-np.inf,
            factors=(nothing,) * blocks,
            noise=np.zeros((3, 2, len(space.sensors))),
            empty=np.full(len(space.jumping), np.nan),
            seen=np.full(len(space.jumping), -np.inf),
            states=np.full((2, len(space.outputs)), np.nan),
            refused=np.zeros(blocks, bool),
        )

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        """Invert `attrs.asdict`."""
        factors = tuple(GaussianFactor(**factor) for factor in state["factors"])
        return evolve(cls(**state), factors=factors)

    def aged(self, now: float, half_life: float, drift: Floats) -> Self:
        """Bring the factors forward to a later time. `drift` is each parameter's in a day."""
        if self.end == -np.inf:
            return self
        weight = 0.5 ** ((now - self.end) / half_life)
        variances = drift**2 * (now - self.end) / DAY
        factors = tuple(factor.faded(weight, variances) for factor in self.factors)
        return evolve(self, factors=factors, noise=discounted_noise(self.noise, weight))

    @property
    def parameters(self) -> Ints:
        return np.concatenate([factor.parameters for factor in self.factors])

    def carried(self, noise: Ints, first_entry: Ints, scales: Ints) -> MemoryPrior:
        """Join the factors into one prior. `noise` numbers the parameters of noise and mixing."""
        known = self.noise[2] > 0
        centre, information, curvature = self.noise[:, known]
        of_noises = zip(noise[known], centre, information, curvature[:, None], strict=True)
        factors = [*self.factors, *(GaussianFactor(*(x[None] for x in row)) for row in of_noises)]
        parameters = np.concatenate([factor.parameters for factor in factors])
        sizes = np.array([len(factor.parameters) for factor in factors])
        columns = [
            np.tile(np.arange(end - n, end), n)
            for n, end in zip(sizes, sizes.cumsum(), strict=True)
        ]
        entries = np.concatenate([factor.matrix.ravel() for factor in factors])
        rows = np.append(0, np.repeat(sizes, sizes).cumsum())
        return MemoryPrior(
            first_entry[parameters],
            scales[parameters],
            np.concatenate([factor.centre for factor in factors]),
            np.concatenate([factor.information for factor in factors]),
            sparse.csr_array((entries, np.concatenate(columns), rows), (len(parameters),) * 2),
        )


def discounted_noise(noise: Floats, weight: float) -> Floats:
    """Weigh the readings behind `ArrivalCost.noise` less."""
    return np.concatenate([noise[:1], weight * noise[1:]])


def memory_scales(space: ParameterSpace) -> Ints:
    """Return the scale on which each parameter's factor is Gaussian."""
    table, codes = space.table, {"linear": LINEAR, "reciprocal": RECIPROCAL, "log": LOGARITHM}
    asked = np.where(table.lower >= 0, [codes[p.scale] for p in space.parameters], LINEAR)
    # A vague log-normal parameter is remembered on a log scale, or its long tail would dominate.
    vague = table.lognormal & (table.precision < np.log(_VAGUE) ** -2)
    return np.where(space.is_scale | vague, LOGARITHM, asked)


def update_block(
    linearisation: Linearisation,
    patterns: ChangePointPosterior,
    prior: JumpPrior,
    scales: Ints,
    before: GaussianFactor,
) -> GaussianFactor | None:
    """Return the factor on a block's slow parameters and carried levels, over all its patterns.

    None means that the window contradicts the memory `before`.
    """
    posterior, reduced, block = linearisation.posterior, patterns.reduced, patterns.block
    space, owner = posterior.space, posterior.layout.owner
    slow = [
        space.parameters[p].slow and not space.parameters[p].jumps for p in owner[reduced.static]
    ]
    rows = np.flatnonzero(block.owned[owner[reduced.static]] & np.array(slow, dtype=bool))
    (cell, kind), cells = (x[-1] for x in patterns.last), patterns.events.shape[2]
    carried = np.flatnonzero(prior.carried[block.channels] & (kind != ZERO))
    channels, fresh = block.channels[carried], kind[carried] == FREE
    entries = np.append(reduced.static[rows], posterior.layout.slots[-1, space.jumping[channels]])
    if not len(entries):
        return GaussianFactor(entries, np.zeros(0), np.zeros(0), np.zeros((0, 0)))
    # A level is read where it is best known; the next window may still find that it has jumped.
    levels = np.zeros((len(carried), len(block.channels), cells + 2))
    for row, c in enumerate(carried):
        levels[row, c, -1] = 1
        levels[row, c, : fresh[row] * ((cell[c] + cells) // 2 + 1)] = 1
    weights = np.vstack(
        [-reduced.response[rows], levels.reshape(len(carried), len(reduced.information))]
    )
    offset, covariance = patterns.moments(weights)
    theta, n = linearisation.theta[entries], len(rows)
    offset += np.append(reduced.shift[rows], -theta[n:])
    covariance[:n, :n] += reduced.covariance[np.ix_(rows, rows)]
    slope, curvature = linearisation.prior_slope[entries], linearisation.prior_curvature[entries]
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
        strain = before.information[theirs] - matrix @ at_mean
        strain = strain + slope[ours] - curvature[ours] * offset[ours]
        scale = total.diagonal() ** -0.5
        moved = strain * scale @ np.linalg.solve(total * scale * scale[:, None], strain * scale)
        expected = len(ours) - (total * covariance[np.ix_(ours, ours)]).sum()
        if moved > 3 * max(expected, 0) + _SURPRISE:
            return None
    return GaussianFactor.matching(owner[entries], centre, offset, covariance, slope, curvature)


def remembered_scales(space: ParameterSpace) -> Ints:
    """Return the parameter of each sensor's noise and of its mixing, (2, sensors), or -1."""
    return np.array([space.noise, space.mixing])[:, space.sensors]


def update_noise(posterior: WindowPosterior, thetas: Floats, before: Floats) -> Floats:
    """Return the (3, 2, sensors) factors on those scales' logarithms, after this window.

    Over the draws, the likelihood's gradient against the logarithm is a line whose slope is the
    window's information. Unlike the draws' variance, that is zero where the window says nothing.
    """
    parameters = remembered_scales(posterior.space)
    chosen = (parameters >= 0) & ~posterior.space.table.custom[parameters]
    slots = posterior.layout.slots[0, parameters[chosen]]
    some = thetas[:: 1 + len(thetas) // _DRAWS]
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
    # Under exact posterior draws the score has mean zero. Where it does not (an approximate
    # sampler, or mass at a bound), use the score of a Gaussian fitted to the draws.
    balanced = np.abs(total.mean(axis=0)) * np.sqrt(variance) < _IMBALANCE
    likelihood_scores = np.where(balanced, total, (centre - logs) / variance) - prior
    curvature = ((centre - logs) * likelihood_scores).mean(axis=0) / variance
    readings = (~np.isnan(posterior.observations.observed)).sum(axis=0)
    most = 2 * readings * np.ones((2, 1))  # Fisher's information
    after = before.copy()
    curvature = old + np.clip(curvature - old, 0, most[chosen]) + 1e-9
    after[:, chosen] = centre, likelihood_scores.mean(axis=0), curvature
    # A few calm hours must not rule out that a full room mixes badly.
    after[2, 1] = np.minimum(after[2, 1], _MIXING_SD**-2)
    return after
