"""R-hat, ESS and Pareto k against ArviZ."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from seqcal.core.convergence import Criterion, diagnose, pareto_k


@pytest.fixture(scope="module")
def arviz():
    return pytest.importorskip("arviz")


@pytest.mark.parametrize(("chains", "length"), [(2, 500), (4, 301), (3, 40)])
def test_ess_and_r_hat(arviz, chains, length):
    rng = np.random.default_rng(length)
    noise, chain = rng.normal(size=(7, chains, length)), np.arange(chains)[:, None]
    series = [
        noise[0],
        lfilter([1], [1, -0.9], noise[1]),
        lfilter([1], [1, 0.5], noise[2]),
        noise[3] + chain,
        noise[4] * (1 + 3 * chain),
        np.round(noise[5]),
        np.repeat(noise[6] / noise[0], 4, axis=1)[:, :length],
    ]
    ess, tail_ess, r_hat = diagnose(np.dstack(series))
    assert_allclose(ess, [arviz.ess(each, method="bulk") for each in series], rtol=0.01)
    tails = [arviz.ess(each, method="tail", prob=(0.05, 0.95)) for each in series]
    assert_allclose(tail_ess, tails, rtol=0.01)
    assert_allclose(r_hat, [arviz.rhat(each) for each in series], rtol=1e-3)


def test_chains_that_never_moved_have_not_converged():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 2))
    assert Criterion().met(diagnose(draws))
    for stuck in (1.0, np.arange(4.0)[:, None]):
        draws[:, :, 1] = stuck
        assert not Criterion().met(diagnose(draws))


@pytest.mark.parametrize("shape", [0.1, 0.5, 1.2])
def test_pareto_k(arviz, shape):
    log_weights = shape * np.random.default_rng(1).exponential(size=4000)
    assert pareto_k(log_weights) == pytest.approx(shape, abs=4 * (1 + shape) / np.sqrt(190))
    if hasattr(arviz, "psislw"):  # ArviZ 1 has moved it
        assert pareto_k(log_weights) == pytest.approx(arviz.psislw(log_weights.copy())[1], abs=1e-6)


def test_a_long_chain_that_hardly_mixes(arviz):
    """Its later autocorrelations are only sampled."""
    series = lfilter([1], [1, -0.998], np.random.default_rng(0).normal(size=(2, 8000)))
    found = diagnose(series[..., None])
    assert found.bulk_ess[0] == pytest.approx(arviz.ess(series, method="bulk"), rel=0.01)
