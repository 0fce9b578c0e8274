"""Forecast changes are scaled by the share of earlier ones that came about."""

import numpy as np
import pytest

from seqcal import Fit
from seqcal.engines.window.predictive import Damping


def next_change(true_slope, process_noise):
    """Forecast a rise of one a minute, again and again, for a sensor that rises otherwise."""
    damping, minutes = Damping.blank(1), np.arange(11.0)
    for start in range(0, 200, 10):
        observed = true_slope * (start + minutes)[:, None]
        scales = np.array([0.1]), np.array([process_noise])
        fit = Fit(60 * (start + minutes), observed, observed, *scales, np.zeros((10, 1)))
        now = observed[-1]
        damping, damped = damping.apply(
            fit, 60 * (start + 10 + minutes), now, now + minutes[1:, None]
        )
    return (damped[0] - now).item()


@pytest.mark.parametrize(("true_slope", "share"), [(0.4, 0.4), (1.0, 1.0), (3.0, 1.0), (-1.0, 0.0)])
def test_a_rough_model_is_scaled_by_its_record(true_slope, share):
    assert next_change(true_slope, process_noise=1.0) == pytest.approx(share, abs=1e-3)


def test_a_model_that_fits_is_left_alone():
    assert next_change(0.4, process_noise=0.1) == pytest.approx(1.0)
