"""Choose from draws how soft each bound is, and so where a parameter's scale turns logarithmic.

A logarithm suits a long tail towards zero, but turns a likelihood's edge above into a wall that is
too steep for any step. Each parameter gets the softness under which its gradient is tamest for its
spread.
"""

import numpy as np

from seqcal.inference.soft_bounds import differentiated, softened_by
from seqcal.inference.whitening import Whitening
from seqcal.kernels.bounds import SoftBounds
from seqcal.util.arrays import Floats
from seqcal.util.threads import thread_map

_CHOICES = 3.0 ** np.arange(-3, 4)  # in standard deviations; the last is nearly a logarithm
# Where the model is linear in a parameter, softness bends its ridges. So each choice of it has a
# handicap, as a factor on its cost.
_HANDICAPS_IF_LINEAR = np.array([1.15, 1.15, 1.0, 1.15, 2.0, 2.0, 2.0])
_HANDICAPS_IF_LOGARITHMIC = np.array([1.1, 1.1, 1.1, 1.1, 1.1, 1.1, 1.0])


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
