"""The intervals that results give, against known distributions."""

import numpy as np
from scipy import stats

from seqcal.core.intervals import shortest_interval


def test_the_shortest_interval_of_an_exponential_starts_at_zero_and_that_of_a_normal_is_central():
    shares = (np.arange(4000) + 0.5) / 4000
    lower, upper = shortest_interval(
        np.column_stack([stats.expon.ppf(shares), stats.norm.ppf(shares)])
    )
    np.testing.assert_allclose(lower, [0, stats.norm.ppf(0.025)], atol=0.01)
    np.testing.assert_allclose(upper, [stats.expon.ppf(0.95), stats.norm.ppf(0.975)], atol=0.01)
