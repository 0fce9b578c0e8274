"""The compiled map between bounds, against SciPy's functions; and a thinned sparse root."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit, log_expit

import seqcal as sc
from seqcal.core.inference.transforms import differentiated, no_bounds, softened_by
from seqcal.core.inference.whitening import Whitening, diagonal_root, root_from_precision

# Each kind of bound falls both in a whole vector and in the remainder.
LOWER = np.tile([-np.inf, 0.0, -np.inf, 0.0], 3)
UPPER = np.tile([np.inf, np.inf, 0.0, 10.0], 3)
BOUNDED = sc.Problem(list("abcdefghijkl"), lambda theta: 0.0, lower=LOWER, upper=UPPER)
BOUNDS = softened_by(BOUNDED, np.full(12, 2.0))


def mapped(z):
    whitening = Whitening(BOUNDED, BOUNDS, np.zeros(12), diagonal_root(np.ones(12)))
    return whitening.transform(whitening.padded(np.full((1, 12), z)))


@given(st.floats(-100, 100))
def test_soft_bounds_are_softplus_functions(z):
    one_sided = -2 * log_expit(-z)
    two_sided = (
        one_sided + 2 * log_expit(5 - z) if z < 0 else 10 + 2 * (log_expit(z - 5) - log_expit(z))
    )
    _, (theta,), (log_jacobian,) = mapped(z)
    assert_allclose(theta, np.tile([2 * z, one_sided, -one_sided, two_sided], 3), rtol=1e-12)
    each = 3 * log_expit(z) + log_expit(5 - z) + np.log(-np.expm1(-5))
    assert_allclose(log_jacobian, 3 * each, rtol=1e-12)


@given(st.floats(-30, 12))
def test_the_map_back_and_its_derivatives(z):
    back = differentiated(BOUNDS, mapped(z).theta[0])
    near, far = expit(z), expit(z - 5)
    assert_allclose(back.z, z, atol=1e-9)
    assert_allclose(back.slope[:4], [2, 2 * near, -2 * near, 2 * (near - far)], rtol=1e-9)
    assert_allclose(back.log_gradient[:4], [0, 1 - near, 1 - near, 1 - near - far], atol=1e-9)


def test_a_thinned_root_still_whitens():
    line = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(20, 20))
    units = sparse.diags_array(np.geomspace(1e-3, 1e3, 400))
    precision = units @ sparse.kronsum(line, line) @ units
    problem = sc.Problem(list(map(str, range(400))), lambda theta: 0.0)
    full = Whitening(problem, no_bounds(400), np.zeros(400), root_from_precision(precision)[0])
    thin = full.thinned()
    root = thin.transform(np.eye(400)).z.T
    assert len(thin.root.entry) < 0.6 * len(full.root.entry)
    assert_allclose(np.linalg.eigvalsh(root.T @ precision @ root), 1, atol=0.15)
    assert_allclose(thin.whiten(root.T), np.eye(400), atol=1e-9)
