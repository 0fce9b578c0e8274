import numpy as np
from scipy.stats import qmc

from seqcal.util.halton import halton


def test_the_points_are_scipys():
    np.testing.assert_allclose(halton(40, 12), qmc.Halton(12, scramble=False).random(40))


def test_points_without_dimensions_are_empty_rows():
    assert halton(3, 0).shape == (3, 0)
