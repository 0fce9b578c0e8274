"""nutpie's NUTS on seqcal's own compiled gradient, with the usual logit between bounds.

It reaches that gradient through Python, so its count of gradients is fairer to it than its time.
"""

from itertools import count

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from seqcal.inference.soft_bounds import softened_by, unconstrain
from seqcal.inference.whitened_problem import WhitenedProblem
from seqcal.inference.whitening import Whitening, diagonal_root

CHAINS = 2
JITTER = 1e-3  # since its first metric is made of the gradient, which is zero at the mode


def nutpie_sampler(problem, mode, warm_up, draws, low_rank):
    """Return a function from a seed to draws and the gradients that they took."""
    size = problem.size
    bounds = softened_by(problem, np.where(np.isfinite(problem.upper), np.inf, problem.scale))
    logits = Whitening(problem, bounds, unconstrain(bounds, mode), diagonal_root(np.ones(size)))
    target = WhitenedProblem(logits)

    def sample(seed):
        calls = count()

        def gradient(point):
            next(calls)
            return target.gradient(point)

        model = from_pyfunc(
            size,
            lambda: gradient,
            lambda *_: lambda point: {"point": np.array(point)},
            [np.dtype(float)],
            [(size,)],
            ["point"],
            make_initial_point_fn=lambda seed: np.random.default_rng(seed).normal(0, JITTER, size),
        )
        trace = nutpie.sample(
            model,
            draws=draws,
            tune=warm_up,
            chains=CHAINS,
            cores=1,  # a second would only wait for Python's lock
            seed=seed + 1,
            progress_bar=False,
            low_rank_modified_mass_matrix=low_rank,
        )
        points = trace.posterior["point"].to_numpy()
        thetas = logits.transform(logits.padded(points.reshape(-1, size))).theta
        return thetas.reshape(points.shape), next(calls)

    return sample
