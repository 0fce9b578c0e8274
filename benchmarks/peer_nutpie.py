"""nutpie's NUTS on seqcal's own compiled gradient, with the usual logit between bounds.

It calls that gradient through a C pointer, as it does a PyMC model's. Its chains share the
gradient's working memory, so they run one after the other, on one core.
"""

import math

import numba
import numpy as np
import nutpie
from numba import types
from nutpie.compile_pymc import CompiledPyMCModel

from seqcal.core.inference.transforms import softened_by, unconstrain
from seqcal.core.inference.whitening import Whitening, diagonal_root
from seqcal.kernels.pointer import C_FLOATS
from seqcal.kernels.record import Record
from seqcal.kernels.whitened_density import WhitenedDensity, log_density_and_gradient
from seqcal.util.arrays import Ints

CHAINS = 2
JITTER = 1e-3  # since its first metric is made of the gradient, which is zero at the mode
IMPOSSIBLE = 4  # nutpie's code for a density that is not finite


class Counted(Record):
    target: WhitenedDensity
    calls: Ints


@numba.cfunc(
    types.int64(types.uint64, C_FLOATS, C_FLOATS, C_FLOATS, Counted._numba_type_),
    error_model="numpy",
)
def log_density(size, point, gradient, value, counted):
    counted.calls[0] += 1
    value[0] = log_density_and_gradient(counted.target, point, gradient)
    return 0 if value[0] > -math.inf else IMPOSSIBLE


@numba.cfunc(types.int64(types.uint64, types.uint64, C_FLOATS, C_FLOATS, types.voidptr))
def record_point(size, recorded, point, out, counted):
    for i in range(size):
        out[i] = point[i]
    return 0


def nutpie_sampler(problem, mode, warm_up, draws, low_rank):
    """Return a function from a seed to draws and the gradients that they took."""
    size = problem.size
    bounds = softened_by(problem, np.where(np.isfinite(problem.upper), np.inf, problem.scale))
    logits = Whitening(problem, bounds, unconstrain(bounds, mode), diagonal_root(np.ones(size)))
    if logits.width != size:
        raise SystemExit("nutpie's points are not padded, so the size must be a multiple of eight.")

    def sample(seed):
        counted = Counted(target=logits.compiled(), calls=[0])
        model = CompiledPyMCModel(
            compiled_logp_func=log_density,
            compiled_expand_func=record_point,
            initial_point_func=lambda seed: np.random.default_rng(seed).normal(0, JITTER, size),
            user_data=counted._table,
            n_expanded=size,
            shape_info=(["point"], [slice(size)], [(size,)]),
            _n_dim=size,
            _shapes={"point": (size,)},
            **dict.fromkeys(["shared_data", "logp_func", "expand_func"]),
            dims={},
            _coords={},
        )
        trace = nutpie.sample(
            model,
            draws=draws,
            tune=warm_up,
            chains=CHAINS,
            cores=1,
            seed=seed + 1,
            progress_bar=False,
            low_rank_modified_mass_matrix=low_rank,
        )
        points = trace.posterior["point"].to_numpy()
        thetas = logits.transform(np.ascontiguousarray(points.reshape(-1, size))).theta
        return thetas.reshape(points.shape), counted.calls[0]

    return sample
