"""Learn coordinates from draws, in which the posterior's curved ridges are straight.

Each bounded parameter gets a scale that turns logarithmic near its bound. A volume-preserving shear
then moves some coordinates by functions of the others.
"""

from itertools import combinations_with_replacement

import numpy as np
from attrs import evolve
from scipy import linalg

from seqcal.core.inference.transforms import (
    NO_SHEAR,
    ONE,
    Base,
    Feature,
    Features,
    differentiated,
    softened_by,
    unconstrain,
)
from seqcal.core.inference.whitening import Whitening, dense_root
from seqcal.core.problem import Problem
from seqcal.kernels.bounds import SoftBounds
from seqcal.kernels.whitened_density import MAGNITUDE, PLAIN, RECIPROCAL
from seqcal.util.arrays import Floats
from seqcal.util.threads import thread_map

_CHOICES = 3.0 ** np.arange(-3, 4)  # in standard deviations; the last is nearly a logarithm
# Where the model is linear in a parameter, softness bends its ridges. So each choice of it has a
# handicap, as a factor on its cost.
_HANDICAPS_IF_LINEAR = np.array([1.15, 1.15, 1.0, 1.15, 2.0, 2.0, 2.0])
_HANDICAPS_IF_LOGARITHMIC = np.array([1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.0])

GRADIENTS_PER_DRAW = 3  # that `reparameterised` takes, at most

_SOFTENING_DRAWS = 500
_FEWEST_EACH_WAY = 3  # draws of each sign, to tell a flow's effect from its magnitude's
_WIDEST_RECIPROCAL = 0.5  # sd of a logarithm; a wider parameter's reciprocal has a wild tail
_FACTORS = 12  # the most influential parameters, whose products are tried
_MOST_TRIALS = 40  # of features
_LEAST_GAIN = 0.02  # in conditional variances
# Times the gain that chance would give. A kink is known to be there, so it needs less.
_SIGNIFICANT = 6.0
_SIGNIFICANT_IF_KINK = 1.5
_COLLINEAR = 1e-8  # share of a candidate's variance that those before it leave
_CONSTANT = 1e-6  # relative spread


def learned_bounds(whitening: Whitening, theta: Floats) -> SoftBounds:
    """Soften the bounds to suit (draws, size) draws. It costs a gradient for each."""
    problem = whitening.problem
    present = differentiated(whitening.bounds, theta)
    # With the shear in place, this is the gradient along the ridges and not across them.
    gradient = (whitening.scores(theta) - present.log_gradient) / present.slope
    sd = theta.std(axis=0)

    def cost(choice: float) -> Floats:
        z, slope, log_gradient, _ = differentiated(softened_by(problem, choice * sd), theta)
        scores = gradient * slope + log_gradient
        squares = (scores - scores.mean(axis=0)) ** 2
        tails = (squares**2).mean(axis=0) ** 0.25  # a spread that stresses them
        return np.asarray(z.std(axis=0) * tails)

    costs = np.column_stack(thread_map(cost, _CHOICES.tolist()))
    costs[~problem.bends.nonlinear] *= _HANDICAPS_IF_LINEAR
    costs[problem.logarithmic] *= _HANDICAPS_IF_LOGARITHMIC
    return softened_by(problem, _CHOICES[costs.argmin(axis=1)] * sd)


def crossed_kinks(problem: Problem, theta: Floats) -> list[Base]:
    """List the magnitudes of the flows that (draws, size) draws show in both directions."""
    bases = []
    for row in problem.bends.kinks:
        used = np.flatnonzero(row[:-1])
        row = row / row[used[0]]  # so that flows in series count once
        flow = Base(PLAIN, tuple(used.tolist()), tuple(row[used]), row[-1])
        positive = int((flow.of(theta) > 0).sum())
        if min(positive, len(theta) - positive) >= _FEWEST_EACH_WAY:
            bases.append(flow._replace(shape=MAGNITUDE))
    return list(dict.fromkeys(bases))


def _own_bases(problem: Problem, theta: Floats, i: int) -> list[Base]:
    narrow = problem.lower[i] >= 0 and np.log(theta[:, i]).std() < _WIDEST_RECIPROCAL
    return [Base(shape, (i,), (1.0,)) for shape in ((PLAIN, RECIPROCAL) if narrow else (PLAIN,))]


def _select(candidates: Floats, residuals: Floats, significant: Floats) -> list[int]:
    """Choose columns one by one, each for what it adds to the fit: orthogonal least squares."""
    count = len(residuals)
    chosen: list[int] = []
    axes = np.zeros((count, 0))
    norms = (candidates**2).sum(axis=0)
    products = candidates.T @ residuals
    for _ in range(_MOST_TRIALS):
        gains = (products**2).sum(axis=1) / np.where(norms > _COLLINEAR * count, norms, np.inf)
        best = int(gains.argmax())
        if gains[best] < _LEAST_GAIN * count:
            break
        axis = candidates[:, best] - axes @ (axes.T @ candidates[:, best])
        axis /= np.linalg.norm(axis)
        norms[best] = 0.0
        # Draw by draw, or a feature that fits one far draw would pass.
        by_chance = axis**2 @ (residuals**2).sum(axis=1)
        if gains[best] < significant[best] * by_chance:
            continue
        chosen.append(best)
        axes = np.column_stack([axes, axis])
        slopes = axis @ residuals
        overlaps = axis @ candidates
        residuals = residuals - np.outer(axis, slopes)
        products -= np.outer(overlaps, slopes)
        norms -= overlaps**2
    return chosen


def _conditional_means(whitening: Whitening, theta: Floats) -> tuple[Floats, Floats]:
    """Estimate the linear parameters' mean given the rest, at each draw of an unsheared whitening.

    Also return the Cholesky factor of their conditional precision, in whose units the means are.
    """
    linear = ~whitening.problem.bends.nonlinear
    inverse_root = linalg.solve_triangular(whitening.root_matrix(), np.eye(len(linear)))[:, linear]
    cholesky = linalg.cholesky(inverse_root.T @ inverse_root, lower=True)
    # A Newton step from a draw lands on that mean, with far less noise than the draw has.
    steps = linalg.solve_triangular(cholesky, whitening.scores(theta)[:, linear].T, lower=True)
    return unconstrain(whitening.bounds, theta)[:, linear] @ cholesky + steps.T, cholesky


def _standardised(columns: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the columns standardised, their means and their standard deviations."""
    means = columns.mean(axis=0)
    sds = np.maximum(columns.std(axis=0), _CONSTANT * np.abs(means))
    return (columns - means) / sds, means, sds


def _fit_shear(whitening: Whitening, theta: Floats) -> Features:
    problem = whitening.problem
    nonlinear = problem.bends.nonlinear
    targets, cholesky = _conditional_means(whitening, theta)
    targets -= targets.mean(axis=0)
    # What is linear in z is left to the whitening.
    given, _, _ = _standardised(unconstrain(whitening.bounds, theta)[:, nonlinear])
    projection = linalg.pinv(given)
    slopes = projection @ targets
    targets -= given @ slopes

    by_influence = np.flatnonzero(nonlinear)[np.argsort(-(slopes**2).sum(axis=1))]
    own = [_own_bases(problem, theta, i) for i in by_influence.tolist()]
    kinks = crossed_kinks(problem, theta)
    singles = kinks + [base for bases in own for base in bases]
    factors = kinks + [base for bases in own[:_FACTORS] for base in bases]
    pairs = [(base, ONE) for base in singles] + list(combinations_with_replacement(factors, 2))
    values = {base: base.of(theta) for base in [ONE, *singles]}
    products = np.array([values[first] * values[second] for first, second in pairs]).T
    candidates, means, sds = _standardised(products)
    candidates -= given @ (projection @ candidates)

    significant = np.where(np.arange(len(pairs)) < len(kinks), _SIGNIFICANT_IF_KINK, _SIGNIFICANT)
    if not (chosen := _select(candidates, targets, significant)):
        return NO_SHEAR
    slopes = linalg.lstsq(candidates[:, chosen], targets)[0] / sds[chosen, None]
    responses = np.zeros((len(chosen), problem.size))
    responses[:, ~nonlinear] = linalg.solve_triangular(cholesky.T, slopes.T).T
    return Features(
        [Feature(*pairs[k], means[k], each) for k, each in zip(chosen, responses, strict=True)]
    )


def _carried_over(old: Whitening, new: Whitening, theta: Floats) -> Whitening:
    """Give `new` the centre and the root that `old` implies, by a linear fit between their y."""
    z_before = unconstrain(old.bounds, theta)
    z_after = z_before if new.bounds is old.bounds else unconstrain(new.bounds, theta)
    stretch = z_after.std(axis=0) / z_before.std(axis=0)
    root = stretch[:, None] * old.root_matrix()
    shift = new.shear.shift(theta)
    if old.shear.features or new.shear.features:
        nonlinear = old.problem.bends.nonlinear
        change = stretch * old.shear.shift(theta) - shift
        given, _, sds = _standardised(z_after[:, nonlinear])
        slopes = linalg.lstsq(given, change - change.mean(axis=0))[0] / sds[:, None]
        root += slopes.T @ root[nonlinear]
    return evolve(new, centre=(z_after - shift).mean(axis=0), root=dense_root(root))


def reparameterised(whitening: Whitening, theta: Floats) -> Whitening:
    """Refit a dense whitening's bounds, shear and root to (draws, size) draws."""
    nonlinear = whitening.problem.bends.nonlinear
    bounds = whitening.bounds
    if bounds.span.any():
        bounds = learned_bounds(whitening, theta[:: 1 + len(theta) // _SOFTENING_DRAWS])
    new = _carried_over(whitening, evolve(whitening, bounds=bounds, shear=NO_SHEAR), theta)
    if nonlinear.any() and not nonlinear.all():
        new = _carried_over(new, evolve(new, shear=_fit_shear(new, theta)), theta)
    points = new.whiten(theta)
    return new.refined(points, new.evaluate(points)[1])
